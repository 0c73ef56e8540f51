"""Run a study's blocks on this machine's cores or on a Dask cluster, and keep each as it finishes."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from zkjax.report.progress import progress_bar
from zkjax.runtime.devices.hardware import hardware
from zkjax.runtime.threads import in_parallel, serially
from zkjax.studies.blocks import Block, Cell, Layout, Task, first_replicates, tasks_by_cell
from zkjax.studies.design import StudyDesign, dataset_count, described, layout_of
from zkjax.studies.result import StudyResult
from zkjax.studies.simulation import block_size, simulate
from zkjax.studies.storage import Folder, read_block
from zkjax.studies.tallies import Tallies, tally

if TYPE_CHECKING:
    from distributed import Client, Future

# Enough blocks are in flight to keep a cluster busy, and few enough to bound the memory.
_LEAST_IN_FLIGHT = 4
_IN_FLIGHT_PER_THREAD = 3


class _Finished(NamedTuple):
    """A block that has been read or computed, and tallied."""

    task: Task
    source: Block | Path
    """The block's file, or the block itself in a run without a folder."""
    tallies: Tallies
    was_damaged: bool


def _new_tasks(cell: Cell, start: int, stop: int, size: int) -> Iterator[Task]:
    """Yield the tasks that cover the replicates from `start` up to `stop`, with at most `size` in each."""
    for first in range(start, stop, size):
        yield Task(cell.scenario, cell.n, first, min(first + size, stop))


class _Run:
    """One run of a design, with the blocks that its folder already holds."""

    def __init__(self, design: StudyDesign, layout: Layout, folder: Folder | None) -> None:
        """List the stored blocks. The folder, if there is one, must be locked."""
        self.design = design
        self.layout = layout
        self.folder = folder
        self.stored = folder.stored() if folder else {}

    def tasks(self) -> Iterator[Task]:
        """Yield the stored blocks' tasks, whatever their size, and new ones for the gaps."""
        design = self.design
        stored_by_cell = tasks_by_cell(self.stored)
        for position, scenario in enumerate(design.scenarios):
            for n in design.n:
                cell = Cell(position, n)
                size = block_size(design, scenario, n, hardware())
                covered = 0
                for task in stored_by_cell.get(cell, []):
                    if task.start < design.replicates:
                        yield from _new_tasks(cell, covered, task.start, size)
                        yield task
                        covered = task.stop
                yield from _new_tasks(cell, covered, design.replicates, size)

    def finish(self, task: Task, compute: Callable[[Task], Block]) -> _Finished:
        """Return a task's block with its tallies: the stored one if it is sound, and otherwise a computed one."""
        path = self.stored.get(task)
        block = read_block(path) if path else None
        was_damaged = path is not None and block is None
        if block is None:
            if path:
                path.unlink(missing_ok=True)
            block = compute(task)
            path = self.folder.write(task, block) if self.folder else None
        block = first_replicates(block, self.design.replicates - task.start)
        return _Finished(task, path or block, tally(block, task.scenario, self.layout), was_damaged)


def _on_this_machine(run: _Run) -> Generator[_Finished, None, None]:
    """Return the finished blocks in order, as threads compute them."""
    finish = partial(run.finish, compute=partial(simulate, run.design))
    return in_parallel(finish, run.tasks())


def _on_worker(design: StudyDesign, task: Task) -> Block:
    """Return a task's block, computed on the one thread that Dask has given it."""
    return serially(partial(simulate, design), task)


def _on_cluster(run: _Run, client: "Client") -> Generator[_Finished, None, None]:
    """Yield the finished blocks in order, as a cluster computes them. This process alone reads and writes the folder.

    Dask reruns the blocks of a lost worker. The design travels as a task, so it too can be sent again.
    """
    design = run.design
    shared_design = client.submit(lambda: design, pure=False)
    pending: deque[tuple[Task, Future | None]] = deque()

    def submit(task: Task) -> "Future":
        return client.submit(_on_worker, shared_design, task, pure=False)

    def finish_oldest() -> _Finished:
        task, future = pending.popleft()
        # A stored block has no future, and is submitted only if it proves damaged.
        return run.finish(task, lambda task: (future or submit(task)).result())

    def is_busy() -> bool:
        if len(pending) <= _LEAST_IN_FLIGHT:
            return False
        return len(pending) > _IN_FLIGHT_PER_THREAD * sum(client.nthreads().values())

    try:
        for task in run.tasks():
            future = None if task in run.stored else submit(task)
            pending.append((task, future))
            while is_busy():
                yield finish_oldest()
        while pending:
            yield finish_oldest()
    finally:
        client.cancel([future for _, future in pending if future])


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


def run_study(
    design: StudyDesign, out: str | os.PathLike[str] | None, client: "Client | None", progress: bool | None
) -> StudyResult:
    """Return the result of a design, stored in and resumed from the folder `out` if there is one."""
    layout = layout_of(design)
    for scenario in design.scenarios:
        scenario.row_count(design.n[0])  # an impossible truth fails here, before a folder is made
    if out is None:
        return _result_of(_Run(design, layout, None), client, progress)
    folder = Folder(out)
    with folder.writing(described(design), design.replicates, layout):
        return _result_of(_Run(design, layout, folder), client, progress)
