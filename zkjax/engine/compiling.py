"""How hard XLA should work on a kernel. Its best CPU code takes five times as long to compile as its quickest."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from zkjax.distributions.fusion import vectorised_sums

QUICK, BALANCED, FAST = range(3)

# XLA's first code generator compiles sooner than its second, and only it vectorises sums. JAX 0.12 has dropped it.
_FIRST_GENERATOR = "xla_cpu_use_fusion_emitters"
# JAX 0.10 honours `once` only without the first pass, and the second cannot compile what that leaves.
_SKIPPED_PASSES = "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner"
# Each chunk has a core of its own, so XLA's threads would only get in each other's way.
_OPTIMISED = {
    "xla_disable_hlo_passes": _SKIPPED_PASSES,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
# A sum that is split up, or handed to XLA's library of kernels, no longer fuses with the work before it.
_WHOLE_SUMS = {
    "xla_disable_hlo_passes": f"{_SKIPPED_PASSES},tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_unknown_options: set[str] = set()


def effort_for(rows: float, sufficient: bool) -> int:
    """From the rows of the whole job, never from timings, so that a rerun gives the same bits.

    `sufficient` says that each dataset shrinks to a few sums, which makes its rows cheap.
    """
    if sufficient:
        return QUICK if rows < 2**22 else FAST
    return QUICK if rows < 2**16 else BALANCED if rows < 2**19 else FAST


@cache
def _has_first_generator() -> bool:
    compile_at(QUICK, lambda x: x, np.float32(0))
    return _FIRST_GENERATOR not in _unknown_options


def _sweeps(effort: int) -> bool:
    return effort > QUICK and jax.default_backend() == "cpu" and _has_first_generator()


def compiler_options(effort: int) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {_FIRST_GENERATOR: False, "xla_backend_optimization_level": (0, 2, 3)[effort]}
    if effort == QUICK:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    else:
        options |= _OPTIMISED | (_WHOLE_SUMS if _sweeps(effort) else {})
    return {name: value for name, value in options.items() if name not in _unknown_options}


def compile_at(effort: int, function: Callable[..., Any], *types: Any) -> Any:
    """Options that this version of XLA does not know are dropped."""
    with vectorised_sums(_sweeps(effort)):
        lowered = jax.jit(function).lower(*types)
    while True:
        options = compiler_options(effort)
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = {name for name in options if f"option: '{name}'" in str(error)}
            if not unknown:
                raise
            _unknown_options.update(unknown)
