"""Tell the user why nothing seems to happen while kernels are compiled. No JAX."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_QUIET_SECONDS = 2.0
# Compilations that follow each other this closely are one wait.
_PAUSE_SECONDS = 1.0
_MESSAGE = "zkjax: compiling code for this model and size of data; later calls will reuse it"


@dataclass
class _Wait:
    """A run of compilations."""

    began: float = -math.inf
    ended: float = -math.inf
    compilations: int = 0
    """How many are under way."""
    is_announced: bool = False


_wait = _Wait()
_lock = threading.Lock()


def _announce() -> None:
    """Log the message, unless this wait has had it. With no handler set, Python prints it on standard error."""
    with _lock:
        was_announced = _wait.is_announced
        _wait.is_announced = True
    if not was_announced:
        logging.getLogger("zkjax").warning(_MESSAGE)


@contextmanager
def announcing_a_long_wait() -> Iterator[None]:
    """Yield to a compilation, and say so once if it takes more than two seconds, with those just before it."""
    now = time.monotonic()
    with _lock:
        if not _wait.compilations and now - _wait.ended > _PAUSE_SECONDS:
            _wait.began = now
            _wait.is_announced = False
        _wait.compilations += 1
        timer = threading.Timer(max(_wait.began + _QUIET_SECONDS - now, 0), _announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        with _lock:
            _wait.compilations -= 1
            _wait.ended = time.monotonic()
