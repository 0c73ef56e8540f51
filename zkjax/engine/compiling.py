"""How hard XLA should work on a kernel. Its best CPU code takes five times as long to compile as its quickest."""

from typing import Any

import jax

QUICK, BALANCED, FAST = range(3)

# JAX 0.10 honours `once` only without the first pass, and the second cannot compile what that leaves.
_PASSES = "cse_barrier_expander,small-while-loop-hoisting"
# Each chunk has a core of its own, so XLA's threads would only get in each other's way.
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_enable_concurrency_optimized_scheduler": False}
_SHORT_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS: list[dict[str, Any]] = [
    _SHORT_COMPILE | {"xla_backend_optimization_level": 0},
    _SHORT_COMPILE | _WIDE | {"xla_backend_optimization_level": 2, "xla_disable_hlo_passes": _PASSES},
    _ONE_THREAD
    | _WIDE
    | {"xla_backend_optimization_level": 3, "xla_disable_hlo_passes": f"{_PASSES},cpu-parallel-task-assigner"},
]
_unknown_options: set[str] = set()


def effort_for(rows: float, sufficient: bool) -> int:
    """From the rows of the whole job, never from timings, so that a rerun gives the same bits.

    `sufficient` says that each dataset shrinks to a few sums, which makes its rows cheap.
    """
    if sufficient:
        return QUICK if rows < 2**22 else FAST
    return QUICK if rows < 2**16 else BALANCED if rows < 2**19 else FAST


def compiler_options(effort: int) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS[effort].items() if name not in _unknown_options}


def compile_at(effort: int, lowered: Any) -> Any:
    """Options that this version of XLA does not know are dropped."""
    options = compiler_options(effort)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        unknown = {name for name in options if f"option: '{name}'" in str(error)}
        if not unknown:
            raise
    _unknown_options.update(unknown)
    return compile_at(effort, lowered)
