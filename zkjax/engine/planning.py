"""The shape in which a batch runs. There are few of them, because each is compiled once."""

from typing import NamedTuple

import jax

from zkjax.engine.cells import reduces_to_sums
from zkjax.engine.compiling import BALANCED, FAST, effort_for
from zkjax.engine.rows import Rows, padded_length
from zkjax.engine.structure import Structure

# Rows in a set of lanes. On a CPU they should stay in cache; an accelerator needs far more to be busy.
_CPU_ROWS = {"table": 2**15, "regression": 2**13}
_ACCELERATOR_FACTOR = 64
_ROUNDS = 8
# A row that sums its own normaliser counts as this many.
_SERIES_COST = 4
_ROWS_IN_A_CALL = 2**18


class Plan(NamedTuple):
    length: int
    """Of the padded rows."""
    lanes: int
    """Datasets that run side by side under `vmap`: few enough to stay in cache."""
    rounds: int
    """Sets of lanes in one call, which spreads the cost of calling."""
    devices: int
    effort: int

    @property
    def datasets(self) -> int:
        return self.lanes * self.rounds * self.devices

    def step(self, datasets: int, cores: int) -> int:
        """The datasets to give each call: fewer rounds than it could take, if a core would otherwise get none."""
        one_round = self.lanes * self.devices
        return one_round * min(self.rounds, -(-datasets // (one_round * cores)))


def plan_for(structure: Structure, rows: Rows, datasets: int, workload: int) -> Plan:
    """A full chunk, or a small one for a few datasets. Only the shapes of `rows` matter."""
    sufficient = reduces_to_sums(structure, rows)
    length = padded_length(rows, structure.least_cells if sufficient else 16)
    # With many parameters, the work and the memory follow the entries of the information matrix.
    entries = structure.size**2
    work = length * max(1, entries / 32, _SERIES_COST * (structure.body.needs_normaliser and not structure.is_table))
    if datasets == 1:
        return Plan(length, 1, 1, 1, min(effort_for(work, sufficient), BALANCED))
    job = max(workload, datasets)
    effort = effort_for(job * work, sufficient and not structure.body.needs_normaliser)
    on_cpu, devices = jax.default_backend() == "cpu", jax.local_device_count()
    budget = _CPU_ROWS["table" if structure.is_table else "regression"] * (1 if on_cpu else _ACCELERATOR_FACTOR)
    fitting = max(1 if devices == 1 else 2, budget // max(length, entries, 1 if sufficient else 64))
    lanes = 1 << (fitting.bit_length() - 1)
    if lanes >= 256 and datasets <= lanes // 8:
        return Plan(length, 32, 1, devices, min(effort, BALANCED))
    # A short job keeps its calls small, so that every core gets some.
    in_rounds = effort == FAST and on_cpu and devices == 1 and job >= 4 * _ROUNDS * lanes
    return Plan(length, lanes, _ROUNDS if in_rounds and _ROUNDS * length <= _ROWS_IN_A_CALL else 1, devices, effort)
