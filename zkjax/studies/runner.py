"""Run a study's blocks on this machine or on a Dask cluster, and keep each as it finishes."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from zkjax.report.progress import progress_bar
from zkjax.runtime.devices.hardware import TASKS_IN_FLIGHT, Hardware, hardware
from zkjax.runtime.processes.pool import Processes
from zkjax.runtime.threads import in_parallel
from zkjax.studies.blocks import Block, Cell, Layout, Task, first_replicates, tasks_by_cell
from zkjax.studies.cluster.client import Cluster
from zkjax.studies.cluster.worker import Computed, Job
from zkjax.studies.design import StudyDesign, cells_of, dataset_count
from zkjax.studies.performance.tallies import Tallies, tally
from zkjax.studies.record import described, design_digest, format_of, layout_of
from zkjax.studies.results.result import StudyResult
from zkjax.studies.simulation import block_size, simulate
from zkjax.studies.storage import Folder, read_block

if TYPE_CHECKING:
    from distributed import Client

# So many replicates of each cell show whether blocks without a manifest or a digest belong to a design.
_REPLICATES_TO_COMPARE = 64


class _Finished(NamedTuple):
    """A block that has been read or computed, and tallied."""

    task: Task
    source: Block | Path
    """The block's file, or the block itself in a run without a folder."""
    tallies: Tallies
    was_damaged: bool


class _Run:
    """One run of a design, with the blocks that its folder already holds."""

    def __init__(self, design: StudyDesign, layout: Layout, folder: Folder | None) -> None:
        """List the stored blocks. The folder, if there is one, must be locked."""
        self.design = design
        self.layout = layout
        self.folder = folder
        self.stored = folder.stored() if folder else {}

    def _new_tasks(self, cell: Cell, start: int, stop: int, machine: Callable[[], Hardware]) -> Iterator[Task]:
        """Yield the tasks that cover a cell's replicates from `start` up to `stop`."""
        if start < stop:
            size = block_size(self.design, self.design.scenarios[cell.scenario], cell.n, machine())
            for first in range(start, stop, size):
                yield Task(cell.scenario, cell.n, first, min(first + size, stop))

    def tasks(self, machine: Callable[[], Hardware]) -> Iterator[Task]:
        """Yield the stored blocks' tasks, whatever their size, and for the gaps new ones that suit the machine."""
        design = self.design
        stored_by_cell = tasks_by_cell(self.stored)
        for cell in cells_of(design):
            covered = 0
            for task in stored_by_cell.get(cell, []):
                if task.start < design.replicates:
                    yield from self._new_tasks(cell, covered, task.start, machine)
                    yield task
                    covered = task.stop
            yield from self._new_tasks(cell, covered, design.replicates, machine)

    def _tallied(self, task: Task, block: Block, path: Path | None, was_damaged: bool) -> _Finished:
        """Return a block with its tallies, without any replicates that a longer run has stored in it."""
        block = first_replicates(block, self.design.replicates - task.start)
        return _Finished(task, path or block, tally(block, task.scenario, self.layout), was_damaged)

    def from_folder(self, task: Task) -> _Finished | None:
        """Return a task's stored block, or None if it has none that is sound. A damaged file is removed."""
        path = self.stored.get(task)
        if path is None:
            return None
        block = read_block(path)
        if block is None:
            path.unlink(missing_ok=True)
            return None
        return self._tallied(task, block, path, was_damaged=False)

    def computed_here(self, task: Task, processes: Processes) -> _Finished:
        """Return a task's block, computed and stored by this process."""
        block = simulate(self.design, task, processes)
        path = self.folder.write(task, block) if self.folder else None
        return self._tallied(task, block, path, was_damaged=task in self.stored)

    def from_worker(self, task: Task, computed: Computed) -> _Finished:
        """Return a worker's block, which is stored now unless the worker has done that."""
        content = computed.content
        source: Block | Path
        if isinstance(content, str):
            assert self.folder, "a worker writes only to the run's folder"
            source = self.folder.file(content)
        else:
            source = self.folder.write(task, content) if self.folder else content
        return _Finished(task, source, computed.tallies, was_damaged=task in self.stored)


def _on_this_machine(run: _Run) -> Generator[_Finished, None, None]:
    """Yield the finished blocks in order, as threads compute them. An accelerator's are large, so few are held."""
    most_in_flight = TASKS_IN_FLIGHT if hardware().is_accelerator else None
    with closing(Processes(dataset_count(run.design))) as processes:

        def finished(task: Task) -> _Finished:
            return run.from_folder(task) or run.computed_here(task, processes)

        yield from in_parallel(finished, run.tasks(hardware), most_in_flight, processes.close)


def _on_cluster(run: _Run, client: "Client") -> Generator[_Finished, None, None]:
    """Yield the finished blocks in order, as a cluster computes them."""
    folder = run.folder
    with folder.invitation() if folder else nullcontext() as invitation:
        job = Job(run.design, run.layout, invitation, folder.design_digest if folder else "")
        cluster = Cluster(client, job, folder.record_versions if folder else lambda _: None)
        with closing(cluster.results(run.tasks(lambda: cluster.hardware), run.stored.__contains__)) as results:
            for task, computed in results:
                if computed is None and (stored := run.from_folder(task)):
                    yield stored
                else:
                    yield run.from_worker(task, computed or cluster.computed(task))


def _result_of(run: _Run, client: "Client | None", progress: bool | None) -> StudyResult:
    """Return the result of a run, once all its blocks are finished."""
    design = run.design
    result = StudyResult(run.layout, design.replicates)
    blocks = _on_cluster(run, client) if client else _on_this_machine(run)
    with closing(blocks), progress_bar("Replicates", dataset_count(design), progress) as advance:
        for block in blocks:
            result._add(block.task, block.source, block.tallies, recomputed=block.was_damaged)
            advance(len(block.task.numbers(design.replicates)))
    return result


def _is_block_of(design: StudyDesign, task: Task, block: Block) -> bool:
    """Return whether the design gives a stored block's first replicates. A hard fit may end elsewhere in a few."""
    if task.cell not in cells_of(design):
        return False
    count = min(_REPLICATES_TO_COMPARE, task.stop - task.start)
    again = simulate(design, task._replace(stop=task.start + count))
    if set(again) != set(block):
        return False
    agreements = [np.isclose(again[key], block[key][:count], rtol=1e-6, equal_nan=True).mean() for key in block]
    return min(agreements) > 0.75


def run_study(
    design: StudyDesign, out: str | os.PathLike[str] | None, client: "Client | None", progress: bool | None
) -> StudyResult:
    """Return the result of a design, stored in and resumed from the folder `out` if there is one."""
    layout = layout_of(design)
    for scenario in design.scenarios:
        scenario.row_count(design.n[0])  # an impossible truth fails here, before a folder is made
    if out is None:
        return _result_of(_Run(design, layout, None), client, progress)
    description = described(design)
    folder = Folder(out, design_digest(description, layout))
    with folder.writing(description, design.replicates, layout, partial(_is_block_of, design), format_of(design)):
        return _result_of(_Run(design, layout, folder), client, progress)
