"""How hard XLA should work on a kernel. Its best CPU code takes five times as long to compile as its quickest."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from zkjax.runtime.compiled.memory import is_out_of_memory
from zkjax.runtime.devices.selection import is_cpu
from zkjax.runtime.hints import accelerator_rows, vectorised_sums
from zkjax.runtime.planning import Effort, Plan
from zkjax.runtime.recipes import without_collecting

CompilerOptions = dict[str, bool | int | str]


_OPTIMISATION_LEVEL = {Effort.QUICK: 0, Effort.BALANCED: 2, Effort.FAST: 3}
# XLA's first code generator compiles sooner than its second, and only it vectorises sums. JAX 0.11 has dropped it.
_USE_SECOND_GENERATOR = "xla_cpu_use_fusion_emitters"
# JAX 0.10 honours `compute_once` only without the first pass, and the second cannot compile what that leaves.
_SKIPPED_PASSES = "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner"
_OPTIMISED: CompilerOptions = {
    # A sum that is split up, or handed to XLA's library of kernels, does not fuse with the work before it.
    "xla_disable_hlo_passes": f"{_SKIPPED_PASSES},tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Each chunk has a core of its own, so XLA's threads would only get in each other's way.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
# XLA would otherwise time several algorithms and keep the fastest, whose last bits may differ in the next run.
_FOR_ACCELERATORS: CompilerOptions = {"xla_gpu_autotune_level": 0}
_refused_options: set[str] = set()


@cache
def _has_first_generator() -> bool:
    """Return whether this version of XLA has the first code generator, which a trial compilation shows."""
    compile_at(Effort.QUICK, lambda x: x, np.float32(0))
    return _USE_SECOND_GENERATOR not in _refused_options


def _vectorises_sums(effort: Effort) -> bool:
    """Return whether code compiled at this effort vectorises a sum with many results."""
    return effort > Effort.QUICK and is_cpu() and _has_first_generator()


def _not_refused(options: CompilerOptions) -> CompilerOptions:
    """Return the options without those that XLA has refused."""
    return {name: value for name, value in options.items() if name not in _refused_options}


def compiler_options(effort: Effort) -> CompilerOptions:
    """Return the options of XLA's compiler for CPUs at this effort."""
    options: CompilerOptions = {
        _USE_SECOND_GENERATOR: False,
        "xla_backend_optimization_level": _OPTIMISATION_LEVEL[effort],
    }
    if effort == Effort.QUICK:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    else:
        options |= _OPTIMISED
    return _not_refused(options)


def lowered_for(plan: Plan, function: Callable[..., PyTree], *arguments: PyTree) -> Lowered:
    """Return `function` traced for the shapes of `arguments`, in the form that suits the plan."""
    vectorises = not plan.accelerator_rows and _vectorises_sums(plan.effort)
    with without_collecting(), vectorised_sums(vectorises), accelerator_rows(plan.accelerator_rows):
        lowered = jax.jit(function).lower(*arguments)
    if plan.effort > Effort.QUICK and not vectorises:
        with suppress(Exception):  # it only gains speed, and rests on parts of JAX that may change
            from zkjax.runtime.compiled.rewriting import cancel_logs_of_exponentials

            cancel_logs_of_exponentials(lowered)
    return lowered


def compiled(plan: Plan, lowered: Lowered) -> Compiled:
    """Return the executable of a traced function.

    Options only gain speed. One that XLA names in an error is dropped for good, and after any other error all are.
    """
    options = _not_refused(_FOR_ACCELERATORS) if plan.accelerator_rows else compiler_options(plan.effort)
    try:
        return lowered.compile(options)  # type: ignore[arg-type]  # JAX's own type omits integers
    except Exception as error:
        if is_out_of_memory(error):
            raise
        named = {name for name in options if name in str(error)}
    if not named:
        return lowered.compile()
    _refused_options.update(named)
    return compiled(plan, lowered)


def compile_at(effort: Effort, function: Callable[..., PyTree], *arguments: PyTree) -> Compiled:
    """Return `function` compiled for the shapes of `arguments`, with the hints for a CPU."""
    plan = Plan(length=1, lanes=1, rounds=1, devices=1, effort=effort)
    return compiled(plan, lowered_for(plan, function, *arguments))
