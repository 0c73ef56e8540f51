"""Where the ascents begin: at random, and at steep logistic steps of a mass near the edge of the covariates."""

import numpy as np
from scipy import linalg

DIRECTIONS = 600
"""The random directions, in each of three rounds, among which the steps are chosen."""


def _base_like_rows(likelihood):
    """Return which rows to take a first guess of the base from. Among large counts, the points are outliers."""
    is_other = ~np.any(likelihood.at_points, axis=0)
    if is_other.sum() > 5 and np.median(likelihood.dataset.y[is_other]) > 8:
        return is_other
    return np.ones_like(is_other)


def centre(likelihood):
    """Return a rough estimate, from least squares on the counts' logarithms, with small constant masses."""
    dataset = likelihood.dataset
    rows = _base_like_rows(likelihood)
    params = np.zeros(likelihood.size)
    params[likelihood.blocks[0]] = np.linalg.lstsq(dataset.X[rows], np.log(dataset.y[rows] + 0.5))[0]
    if likelihood.dispersion is not None:
        params[likelihood.dispersion] = 1 if dataset.base == "cmp" else 0.2
    for block in likelihood.mass_blocks:
        params[block.start] = -2
    return params


def scale(likelihood):
    """Return an upper triangular matrix whose columns are steps of roughly one standard error."""
    base = likelihood.base_rows(centre(likelihood)[None])
    scores = np.hstack([score.T * design for score, design in zip(base.first, likelihood.base_designs)])
    scores = scores[_base_like_rows(likelihood)]
    of_base = scores.T @ scores + 1e-2 * np.eye(scores.shape[1])
    of_mass = likelihood.dataset.Z.T @ likelihood.dataset.Z / 10
    information = linalg.block_diag(of_base, *[of_mass] * len(likelihood.mass_blocks))
    return np.triu(np.linalg.inv(linalg.cholesky(information)))


def random_starts(likelihood, count, rng):
    """Return the centre, and starts whose masses have random coefficients of several scales."""
    starts = np.tile(centre(likelihood), (count, 1))
    drawn = starts[1:]
    covariates = likelihood.dataset.Z[:, 1:]
    for block in likelihood.mass_blocks:
        spread = rng.choice([0.5, 1.5, 4, 8], (len(drawn), 1))
        slopes = spread * rng.normal(size=(len(drawn), covariates.shape[1])) / covariates.std(axis=0)
        predictors = slopes @ covariates.T
        # The mass reaches a half between the middle of the rows and somewhat beyond their edge.
        halfway = predictors.mean(axis=1) + rng.uniform(0.3, 2.5, len(drawn)) * predictors.std(axis=1)
        drawn[:, block] = np.column_stack([-halfway, slopes])
    if likelihood.dataset.base == "negbin":
        drawn[:, likelihood.dispersion] = rng.choice([0.01, 0.2, 1], len(drawn))
    return starts


def _cuts(directions, covariates, at_point, gains):
    """Return what a step in each direction gains, and the position of the last row that it must leave to the base."""
    positions = directions @ covariates.T
    edges = positions[:, ~at_point].max(axis=1)
    return (positions[:, at_point] > edges[:, None]) @ gains[at_point], edges


def _promising_directions(covariates, at_point, gains, rng):
    """Return unit directions, the best first, each of which cuts off another set of rows at the point."""
    shape = (DIRECTIONS, covariates.shape[1])
    # Uneven lengths give directions close to the axes, which a binary covariate needs.
    drawn = rng.normal(size=shape) * np.exp(rng.normal(size=shape))
    best = np.empty((0, shape[1]))
    for spread in (0.2, 0.05, 0):
        drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
        directions = np.vstack([best, drawn])
        gained, _ = _cuts(directions, covariates, at_point, gains)
        _, distinct = np.unique(-gained.round(9), return_index=True)
        best = directions[distinct[:20]]
        drawn = np.resize(best, shape) + spread * rng.normal(size=shape)
    return best


def step_starts(likelihood, params, mass, count, rng):
    """Return copies of `params` in which one mass is a step.

    A third are nearly sheer, and cut off the rows at the mass's point that the base explains worst. A third are
    gentler in the same directions, and the rest face at random.
    """
    at_point = likelihood.at_points[mass]
    starts = np.tile(params, (count, 1))
    if at_point.all():
        return starts
    spreads = likelihood.dataset.Z[:, 1:].std(axis=0)
    covariates = likelihood.dataset.Z[:, 1:] / spreads
    gains = -likelihood.base_rows(params[None]).value[0]
    third = count // 3
    promising = np.resize(_promising_directions(covariates, at_point, gains, rng), (third, len(spreads)))
    random = rng.normal(size=(count - 2 * third, len(spreads)))
    directions = np.vstack([promising, promising, random / np.linalg.norm(random, axis=1, keepdims=True)])
    _, edges = _cuts(directions, covariates, at_point, gains)
    steepness = np.exp(rng.uniform(np.log(3), np.log(30), count))
    steepness[:third] = np.exp(rng.uniform(np.log(40), np.log(400), third))
    # The steps that face at random begin a little inside the edge, since few of them cut off any row.
    edges[2 * third :] -= rng.uniform(0, 0.5, len(random))
    intercepts = -steepness * edges - 1
    starts[:, likelihood.mass_blocks[mass]] = np.column_stack([intercepts, steepness[:, None] * directions / spreads])
    return starts
