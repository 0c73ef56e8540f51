"""Predictions and their averages under random effects: for known groups, a typical one, or the population."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Real

from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.errors import warn_of_fit
from zkjax.inference.delta import delta_errors
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.groups.effects import group_effects, modes_by_row
from zkjax.inference.predictions.over_groups import Change, Grid, over_groups
from zkjax.inference.predictions.values import Averages, Prediction, RowPredictor
from zkjax.likelihood.cost import cost_of
from zkjax.likelihood.mixed.conditioning import conditioned
from zkjax.likelihood.problem import Problem
from zkjax.runtime import batching
from zkjax.runtime.batching import Kernel
from zkjax.runtime.host_arrays import take

KNOWN, TYPICAL, POPULATION = GROUP_CHOICES = ("known", "typical", "population")

_ByRow = Float[np.ndarray, "datasets *masses rows"]

# In standard deviations: the first grid's longest step, and how far it reaches beyond the peak of its integrand.
_LONGEST_STEP = 0.7
_FIRST_REACH = 6.0
# How each further grid differs from the last.
_FINER_BY = 1.5
_FURTHER_BY = 1.0
_FEW_ROWS = (4, 32)
_MOST_GRIDS = 7
_MOST_NODES = 20_000
_RELATIVE_ERROR = 1e-6
_ABSOLUTE_ERROR = 1e-12
# The power of the base's mean with which a quantity grows.
_GROWTH = {"mean": 1, "base_mean": 1, "positive_mean": 1, "variance": 2}


def _first_grid(
    problem: Problem, which: str, params: Float[np.ndarray, "datasets parameters"]
) -> tuple[np.ndarray, ...]:
    """Return each dataset's step and width for each shifted part. A count y has a peak 1 / sqrt(y) wide in its log."""
    effects = problem.structure.effects
    rows = problem.rows
    covariance = effects.covariance(np.nan_to_num(params[:, problem.structure.fixed.size :]))
    spreads = []
    for part in effects.shifted_parts:
        loadings = np.equal(effects.parts, part)[:, None] * np.nan_to_num(np.asarray(rows.effect_columns))
        spreads.append(np.sqrt(((covariance @ loadings) * loadings).sum(1).max(1, initial=0)))
    spread = np.column_stack(spreads)
    is_base = np.equal(effects.shifted_parts, 0)
    ends = np.where(np.isfinite(rows.upper_ends), rows.upper_ends, rows.count)
    sharpness = np.where(is_base, np.sqrt(np.nan_to_num(ends).max(1, keepdims=True) + 4), 1)
    step = _LONGEST_STEP / np.maximum(1, spread * sharpness / 1.3)
    return step, _FIRST_REACH + _GROWTH.get(which, 0) * spread * is_base


