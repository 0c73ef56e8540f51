"""From what a kernel costs to the shape in which its batch runs. Shapes are few, because each is compiled once."""

from enum import IntEnum
from typing import NamedTuple

from zkjax.runtime.devices.hardware import Hardware, hardware
from zkjax.runtime.padding import ACCELERATOR_BLOCK_ROWS

# Values in a set of lanes. On a CPU they should stay in cache.
_CPU_FOOTPRINT = 2**15
# An accelerator takes about as long to launch a kernel as to run it on the first, and is saturated by the second.
_LEAST_ACCELERATOR_FOOTPRINT = 2**18
_MOST_ACCELERATOR_FOOTPRINT = 2**26
_ROUNDS = 8
_ROWS_IN_A_CALL = 2**18
_LANES_FOR_A_FEW = 32
# NumPy's calls cost as much as a thousand elements each, so it needs more values in a set of lanes.
_INTERPRETED_FOOTPRINT = 2**17
# Datasets are interpreted one at a time if they are so few, or so long: a kernel takes twice as long to trace in lanes.
_FEW_DATASETS = 12
_LONG_DATASET = 2048
# NumPy takes hardly longer for this many rows than for fewer, so all but the shortest datasets share one program.
_SHARED_LENGTH = 512
_TABLE_LENGTH = 32
# From this many rows in all, compiling pays without a trial.
_ROWS_THAT_PAY = 2**17
_ROWS_THAT_PAY_IN_ONE_PASS = 2**21


class Effort(IntEnum):
    """From the code that is ready soonest to the code that runs fastest."""

    INTERPRETED = -1
    QUICK = 0
    BALANCED = 1
    FAST = 2


class Cost(NamedTuple):
    """What a kernel takes for one dataset. It is all that the runtime knows of the kernel's purpose."""

    length: int
    """The number of rows, padding included."""
    work: float
    """The arithmetic of one pass, in units of a simple kernel's row."""
    footprint: int
    """The number of values that should stay in cache."""
    single_pass: bool = False
    """Whether the rows are read only once, and not in every iteration."""
    inner_loop: bool = False
    """Whether each iteration runs a loop of its own."""
    tight_length: int | None = None
    """A shorter padded length for a long job, if all its batches have the same number of rows."""
    makes_its_rows: bool = False
    """Whether the rows begin and end inside the kernel. Its chunks can then be longer, and its results read-only."""
    chunk_growth: int = 1
    """How many times as long a chunk should be, since nearly all the batches of the job are that much longer."""

    @property
    def is_light(self) -> bool:
        """Whether the kernel is one plain pass over the rows."""
        return self.single_pass and not self.inner_loop


