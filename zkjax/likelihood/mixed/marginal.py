"""`Marginal`: one dataset with random effects, on the working scale, and its log-likelihood as a pure function."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.cells import Cells, cells_of
from zkjax.likelihood.coordinates import Coordinates, Vector, reach
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.mixed.blocks import Block
from zkjax.likelihood.mixed.integral import Integral
from zkjax.likelihood.mixed.layout import NOWHERE, Layout
from zkjax.likelihood.mixed.tiles import picked
from zkjax.likelihood.random_effects import semidefinite_root
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import diagonal, factor, matmul
from zkjax.runtime.sums import gram

_Result = TypeVar("_Result")
_ByEffects = Float[Array, "effects effects"]

_COLLINEAR_BELOW = 1e-13
_UNSEEN_BELOW = 1e-11


class Marginal:
    """One dataset, laid out in blocks of whole groups.

    Its `x` is that of the model without random effects, and then the entries of a root of the effects' covariance.
    Those entries have no bounds. They belong to effects whose columns are orthonormal, as far as the model allows.
    """

    def __init__(
        self, structure: Structure, rows: Rows[Array], points: Float[Array, " points"], layout: Layout[Array]
    ) -> None:
        assert rows.effect_columns is not None, "the rows have no random effects"
        self.fixed = structure.fixed
        self.effects = structure.effects
        self.points = points
        self.layout = layout
        self.coordinates = Coordinates.whitened(self.fixed, rows)

        moments = gram(rows.effect_columns, rows.effect_columns, rows.weight / rows.weight.sum())
        moments = jnp.where(self.effects.may_mix, moments, 0)
        whitening, pivot = factor(moments)
        self.to_effects: _ByEffects = whitening.T
        """It turns working effects into reported ones."""
        self._from_effects = matmul(whitening, moments)
        self.collinear = self.coordinates.collinear | ~(pivot > _COLLINEAR_BELOW)
        working_columns = compute_once(matmul(whitening, rows.effect_columns))
        self.rows = self.coordinates.working_rows(rows)._replace(group=None, effect_columns=working_columns)
        self._cells = self._arranged(cells_of(self.fixed, self.rows))

    def _arranged(self, cells: Cells) -> Cells:
        """Return the cells at their places, with a first axis of blocks."""
        places = self.layout.row.reshape(len(self.layout.row), -1)
        cells = jax.tree.map(lambda array: jnp.moveaxis(picked(array, places), -2, 0), compute_once(cells))
        weight = jnp.where(places == NOWHERE, 0, cells.rows.weight)
        return compute_once(cells._replace(rows=cells.rows._replace(weight=weight)))

    # Between the two scales

    def working_covariance(self, params: Vector) -> _ByEffects:
        """Return the covariance of the working effects at these natural parameters."""
        covariance = self.effects.covariance(params[self.fixed.size :])
        return matmul(matmul(self._from_effects, covariance), self._from_effects.T)

    def working(self, params: Vector) -> Vector:
        """Return `x` for these natural parameters."""
        entries = self.effects.entries_of(semidefinite_root(self.working_covariance(params)))
        return jnp.concatenate([self.coordinates.working(params[: self.fixed.size]), entries])

    def variance_params(self, entries: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """Return the standard deviations and correlations for these entries of the working root."""
        root = matmul(self.to_effects, self.effects.root(entries))
        return self.effects.params_of(matmul(root, root.T))

    def natural(self, x: Vector) -> Vector:
        """Return the natural parameters for this `x`."""
        fixed = self.coordinates.natural(x[: self.fixed.size])
        return jnp.concatenate([fixed, self.variance_params(x[self.fixed.size :])])

    def reach(self) -> Vector:
        """Return, for each coordinate, about the most that a unit step in it moves any row's predictor."""
        return jnp.concatenate([reach(self.fixed, self.rows), jnp.ones(self.effects.size)])

    # The likelihood

    def by_block(self, function: Callable[[Block], _Result], x: Vector, fixed: Structure | None = None) -> _Result:
        """Return the function's results for each block, along a first axis. `fixed` may limit the base's series."""
        structure = fixed or self.fixed

        def of_block(arrays: tuple[Cells, Layout[Array]]) -> _Result:
            return function(Block(structure, self.effects, *arrays, self.points, x[: self.fixed.size]))

        if len(self.layout.row) > 1:
            return lax.map(of_block, (self._cells, self.layout))
        only_block = jax.tree.map(lambda array: array[0], (self._cells, self.layout))
        return jax.tree.map(lambda array: array[None], of_block(only_block))

    def identifies_covariance(self) -> Bool[Array, ""]:
        """Return whether every change to the effects' covariance would change that of some group's predictors.

        It would not if, say, a slope's column has two values and is constant within each group.
        """
        effects = self.effects
        if len(effects.shifted_parts) == effects.dimension:
            return jnp.array(True)
        changes = np.zeros((effects.size, effects.dimension, effects.dimension))
        for change, (j, k) in zip(changes, effects.root_entries):
            change[j, k] = change[k, j] = 1

        def in_block(block: Block) -> Float[Array, "entries entries"]:
            columns = block.rows.effect_columns
            assert columns is not None
            size = block.sums(jnp.ones(1))
            sums = jnp.array([[block.sums(one * other) for other in columns] for one in columns])
            moments = sums / jnp.where(size > 0, size, 1)[None, None]
            moments = jnp.where(np.equal.outer(effects.parts, effects.parts)[:, :, None], moments, 0)
            changed = jnp.einsum("ajk,kms->ajms", changes, moments)
            return jnp.einsum("ajms,bmjs->ab", changed, changed)

        products = self.by_block(in_block, jnp.zeros(self.fixed.size)).sum(0)
        # A change that no group sees has a diagonal of mere rounding, which scaling would hide.
        is_seen = diagonal(products).min() > _COLLINEAR_BELOW * diagonal(products).max()
        return is_seen & (factor(products).pivot > _UNSEEN_BELOW)

    def evaluation(self, x: Vector, nodes: int, fixed: Structure | None = None) -> Evaluation:
        """Return the marginal log-likelihood with its gradient and information, by so many nodes for each effect."""
        of_blocks = self.by_block(lambda block: Integral(block, x, nodes).evaluation(), x, fixed)
        return jax.tree.map(lambda array: array.sum(0), of_blocks)
