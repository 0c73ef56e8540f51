"""What the client does: it hands out runs of blocks that take some seconds each, and takes them back in order."""

import pickle
import statistics
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import cached_property
from itertools import groupby, islice
from typing import TYPE_CHECKING

import zkjax
from zkjax.errors import InputError, warn_at_callers_line
from zkjax.runtime.devices.hardware import Hardware
from zkjax.studies.blocks import Task
from zkjax.studies.cluster.worker import Computed, Job, Report
from zkjax.studies.design import dataset_count
from zkjax.studies.own.travel import Parcel

if TYPE_CHECKING:
    from distributed import Client, Future

_SECONDS_OF_A_RUN = 8.0
# The first runs are short, since nothing is known of their time.
_MOST_GROWTH = 16
_MOST_BYTES_OF_A_RUN = 2**27
# Enough runs are in flight to keep a cluster busy, and few enough to bound the memory.
_RUNS_PER_THREAD = 2
_SPARE_RUNS = 2
_SECONDS_BETWEEN_LOOKS = 2.5
_PATIENT_SECONDS = 10.0


def _entry_point() -> Callable[[str, bytes, bytes], bytes | str]:
    """Return the function that Dask calls. As an inner one it travels whole, so any version of zkjax can run it."""

    def study_blocks(version: str, pickled_job: bytes, pickled_tasks: bytes) -> bytes | str:
        from importlib import import_module

        own_version = import_module("zkjax").__version__
        if own_version != version:
            return own_version
        return import_module("zkjax.studies.cluster.worker").report_on(pickled_job, pickled_tasks)

    return study_blocks


class Cluster:
    """A Dask cluster at work on one job. Dask reruns the tasks of a lost worker."""

    def __init__(self, client: "Client", job: Job, record_versions: Callable[[dict[str, str]], None]) -> None:
        """Send the job. It travels as a task, so it too can be sent again."""
        import cloudpickle

        methods = [method.function for method in job.design.methods.values()]
        pickled_job = cloudpickle.dumps(Parcel(job, methods))
        self._client = client
        self._job = client.submit(lambda: pickled_job, pure=False)
        self._entry_point = _entry_point()
        self._record_versions = record_versions
        self._has_folder = job.invitation is not None
        self._threads = 0
        self._blocks_in_a_run = 1
        self._replicates_left = dataset_count(job.design)

    def _submit(self, tasks: list[Task], worker: str | None = None) -> "Future":
        """Return the future of some tasks' report, from this worker if it is still there."""
        arguments = (zkjax.__version__, self._job, pickle.dumps(tasks))
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self._client.submit(self._entry_point, *arguments, pure=False, **place)

    def _count_threads(self) -> int:
        """Return the number of the workers' threads, which is asked anew."""
        self._threads = sum(self._client.nthreads().values())
        return self._threads

    def _waited_for(self, future: "Future") -> bytes | str:
        """Return a future's result, with a warning each time that the cluster stays without workers."""
        last_seen: float | None = time.monotonic()
        while True:
            try:
                return future.result(_SECONDS_BETWEEN_LOOKS)
            except TimeoutError:
                if future.status == "error":
                    raise
            if self._count_threads():
                last_seen = time.monotonic()
            elif last_seen is not None and time.monotonic() - last_seen > _PATIENT_SECONDS:
                last_seen = None
                warn_at_callers_line(
                    f"the cluster has no workers at {time.strftime('%X')}, so the study waits for some. "
                    f"You can stop it with Ctrl-C; {self._what_is_kept()}",
                    UserWarning,
                )

    def _what_is_kept(self) -> str:
        """Return what a user can expect of a run that ends now."""
        if self._has_folder:
            return "the finished blocks are stored, and running it again resumes it"
        return "only a study with out= can then be resumed"

    def _report(self, future: "Future") -> Report:
        """Return a worker's report, or raise `InputError` if it has another zkjax."""
        try:
            answer = self._waited_for(future)
        except CancelledError as error:
            raise ConnectionError(f"the cluster has dropped the study's tasks; {self._what_is_kept()}") from error
        if isinstance(answer, str):
            raise InputError(
                f"a worker has zkjax {answer}, and this process has {zkjax.__version__}: "
                "install one version on all of them"
            )
        report: Report = pickle.loads(answer)
        if report.blocks:
            self._record_versions(report.versions)
        return report

    @cached_property
    def hardware(self) -> Hardware:
        """That of the weakest worker. All that are there are asked, so a wrong version is found before any work."""
        futures = [self._submit([], worker) for worker in self._client.nthreads() or [None]]
        return min((self._report(future).hardware for future in futures), key=lambda machine: machine.growth)

    def computed(self, task: Task) -> Computed:
        """Return one block, computed now."""
        return self._report(self._submit([task])).blocks[0]

    def _learn_from(self, report: Report) -> None:
        """Set the length of the next runs from the times and sizes in a report. Compiling makes a few times long."""
        blocks = _SECONDS_OF_A_RUN / statistics.median_low(report.seconds)
        content = report.blocks[0].content
        if not isinstance(content, str):
            blocks = min(blocks, _MOST_BYTES_OF_A_RUN / sum(column.nbytes for column in content.values()))
        self._blocks_in_a_run = max(1, min(round(blocks), _MOST_GROWTH * len(report.blocks)))

    def _next_run(self, tasks: Iterator[Task]) -> list[Task]:
        """Return the next run of tasks. Towards the end of the job runs are shorter, so that workers end together."""
        run = list(islice(tasks, 1))
        if run:
            even_share = self._replicates_left // (run[0].stop - run[0].start) // max(self._threads, 1)
            length = min(self._blocks_in_a_run, max(even_share, self._blocks_in_a_run // 4, 1))
            run += islice(tasks, length - 1)
        self._replicates_left -= sum(task.stop - task.start for task in run)
        return run

    def results(
        self, tasks: Iterable[Task], is_stored: Callable[[Task], bool]
    ) -> Generator[tuple[Task, Computed | None], None, None]:
        """Yield each task in order with its block, or with None if it is stored already."""
        pending: deque[tuple[list[Task], Future | None]] = deque()
        in_flight = 0

        def oldest() -> Iterator[tuple[Task, Computed | None]]:
            nonlocal in_flight
            run, future = pending[0]
            if future is None:
                yield from ((task, None) for task in run)
            else:
                report = self._report(future)
                self._learn_from(report)
                self._count_threads()
                in_flight -= 1
                yield from zip(run, report.blocks)
            pending.popleft()

        self._count_threads()
        try:
            for are_stored, some in groupby(tasks, is_stored):
                while run := self._next_run(some):
                    pending.append((run, None if are_stored else self._submit(run)))
                    in_flight += not are_stored
                    while in_flight >= _RUNS_PER_THREAD * self._threads + _SPARE_RUNS:
                        yield from oldest()
            while pending:
                yield from oldest()
        finally:
            # A future that is let go is cancelled, and that needs no answer from a scheduler that may be gone.
            for _, future in pending:
                if future:
                    future.release()
