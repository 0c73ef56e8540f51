"""Plots of fits. Each takes `ax` to draw on, and returns its Matplotlib axes.

Examples:
    >>> import zkjax as zk
    >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
    >>> ax = zk.plot.frequencies(fit)
    >>> ax.get_ylabel()
    'frequency'
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.arguments import Labels
from zkjax.data.inputs.contrasts import values_along
from zkjax.data.inputs.fitted_rows import FittedRows
from zkjax.errors import InputError, probability, require_choice
from zkjax.fitting.comparison import Fits, by_name, common_frequencies, standardised_differences
from zkjax.fitting.joint.fits import JointFit
from zkjax.fitting.results.diagnostics import cell_labels
from zkjax.fitting.results.effects import By, Request, Values, average_predictions
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.fitting.results.quantities import MOMENTS
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.inference.fitted import critical_value
from zkjax.inference.intervals import profile_interval
from zkjax.inference.profile.values import profile_loglik
from zkjax.report import figures, two_way

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cells", "differences", "frequencies", "predictions", "profile", "qq", "residuals", "rootogram", "surface"]

_GRID_POINTS = 41


def _plottable(fits: Fits) -> dict[str, Fit | BatchFit]:
    """Return the fits by name, or raise `InputError` unless all are single and have estimates."""
    named = by_name(fits)
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            raise InputError("plots show single fits: pick one from the batch, as in batch[0]")
        if not fit._state.fitted.has_estimates[0]:
            raise InputError(f"{name} has the status {fit.status}, so there is nothing to plot")
    return named


def frequencies(fits: Fits, ax: "Axes | None" = None, *, last: int | None = None) -> "Axes":
    """Return a plot of the observed frequencies, as bars, against those that one or more fits expect.

    Args:
        fits: A fit, or a list or dict of fits to the same data.
        ax: The axes to draw on; by default, those of a new figure.
        last: As in `rootogram`.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> ax = zk.plot.frequencies({"Poisson": poisson, "ZIP": inflated})
        >>> [line.get_label() for line in ax.lines]
        ['Poisson', 'ZIP']
    """
    named = _plottable(fits)
    tables = common_frequencies(named, last=last)
    expected = {name: table.expected for name, table in zip(named, tables)}
    return figures.frequencies(list(cell_labels(tables[0])), tables[0].observed, expected, ax)


def rootogram(fit: Fit, ax: "Axes | None" = None, *, last: int | None = None) -> "Axes":
    """Return a hanging rootogram, in which a bar that ends below 0 is a count seen more often than the fit expects.

    Args:
        fit: A fit.
        ax: The axes to draw on; by default, those of a new figure.
        last: The largest count to show, whose bar takes the whole tail; by default, the largest one seen.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> [label.get_text() for label in zk.plot.rootogram(fit, last=3).get_xticklabels()]
        ['0', '1', '2', '3+']
    """
    (table,) = common_frequencies(_plottable(fit), last=last)
    return figures.rootogram(list(cell_labels(table)), table.observed, table.expected, ax)


def cells(
    fit: JointFit,
    ax: "Axes | None" = None,
    *,
    responses: Sequence[str] | None = None,
    last: int | Mapping[str, int] | None = None,
) -> "Axes":
    """Return a plot of a joint fit's two-way table. Each cell shows its observed frequency above the expected one.

    Its colour is (observed - expected) / sqrt(expected), so a strong colour marks a cell that the model misses.

    Args:
        fit: A joint fit.
        ax: The axes to draw on; by default, those of a new figure.
        responses: As in `JointFit.frequencies`.
        last: As in `JointFit.frequencies`.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
        >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
        >>> zk.plot.cells(fit).get_xlabel()
        'b'
    """
    if not isinstance(fit, JointFit):
        raise InputError("plot.cells shows a single fit from fit_joint; pick one from a batch, as in batch[0]")
    return two_way.heatmap(fit.frequencies(responses, last=last), ax)


def differences(fits: Fits, ax: "Axes | None" = None) -> "Axes":
    """Return a plot of the `standardised_differences` between observed and expected frequencies.

    Args:
        fits: A fit, or a list or dict of fits to the same data.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> zk.plot.differences({"Poisson": poisson, "ZIP": inflated}).get_ylabel()
        'standardised difference'
    """
    table = standardised_differences(_plottable(fits))
    return figures.differences(list(table.index), {name: table[name].to_numpy() for name in table}, ax)


def residuals(fit: Fit, ax: "Axes | None" = None, *, seed: int = 0) -> "Axes":
    """Return a plot of the quantile residuals against the fitted mean; without covariates, in a random order.

    Args:
        fit: A fit.
        ax: The axes to draw on; by default, those of a new figure.
        seed: The seed of the residuals' randomisation.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> zk.plot.residuals(fit).get_xlabel()
        'observation, in random order'
    """
    _plottable(fit)
    values = fit.residuals(seed=seed).to_numpy()
    dataset = fit._state.dataset
    if not dataset.designs:
        order = np.random.default_rng(seed).permutation(len(values))
        return figures.residuals(order, np.sort(values), "observation, in random order", ax)
    weight = fit._state.observations.rows.weight[0]
    means = fit.predict().to_numpy().repeat(weight[weight > 0].astype(int))
    return figures.residuals(means, values, "fitted mean", ax)


def qq(fit: Fit, ax: "Axes | None" = None, *, level: float = 0.95, seed: int = 0) -> "Axes":
    """Return a normal Q-Q plot of the quantile residuals, with a pointwise band.

    Args:
        fit: A fit.
        ax: The axes to draw on; by default, those of a new figure.
        level: The level of the band.
        seed: The seed of the residuals' randomisation.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> zk.plot.qq(fit).get_xlabel()
        'normal quantile'
    """
    _plottable(fit)
    return figures.qq(fit.residuals(seed=seed).to_numpy(), probability("level", level), ax)


def predictions(
    fit: Fit,
    x: str,
    ax: "Axes | None" = None,
    *,
    by: By | None = None,
    at: Values | None = None,
    which: str = "mean",
    group: str | None = None,
    level: float = 0.95,
    se: str | None = None,
    cluster: Labels | None = None,
    strata: Labels | None = None,
    resamples: int = 1000,
    seed: int = 0,
) -> "Axes":
    """Return a plot of the average prediction as one variable is set to each of its values, with pointwise bands.

    The other variables keep their own values in each row, and the rows are averaged with their weights.

    Args:
        fit: A regression.
        x: The variable along the horizontal axis. A category has points with error bars.
        ax: The axes to draw on; by default, those of a new figure.
        by: As in `Fit.marginal_effects`. Each group has a curve, which is averaged over its own rows.
        at: As in `Fit.marginal_effects`. Each combination has a curve. Values of `x` replace the default grid.
        which: As in `Fit.marginal_effects`.
        group: As in `Fit.marginal_effects`.
        level: The level of the bands, which are computed on the log or logit scale.
        se: A method of `Fit.se`.
        cluster: As in `Fit.se`.
        strata: As in `Fit.se`.
        resamples: As in `Fit.se`.
        seed: As in `Fit.se`.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
        >>> zk.plot.predictions(fit, "dose").get_ylabel()
        'mean of y'
    """
    _plottable(fit)
    state = fit._state
    rows = FittedRows.of(state.dataset)
    settings = rows.grid(at)
    values, is_continuous = values_along(rows, x)
    if x in settings[0]:
        given = pd.Index([setting[x] for setting in settings]).unique()
        values = list(given.sort_values() if is_continuous else given)
    others = {name: listed for name, listed in (at or {}).items() if name != x}
    options = SeOptions(se, cluster, strata, resamples, seed)
    table = average_predictions(state, Request(which, others, by, group), x, values, level, options)
    response = state.dataset.sources.get("response") or "the count"
    ylabel = f"{which.replace('_', ' ')} of {response}" if which in MOMENTS else which
    return figures.predictions(table, x, ylabel, is_continuous, ax)


def _grid(estimate: float, lower: float, upper: float) -> Float[np.ndarray, " grid"]:
    """Return values across a profile interval. An end that is not finite is set by the size of the estimate."""
    span = 1 + 2 * abs(estimate)
    first = lower if np.isfinite(lower) else estimate - span
    last = upper if np.isfinite(upper) else estimate + span
    return np.linspace(first, last, _GRID_POINTS)


def _profile_on_grid(
    fit: Fit, names: list[str], level: float
) -> tuple[list[Float[np.ndarray, " grid"]], Float[np.ndarray, "..."]]:
    """Return a grid over each named parameter's interval, and how far the profile log-likelihood has dropped there."""
    _plottable(fit)
    state = fit._state
    for name in names:
        require_choice("parameter", name, state.names)
    fitted = state.fitted
    positions = [state.names.index(name) for name in names]
    limits = profile_interval(fitted, level)
    grids = [_grid(fitted.point[0, j], limits.lower[0, j], limits.upper[0, j]) for j in positions]
    start = np.tile(fitted.point, (_GRID_POINTS ** len(names), 1))
    start[:, positions] = np.stack(np.meshgrid(*grids), -1).reshape(-1, len(names))
    held = np.broadcast_to(np.isin(range(start.shape[1]), positions), start.shape)
    loglik = profile_loglik(fitted.problem, start, held)
    return grids, (fit.loglik - loglik).reshape((_GRID_POINTS,) * len(names))


def profile(fit: Fit, parameter: str, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """Return a plot of one parameter's profile log-likelihood, with the height that gives its interval.

    Args:
        fit: A fit.
        parameter: The parameter's name.
        ax: The axes to draw on; by default, those of a new figure.
        level: The level of the interval.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> zk.plot.profile(fit, "lam").get_xlabel()
        'lam'
    """
    cutoff = critical_value(level) ** 2 / 2
    wider_level = 1 - (1 - level) / 20
    (grid,), drop = _profile_on_grid(fit, [parameter], wider_level)
    return figures.profile(parameter, grid, drop, cutoff, level, ax)


def surface(fit: Fit, x: str, y: str, ax: "Axes | None" = None) -> "Axes":
    """Return a plot of two parameters' joint confidence regions, from the likelihood maximised over the others.

    Args:
        fit: A fit.
        x: The name of the parameter along the horizontal axis.
        y: That along the vertical axis.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> zk.plot.surface(fit, "lam", "pi_0").get_ylabel()
        'pi_0'
    """
    if x == y:
        raise InputError("a surface needs two different parameters")
    grids, drop = _profile_on_grid(fit, [x, y], 0.999)
    return figures.surface([x, y], grids, drop, fit.params[[x, y]].tolist(), ax)
