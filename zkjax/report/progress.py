"""A progress bar for terminals and notebooks. Piped output never sees it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.5


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class _NotebookBar:
    def __init__(self, title: str, total: int, done: int) -> None:
        self.title, self.total, self.first, self.began, self.shown = title, total, done, time.monotonic(), 0.0
        self.handle = sys.modules["IPython.display"].display({"text/plain": title}, raw=True, display_id=True)

    def update(self, done: int) -> None:
        now = time.monotonic()
        if now - self.shown > 0.25 and done > self.first:
            left = (now - self.began) * (self.total - done) / (done - self.first)
            text = f"{self.title}: {done:,} of {self.total:,}, {left:.0f} s left"
            self.handle.update(
                {
                    "text/plain": text,
                    "text/html": f'<progress value="{done}" max="{self.total}"></progress> {text}',
                },
                raw=True,
            )
            self.shown = now

    def stop(self) -> None:
        self.handle.update({"text/plain": ""}, raw=True)


class _TerminalBar:
    def __init__(self, title: str, total: int, done: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self.bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.task = self.bar.add_task(title, total=total, completed=done)
        self.bar.start()

    def update(self, done: int) -> None:
        self.bar.update(self.task, completed=done)

    def stop(self) -> None:
        self.bar.stop()


@contextmanager
def progress_bar(title: str, total: int, wanted: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each amount done. By default the bar appears only if the job is long."""
    kind: Any = _NotebookBar if _in_notebook() else _TerminalBar if sys.stderr and sys.stderr.isatty() else None
    if wanted is False or threading.current_thread() is not threading.main_thread():
        kind = None
    done, began, bar = 0, time.monotonic(), kind(title, total, 0) if kind and wanted else None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        if kind and bar is None and done < total and time.monotonic() - began > _QUIET_SECONDS:
            bar = kind(title, total, done)
        if bar:
            bar.update(done)

    try:
        yield advance
    finally:
        if bar:
            bar.stop()
