"""A child that is forked after JAX has started lacks JAX's threads, and would wait for them for ever. No JAX."""

import os

_started_in: int | None = None


def require_own_process() -> None:
    """Note that this process uses JAX, or raise `RuntimeError` if it is a fork of one that did."""
    global _started_in
    if _started_in is None:
        _started_in = os.getpid()
    elif _started_in != os.getpid():
        raise RuntimeError(
            "this process was forked after zkjax had started JAX, which cannot run in such a child: "
            'start it with multiprocessing.get_context("spawn"), or let fit_batch or a Study use all cores'
        )