class Plan(NamedTuple):
    """The shape of a chunk, which is the datasets that one call to an executable takes."""

    length: int
    """The number of rows, padding included."""
    lanes: int
    """Datasets that run side by side under `vmap`: few enough to stay in cache."""
    rounds: int
    """Sets of lanes that run one after another, which spreads the cost of the call."""
    devices: int
    effort: Effort
    accelerator_rows: int = 0
    """On an accelerator, the most rows that a kernel takes in one pass; 0 on a CPU."""

    @property
    def datasets(self) -> int:
        """The number of datasets that a chunk can hold."""
        return self.lanes * self.rounds * self.devices

    def datasets_per_call(self, datasets: int, cores: int) -> int:
        """Return how many datasets to put in a chunk: fewer than it can hold, if that shares the work more evenly."""
        if self.accelerator_rows:
            calls = -(-datasets // self.datasets)
            return -(-datasets // calls)
        one_round = self.lanes * self.devices
        rounds_per_core = -(-datasets // (one_round * cores))
        return one_round * min(self.rounds, rounds_per_core)


def _effort_for(work: float, light: bool) -> Effort:
    """Return the compiler effort that pays for a job. `light` work hardly gains from better code.

    It follows from counted work and never from timings, so that a rerun gives the same bits.
    """
    if light:
        return Effort.QUICK if work < 2**22 else Effort.FAST
    if work < 2**16:
        return Effort.QUICK
    return Effort.BALANCED if work < 2**19 else Effort.FAST


def _lanes_for(cost: Cost, footprint: int) -> int:
    """Return the largest power of two of datasets that fits the footprint."""
    fitting = max(1, footprint // cost.footprint)
    return 1 << (fitting.bit_length() - 1)


def _accelerator_plan(cost: Cost, datasets: int, devices: int) -> Plan:
    """Return the plan that takes a batch in one call if it can. It is yet to be held to the memory."""
    if datasets == 1:
        return Plan(cost.length, 1, 1, 1, Effort.FAST, ACCELERATOR_BLOCK_ROWS)
    lanes = _lanes_for(cost, _LEAST_ACCELERATOR_FOOTPRINT)
    while lanes * devices < datasets and lanes < _lanes_for(cost, _MOST_ACCELERATOR_FOOTPRINT):
        lanes *= 4
    # A device without a dataset would get a copy of one, which for long datasets fills the host's memory.
    if lanes == 1:
        devices = min(devices, datasets)
    return Plan(cost.length, lanes, 1, devices, Effort.FAST, ACCELERATOR_BLOCK_ROWS)


def plan_for(cost: Cost, datasets: int, workload: int, machine: Hardware | None = None) -> Plan:
    """Return the plan for a batch of `datasets`, which is part of a job of `workload` datasets."""
    machine = machine or hardware()
    devices = machine.devices
    if machine.is_accelerator:
        return _accelerator_plan(cost, datasets, devices)
    if datasets == 1:
        effort = min(_effort_for(cost.work, cost.single_pass), Effort.BALANCED)
        return Plan(cost.length, lanes=1, rounds=1, devices=1, effort=effort)
    job_size = max(workload, datasets)
    effort = _effort_for(job_size * cost.work, light=cost.is_light)
    lanes = _lanes_for(cost, _CPU_FOOTPRINT)
    if lanes >= 8 * _LANES_FOR_A_FEW and datasets <= lanes // 8:
        return Plan(cost.length, _LANES_FOR_A_FEW, rounds=1, devices=devices, effort=min(effort, Effort.BALANCED))
    # The loop over rounds is worth compiling only for a job of several full chunks.
    is_long_job = effort == Effort.FAST and job_size >= 4 * _ROUNDS * lanes
    in_rounds = is_long_job and devices == 1 and _ROUNDS * cost.length <= _ROWS_IN_A_CALL
    length = min(cost.length, cost.tight_length) if is_long_job and cost.tight_length else cost.length
    if in_rounds and cost.length >= _LONG_DATASET:
        # Long rows fill the processor's vectors by themselves, and without lanes the code is ready far sooner.
        return Plan(length, 1, _ROUNDS * lanes, devices, effort)
    rounds = cost.chunk_growth * (2 * _ROUNDS if cost.makes_its_rows else _ROUNDS)
    return Plan(length, lanes, rounds if in_rounds else 1, devices, effort)


def plainly_pays_to_compile(cost: Cost, datasets: int) -> bool:
    """Return whether a job of so many datasets is too large to try the interpreter on."""
    return datasets * cost.length > (_ROWS_THAT_PAY_IN_ONE_PASS if cost.is_light else _ROWS_THAT_PAY)


def interpreted_plan(cost: Cost, datasets: int) -> Plan:
    """Return the plan in which NumPy runs a batch. The numbers of lanes are few, because each is traced once."""
    lanes = 1
    if datasets > _FEW_DATASETS and cost.length < _LONG_DATASET:
        lanes = _LANES_FOR_A_FEW
        while lanes < datasets and 4 * lanes * cost.footprint <= _INTERPRETED_FOOTPRINT:
            lanes *= 4
    shares_length = lanes == 1 and _TABLE_LENGTH < cost.length < _SHARED_LENGTH
    return Plan(_SHARED_LENGTH if shares_length else cost.length, lanes, rounds=1, devices=1, effort=Effort.INTERPRETED)
