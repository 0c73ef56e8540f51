"""An identity that XLA applied itself up to JAX 0.10. Without it, a log link costs a logarithm in every row."""

from collections.abc import Iterator
from typing import cast

from jax.extend.mlir import ir
from jax.stages import Lowered


def _operations(parent: ir.Operation) -> Iterator[ir.Operation]:
    """Yield every operation inside another."""
    for region in parent.regions:
        for block in region.blocks:
            for view in block.operations:
                yield view.operation
                yield from _operations(view.operation)


def cancel_logs_of_exponentials(lowered: Lowered) -> None:
    """Replace each log(exp(x)) in the lowered code by x."""
    module = cast(ir.Module, lowered.compiler_ir())
    exponent_of = {}
    for operation in _operations(module.operation):
        if operation.name == "stablehlo.exponential":
            exponent_of[operation.result] = operation.operands[0]
        elif operation.name == "stablehlo.log" and operation.operands[0] in exponent_of:
            operation.result.replace_all_uses_with(exponent_of[operation.operands[0]])
