"""A progress bar for terminals and notebooks. Piped output never sees it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

# A job that ends sooner than this shows no bar, unless one is asked for.
_QUIET_SECONDS = 1.5
_NOTEBOOK_REFRESH_SECONDS = 0.25


class _Bar(Protocol):
    """A bar on the screen. It appears when it is made, from a title, the total and the amount done."""

    def update(self, done: int) -> None:
        """Show that this much is done."""

    def stop(self) -> None:
        """Take the bar off the screen."""


class _NotebookBar:
    """A `_Bar` in the output of a notebook's cell."""

    def __init__(self, title: str, total: int, done: int) -> None:
        self.title = title
        self.total = total
        self.done_at_start = done
        self.start_time = time.monotonic()
        self.refresh_time = 0.0
        self.handle = sys.modules["IPython.display"].display({"text/plain": title}, raw=True, display_id=True)

    def update(self, done: int) -> None:
        now = time.monotonic()
        if now - self.refresh_time <= _NOTEBOOK_REFRESH_SECONDS or done <= self.done_at_start:
            return
        seconds_left = (now - self.start_time) * (self.total - done) / (done - self.done_at_start)
        text = f"{self.title}: {done:,} of {self.total:,}, {seconds_left:.0f} s left"
        html = f'<progress value="{done}" max="{self.total}"></progress> {text}'
        self.handle.update({"text/plain": text, "text/html": html}, raw=True)
        self.refresh_time = now

    def stop(self) -> None:
        self.handle.update({"text/plain": ""}, raw=True)


class _TerminalBar:
    """A `_Bar` on the standard error stream."""

    def __init__(self, title: str, total: int, done: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self.progress = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.task = self.progress.add_task(title, total=total, completed=done)
        self.progress.start()

    def update(self, done: int) -> None:
        self.progress.update(self.task, completed=done)

    def stop(self) -> None:
        self.progress.stop()


def _in_notebook() -> bool:
    """Return whether this process is a notebook's kernel, without importing IPython to find out."""
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _bar_class() -> Callable[[str, int, int], _Bar] | None:
    """Return the kind of bar that this thread can show, or None."""
    if threading.current_thread() is not threading.main_thread():
        return None
    if _in_notebook():
        return _NotebookBar
    if sys.stderr and sys.stderr.isatty():
        return _TerminalBar
    return None


@contextmanager
def progress_bar(title: str, total: int, wanted: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further amount done. By default the bar appears only if the job is long."""
    bar_class = None if wanted is False else _bar_class()
    start_time = time.monotonic()
    done = 0
    bar = bar_class(title, total, done) if bar_class and wanted else None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        if bar_class and bar is None and done < total and time.monotonic() - start_time > _QUIET_SECONDS:
            bar = bar_class(title, total, done)
        if bar is not None:
            bar.update(done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
