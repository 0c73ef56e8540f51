"""Run a study's blocks on this machine's cores or on a Dask cluster, and keep each as it finishes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zkjax.report.progress import progress_bar
from zkjax.runtime.threads import in_parallel, serially
from zkjax.studies.measures import tally
from zkjax.studies.result import StudyResult
from zkjax.studies.simulation import Block, Task, block_size, simulate
from zkjax.studies.storage import Folder, first, in_order, read_block

if TYPE_CHECKING:
    from zkjax.studies.study import Study


def _tasks(study: "Study", stored: Mapping[Task, Path]) -> Iterator[Task]:
    """The stored blocks, whatever their size, and new ones for the gaps."""
    chains = in_order(stored)
    for scenario in range(len(study.scenarios)):
        for n in study.n:
            size, position = block_size(study, scenario, n), 0
            kept = [task for task in chains.get((scenario, n), []) if task.start < study.replicates]
            for task in [*kept, None]:
                end = task.start if task else study.replicates
                yield from (Task(scenario, n, start, min(start + size, end)) for start in range(position, end, size))
                if task:
                    yield task
                    position = task.stop


def _on_worker(study: "Study", task: Task) -> Block:
    return serially(partial(simulate, study), task)


def _on_cluster(
    client: Any,
    study: "Study",
    tasks: Iterable[Task],
    stored: Mapping[Task, Path],
    finish: Callable[..., Any],
) -> Any:
    """Dask reruns the blocks of a lost worker. The study travels as a task, so it too can be sent again."""
    shared, pending = client.submit(lambda: study, pure=False), deque[tuple[Task, Any]]()

    def submit(task: Task) -> Any:
        return client.submit(_on_worker, shared, task, pure=False)

    def oldest() -> Any:
        task, future = pending.popleft()
        return finish(task, lambda task: (future or submit(task)).result())

    try:
        for task in tasks:
            pending.append((task, None if task in stored else submit(task)))
            while len(pending) > 4 and len(pending) > 3 * sum(client.nthreads().values()):
                yield oldest()
        while pending:
            yield oldest()
    finally:
        client.cancel([future for _, future in pending if future])


def run(study: "Study", out: Any, client: Any, progress: bool | None) -> StudyResult:
    layout, folder = study._layout(), None if out is None else Folder(out)
    for scenario in study.scenarios:
        scenario.row_count(study.n[0])  # an impossible truth fails here, before a folder is made
    result = StudyResult(layout, study.replicates)
    with folder.writing(study._described(), study.replicates, layout) if folder else nullcontext():
        stored = folder.stored() if folder else {}

        def finish(task: Task, compute: Callable[[Task], Block] | None = None) -> Any:
            path = stored.get(task)
            block = read_block(path) if path else None
            damaged = path is not None and block is None
            if block is None:
                if path:
                    path.unlink(missing_ok=True)
                block = compute(task) if compute else simulate(study, task)
                path = folder.write(task, block) if folder else None
            block = first(block, study.replicates - task.start)
            return task, path or block, tally(block, task.scenario, layout), damaged

        tasks = _tasks(study, stored)
        done: Any = _on_cluster(client, study, tasks, stored, finish) if client else in_parallel(finish, tasks)
        total = study.replicates * len(study.scenarios) * len(study.n)
        with closing(done), progress_bar("Replicates", total, progress) as advance:
            for task, source, tallies, damaged in done:
                result._add(task, source, tallies, recomputed=damaged)
                advance(min(task.stop, study.replicates) - task.start)
    return result