@dataclass(frozen=True)
class MixedPredictor(RowPredictor):
    """One quantity, or its change, on the rows of `problem`, for one of `GROUP_CHOICES`."""

    group: str
    other: Problem | None = None
    change: Change = Change.NONE

    def _run(self, with_gradients: bool, grid: Grid | None) -> list[np.ndarray]:
        """Return the results of `over_groups`, without their padding."""
        problem = self.problem
        rows = problem.rows._replace(group=None)
        other = self.other and self.other.rows._replace(group=None)
        known = None
        if grid is None:
            ones = np.ones((1, rows.length))
            known = Rows(ones, ones, effect_columns=self._effects())
        cost = cost_of(problem.structure, rows)
        if grid is not None:
            # Each row costs hundreds of nodes, so a few rows are padded only a little.
            cost = cost_of(problem.structure, rows, next((few for few in _FEW_ROWS if few >= rows.length), None))
            cost = cost._replace(work=cost.work * 32 ** grid.step.shape[1], inner_loop=True)
        kernel = Kernel(over_groups, (problem.structure, self.which, self.change, with_gradients), cost)
        results = batching.run(kernel, (rows, problem.points, self.fitted.point, other, known, grid))
        return [result[..., : rows.length] for result in results]

    @property
    def _groups(self) -> Real[np.ndarray, "datasets rows"]:
        """The group of each row."""
        return np.broadcast_to(np.asarray(self.problem.rows.group), (len(self.fitted), self.problem.rows.length))

    def _effects(self) -> Float[np.ndarray, "#datasets effects rows"]:
        """Return the effects of each row's known group, or those of a typical one."""
        if self.group == KNOWN:
            return modes_by_row(self.fitted, self._groups)
        return np.zeros((1, self.problem.structure.effects.dimension, self.problem.rows.length))

    def _settled(self) -> tuple[_ByRow, Grid]:
        """Return the population's values on ever finer and wider grids, once they stop changing, with the last grid."""
        step, width = _first_grid(self.problem, self.which, self.fitted.point)
        last = None
        for _ in range(_MOST_GRIDS):
            step = np.maximum(step, 2 * width / _MOST_NODES)
            grid = Grid(step, np.ceil(width / step).astype(np.int64))
            (value,) = self._run(False, grid)
            if last is not None:
                size = np.abs(value) if self.other is None else np.fmax.reduce(np.abs(value), -1, keepdims=True)
                with np.errstate(invalid="ignore"):
                    if not (np.abs(value - last) > _RELATIVE_ERROR * size + _ABSOLUTE_ERROR).any():
                        return value, grid
            last = value
            step, width = step / _FINER_BY, width + _FURTHER_BY
        warn_of_fit("the average over the population's random effects did not settle, so it may be inaccurate")
        return value, grid

    def _quantiles(self) -> _ByRow:
        """Return the quantile of each row at the probability that stands as its count."""
        rows = self.problem.rows
        fixed_params = self.fitted.point[:, : self.problem.structure.fixed.size]
        guess = conditioned(self.problem, self._effects()).quantity("quantile", fixed_params)
        if self.group != POPULATION:
            return guess
        # The ends of the support are the same in every group.
        is_searched = np.isfinite(guess) & (rows.count > 0) & (rows.count < 1)
        below, above = np.full(guess.shape, -1.0), np.full(guess.shape, np.inf)
        trial = np.where(is_searched, guess, 0)
        while is_searched.any():
            at_trial = self.problem.with_rows(rows._replace(count=trial))
            is_enough = ~(
                MixedPredictor(self.fitted, at_trial, "cdf", POPULATION).values() < rows.count - _ABSOLUTE_ERROR
            )
            above = np.where(is_searched & is_enough, trial, above)
            below = np.where(is_searched & ~is_enough, trial, below)
            guess = np.where(is_searched, above, guess)
            is_searched &= above - below > 1
            middle = np.where(np.isinf(above), 2 * below + 1, np.floor((below + above) / 2))
            trial = np.where(is_searched, middle, 0)
        return guess

    def values(self) -> _ByRow:
        """Return each row's value."""
        if self.which == "quantile":
            return self._quantiles()
        return self._settled()[0] if self.group == POPULATION else self._run(False, None)[0]

    def _with_gradients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, and with a last axis their gradients in the parameters and in the known effects.

        A known group's predicted effects move with the parameters, which the first gradient includes.
        """
        value, *gradients = self._run(True, self._settled()[1] if self.group == POPULATION else None)
        in_params, in_effects = (np.moveaxis(gradient, 1, -1) for gradient in gradients)
        if self.group == KNOWN:
            effects = group_effects(self.fitted)
            in_params = in_params + np.einsum(
                "d...rj,drjp->d...rp", in_effects, effects.by_row(effects.gradient, self._groups)
            )
        return value, in_params, in_effects

    def with_flat_variance(self) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, _ = self._with_gradients()
        return value, np.einsum("d...p,dpq,d...q->d...", gradient, self.fitted.limits.flat, gradient)

    def with_limits(self, covariance: Float[np.ndarray, "datasets parameters parameters"], level: float) -> Prediction:
        """Return each row's value with Wald limits. A known group's include the uncertainty of its own effects."""
        value, gradient, in_effects = self._with_gradients()
        jacobian = gradient.reshape(len(gradient), -1, gradient.shape[-1])
        se = delta_errors(jacobian, covariance, self.fitted.on_boundary).reshape(value.shape)
        if self.group == KNOWN:
            effects = group_effects(self.fitted)
            of_groups = effects.by_row(effects.covariance, self._groups)
            se = np.sqrt(se**2 + np.einsum("d...rj,drjk,d...rk->d...r", in_effects, of_groups, in_effects))
        return self._limited(value, se, level)

    def _own_variance(self, shares: np.ndarray, in_effects: np.ndarray, cell: np.ndarray, cells: int) -> np.ndarray:
        """Return what the uncertainty of the known groups' effects adds to the variance of each cell's average."""
        effects = group_effects(self.fitted)
        is_used = shares > 0
        keys, pair = np.unique((effects.positions(self._groups) * cells + cell)[is_used], return_inverse=True)
        slopes = np.zeros((len(keys), in_effects.shape[-1]))
        np.add.at(slopes, pair, shares[is_used, None] * in_effects[is_used])
        position, cell_of_pair = np.divmod(keys, cells)
        variances = np.einsum("gj,gjk,gk->g", slopes, effects.covariance[position], slopes)
        return np.bincount(cell_of_pair, variances, cells)

    def _averages(self, by: Int[np.ndarray, "#datasets rows"], count: int, mass: int | None) -> Averages:
        """Return `averages` of a batch whose gradients fit in memory."""
        value, gradient, in_effects = (array if mass is None else array[:, mass] for array in self._with_gradients())
        datasets = len(value)
        cell = np.broadcast_to(by + count * np.arange(datasets)[:, None], value.shape)
        weight = np.broadcast_to(self.problem.rows.weight, value.shape)
        sizes = np.bincount(cell.ravel(), weight.ravel(), datasets * count)
        shares = ratio(weight, sizes[cell])

        def averaged(by_row: np.ndarray) -> np.ndarray:
            sums = np.bincount(cell[weight > 0], (shares * by_row)[weight > 0], len(sizes))
            return np.where(sizes > 0, sums, np.nan).reshape(datasets, count)

        own = self._own_variance(shares, in_effects, cell, len(sizes)) if self.group == KNOWN else 0 * sizes
        gradients = np.stack([averaged(column) for column in np.moveaxis(gradient, -1, 0)], -1)
        return Averages(averaged(value), gradients, own.reshape(datasets, count))

    def averages(self, by: Int[np.ndarray, "#datasets rows"], mass: int | None) -> Averages:
        """Return the weighted average over the rows with each number in `by`; of one mass, if there are several."""
        count = int(by.max()) + 1
        if len(self.fitted) <= self.problem.most_copies:
            return self._averages(by, count, mass)
        parts = []
        for index in self.problem.parts_of(np.arange(len(self.fitted))):
            other = self.other and self.other.take(index)
            some = MixedPredictor(
                self.fitted.take(index), self.problem.take(index), self.which, self.group, other, self.change
            )
            parts.append(some._averages(take(by, index), count, mass))
        return Averages(*map(np.concatenate, zip(*parts)))


def population_frequencies(
    fitted: Fitted, lower: Real[np.ndarray, " cells"], upper: Real[np.ndarray, " cells"]
) -> Float[np.ndarray, "datasets cells"]:
    """Return each cell's probability over all groups, summed over the observations."""
    problem = fitted.problem.at_counts(0, 0)
    problem = problem.with_rows(merge(problem.rows._replace(group=None)))
    weight = problem.rows.weight
    expected = []
    for ends in zip(lower.tolist(), upper.tolist()):
        probabilities = MixedPredictor(fitted, problem.at_counts(*ends), "pmf", POPULATION).values()
        expected.append(np.where(weight > 0, weight * probabilities, 0).sum(1))
    return np.column_stack(expected)
