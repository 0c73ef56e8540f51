"""What pscl does not say of its own fit: whether it is finite, what it identifies, and its exact errors.

An ascent of the multi-start's likelihood, which shares no code with zkjax, goes on from pscl's estimates.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bench.maxima.bases import BASES, Rows
from bench.maxima.climbing import Climber
from bench.maxima.datasets import Dataset
from bench.maxima.likelihood import Likelihood
from bench.real_data.cases import MODELS

FLAT = 1e-4
"""A direction is flat if its standard error, in the root mean square of the predictors, is above 100."""


class Hurdle(Likelihood):
    """The likelihood of a hurdle at 0, whose second part gives the log-odds of a zero."""

    def rows(self, params):
        """Return the log-probabilities and their derivatives in each predictor."""
        (is_zero,) = self.at_points
        base = self.base_rows(params)
        zero = BASES[self.dataset.base](np.zeros_like(self.dataset.y), *self.base_predictors(params))
        log_odds = params[:, self.mass_blocks[0]] @ self.dataset.Z.T
        chance = special.expit(log_odds)
        odds_of_base = 1 / np.expm1(-zero.value)
        truncated = base.value + np.log1p(odds_of_base)
        value = np.where(is_zero, log_odds, truncated) - np.logaddexp(0, log_odds)

        def slope(i):
            return np.where(is_zero, 0, base.first[i] + odds_of_base * zero.first[i])

        def bend(i, j):
            of_zero = zero.second[i][j] + (1 + odds_of_base) * zero.first[i] * zero.first[j]
            return np.where(is_zero, 0, base.second[i][j] + odds_of_base * of_zero)

        of_base = range(len(base.first))
        unrelated = np.zeros_like(value)
        first = [slope(i) for i in of_base] + [is_zero - chance]
        second = [[bend(i, j) for j in of_base] + [unrelated] for i in of_base]
        second.append([unrelated for _ in of_base] + [-chance * (1 - chance)])
        return Rows(value, first, second)


class Reference(NamedTuple):
    """The end of the ascent from pscl's estimates. An error is NaN unless it is identified and off the boundary."""

    loglik: float
    is_finite: bool
    params: np.ndarray
    identified: np.ndarray
    se: np.ndarray


def likelihood_of(rows, model):
    """Return the likelihood of a model for a case's rows."""
    family = "zinb" if MODELS[model]["base"] == "negbin" else "zip"
    design = rows.design.to_numpy()
    kind = Hurdle if "modify" in MODELS[model] else Likelihood
    return kind(Dataset(family, rows.y, design, design), rows.offset)


def _unit_steps(likelihood):
    """Return a matrix whose columns each move one predictor by a root mean square of 1."""
    moments = linalg.block_diag(*(design.T @ design / len(design) for design in likelihood.designs))
    return np.triu(np.linalg.inv(linalg.cholesky(moments)))


def _errors(likelihood, params):
    """Return which parameters no flat direction moves, and the standard errors from the other directions."""
    _, _, (hessian,) = likelihood.evaluate(params[None])
    steps = _unit_steps(likelihood)
    position = likelihood.dispersion
    if position is not None and params[position] == 0:
        steps = np.delete(steps, position, axis=1)
    elif position is not None:
        # A large alpha moves in proportion to itself, since the ridge towards infinity is straight in log alpha.
        steps[:, position] *= max(params[position], 1)
    curvatures, axes = np.linalg.eigh(-steps.T @ hessian @ steps)
    loadings = (steps @ axes) ** 2
    is_flat = curvatures < FLAT
    identified = loadings[:, is_flat].sum(axis=1) <= 1e-8 * loadings.sum(axis=1)
    variances = loadings[:, ~is_flat] @ (1 / curvatures[~is_flat])
    return identified, np.where(identified & (variances > 0), np.sqrt(variances), np.nan)


def reference(likelihood, params):
    """Return the end of the ascent from `params`."""
    scale = _unit_steps(likelihood) / np.sqrt(len(likelihood.dataset.y))
    (value,), (reached,), (is_finite,) = Climber(likelihood, scale).climb(params[None])
    identified, se = _errors(likelihood, reached)
    return Reference(value, is_finite, reached, identified | is_finite, se)
