"""What a worker does. Arguments and results travel as bytes, so that the scheduler needs neither zkjax nor JAX."""

import pickle
import time
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from zkjax.runtime.devices.hardware import Hardware, hardware
from zkjax.runtime.threads import serially
from zkjax.studies.blocks import Block, Layout, Task, first_replicates
from zkjax.studies.design import StudyDesign
from zkjax.studies.performance.tallies import Tallies, tally
from zkjax.studies.simulation import simulate
from zkjax.studies.storage import Folder, versions


class Job(NamedTuple):
    """What all the tasks of a run share."""

    design: StudyDesign
    layout: Layout
    invitation: Path | None
    """A file that lies in the run's folder while the run lasts. A worker that sees it writes its blocks there."""
    design_digest: str
    """Made by the client, since a worker may not be able to read the source of a user's function."""


class Computed(NamedTuple):
    """One block, as a worker returns it."""

    content: str | Block
    """The name of the block's file, if the worker has written it."""
    tallies: Tallies


class Report(NamedTuple):
    """What a worker returns for a run of blocks, which may be empty."""

    blocks: list[Computed]
    seconds: list[float]
    """What each block took."""
    versions: dict[str, str]
    hardware: Hardware


@lru_cache(maxsize=2)
def _job_of(pickled: bytes) -> Job:
    """Return the job. Its tasks share one copy, and so the compiled code of a user's functions."""
    return pickle.loads(pickled)


def _computed(job: Job, task: Task) -> Computed:
    """Return a task's block, tallied, and stored if that can be done from here."""
    block = simulate(job.design, task)
    tallies = tally(first_replicates(block, job.design.replicates - task.start), task.scenario, job.layout)
    # The client has its own try after a failure, and reports that one.
    with suppress(OSError):
        if job.invitation and job.invitation.exists():
            folder = Folder(job.invitation.parent, job.design_digest)
            return Computed(folder.write(task, block).name, tallies)
    return Computed(block, tallies)


def report_on(pickled_job: bytes, pickled_tasks: bytes) -> bytes:
    """Return the `Report` of some tasks, computed on the one thread that Dask has given them."""
    blocks = []
    seconds = []
    for task in pickle.loads(pickled_tasks):
        began = time.perf_counter()
        blocks.append(serially(partial(_computed, _job_of(pickled_job)), task))
        seconds.append(time.perf_counter() - began)
    return pickle.dumps(Report(blocks, seconds, versions(), hardware()), pickle.HIGHEST_PROTOCOL)
