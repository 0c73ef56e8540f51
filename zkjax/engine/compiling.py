"""How hard XLA should work on a kernel. Its best CPU code takes five times as long to compile as its quickest."""

from functools import cache
from typing import Any

import jax

QUICK, BALANCED, FAST = range(3)

# JAX 0.10 honours `once` only without the first pass, and the second cannot compile what that leaves.
_KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
_SHORT_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_CPU_OPTIONS: list[dict[str, Any]] = [
    _SHORT_COMPILE | {"xla_backend_optimization_level": 0},
    _SHORT_COMPILE | _KEEP_BARRIERS | {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512},
    _KEEP_BARRIERS
    | {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3, "xla_cpu_prefer_vector_width": 512},
]


def effort_for(rows: float, sufficient: bool) -> int:
    """From the rows of the whole job, never from timings, so that a rerun gives the same bits.

    `sufficient` says that each dataset shrinks to a few sums, which makes its rows cheap.
    """
    if sufficient:
        return QUICK if rows < 2**22 else FAST
    return QUICK if rows < 2**16 else BALANCED if rows < 2**19 else FAST


@cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: int) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS[effort].items() if _known(name, value)}
