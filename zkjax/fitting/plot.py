"""Plots of fits. Each takes `ax` to draw on, and returns its Matplotlib axes."""

from typing import Any

import numpy as np

from zkjax.errors import InputError, probability, require_choice
from zkjax.fitting.choice import Fits, common_frequencies, named, standardised_differences
from zkjax.fitting.results import Fit
from zkjax.inference.fitted import critical_value
from zkjax.inference.intervals import profile_interval, profile_loglik
from zkjax.report import figures

__all__ = ["differences", "frequencies", "profile", "qq", "residuals", "rootogram", "surface"]

_GRID = 41


def _sound(fits: Fits) -> dict[str, Any]:
    fits = named(fits)
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError("plots show single fits: pick one from the batch, as in batch[0]")
        if not fit.ok:
            raise InputError(f"{name} has the status {fit.status}, so there is nothing to plot")
    return fits


def frequencies(fits: Fits, ax: Any = None) -> Any:
    """Observed frequencies against those that one or more fits expect."""
    fits = _sound(fits)
    labels, tables = common_frequencies(fits)
    return figures.frequencies(labels, tables[0].observed, {name: t.expected for name, t in zip(fits, tables)}, ax)


def rootogram(fit: Fit, ax: Any = None) -> Any:
    """A hanging rootogram: a bar that ends below 0 is a count seen more often than the fit expects."""
    labels, (table,) = common_frequencies(_sound(fit))
    return figures.rootogram(labels, table.observed, table.expected, ax)


def differences(fits: Fits, ax: Any = None) -> Any:
    """The `standardised_differences` of one or more fits."""
    table = standardised_differences(_sound(fits))
    return figures.differences(list(table.index), {name: table[name].to_numpy() for name in table}, ax)


def residuals(fit: Fit, ax: Any = None, *, seed: int = 0) -> Any:
    """Quantile residuals against the fitted mean; without covariates, in a random order."""
    _sound(fit)
    values = fit.residuals(seed=seed).to_numpy()
    if not fit._dataset.designs:
        return figures.residuals(
            np.random.default_rng(seed).permutation(len(values)),
            np.sort(values),
            "observation, in random order",
            ax,
        )
    weight = fit._dataset.rows.weight[0]
    return figures.residuals(fit.predict().to_numpy().repeat(weight[weight > 0].astype(int)), values, "fitted mean", ax)


def qq(fit: Fit, ax: Any = None, *, level: float = 0.95, seed: int = 0) -> Any:
    """A normal Q-Q plot of the quantile residuals, with a pointwise band."""
    _sound(fit)
    return figures.qq(fit.residuals(seed=seed).to_numpy(), probability("level", level), ax)


def _profile_on_grid(fit: Fit, names: list[str], level: float) -> tuple[list[np.ndarray], np.ndarray]:
    _sound(fit)
    for name in names:
        require_choice("parameter", name, fit._names)
    fitted, where = fit._fitted, [fit._names.index(name) for name in names]
    lower, upper, _ = profile_interval(fitted, level)
    grids = []
    for j in where:
        # Where the likelihood never falls far enough, show a stretch as long as the estimate is large.
        span = 1 + 2 * abs(fitted.params[0, j])
        ends = [
            end if np.isfinite(end) else fitted.params[0, j] + side * span
            for end, side in ((lower[0, j], -1), (upper[0, j], 1))
        ]
        grids.append(np.linspace(ends[0], ends[1], _GRID))
    start = np.tile(fitted.params, (_GRID ** len(names), 1))
    start[:, where] = np.stack(np.meshgrid(*grids), -1).reshape(-1, len(names))
    held = np.broadcast_to(np.isin(range(start.shape[1]), where), start.shape)
    loglik, _ = profile_loglik(fitted, np.zeros(len(start), int), held, start)
    return grids, (fit.loglik - loglik).reshape((_GRID,) * len(names))


def profile(fit: Fit, parameter: str, ax: Any = None, *, level: float = 0.95) -> Any:
    """The profile log-likelihood of one parameter, with the height that gives its interval."""
    cutoff = critical_value(level) ** 2 / 2
    (grid,), drop = _profile_on_grid(fit, [parameter], 1 - (1 - level) / 20)
    return figures.profile(parameter, grid, drop, cutoff, level, ax)


def surface(fit: Fit, x: str, y: str, ax: Any = None) -> Any:
    """Joint confidence regions of two parameters, from the likelihood maximised over the others."""
    if x == y:
        raise InputError("a surface needs two different parameters")
    grids, drop = _profile_on_grid(fit, [x, y], 0.999)
    return figures.surface([x, y], grids, drop, fit.params[[x, y]].tolist(), ax)
