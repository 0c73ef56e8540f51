"""Fits of the same data side by side: by information criteria, and by their expected frequencies."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.errors import InputError
from zkjax.fitting.entry import fit_dataset
from zkjax.fitting.hypotheses import require_comparable
from zkjax.fitting.joint.base import JointFitBase
from zkjax.fitting.results.diagnostics import cell_labels, frequency_tables
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.inference import diagnostics
from zkjax.inference.diagnostics import Frequencies
from zkjax.inference.hypotheses.inflation import best_addition

Fits = Mapping[str, Fit | BatchFit] | Sequence[Fit | BatchFit] | Fit | BatchFit
"""One fit, a list of fits, or a dict of fits by name; or the same of batches."""

# The rules of thumb in Arora & Chaganty (2023), Tables 2 and 3, by the upper end of each band. Their AIC table
# leaves gaps between its bands, which are "less" and "very little" here.
_AIC_SUPPORT = {2: "substantial", 4: "less", 7: "considerably less", 10: "very little", np.inf: "essentially none"}
_BIC_EVIDENCE = {0: "", 2: "bare mention", 6: "positive", 10: "strong", np.inf: "very strong"}


def by_name(fits: Fits) -> dict[str, Fit | BatchFit]:
    """Return comparable fits by name. Those of a list are named by their models, and numbered where two share one."""
    if isinstance(fits, Fit | BatchFit | JointFitBase):
        fits = [fits]
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise InputError("there are no fits to compare")
    for fit in listed:
        require_comparable(listed[0], fit)
    if isinstance(fits, Mapping):
        return dict(fits)
    models = [repr(fit.model) for fit in listed]
    names = [model if models.count(model) == 1 else f"{i}: {model}" for i, model in enumerate(models)]
    return dict(zip(names, listed))


def _band_labels(gaps: Float[np.ndarray, "*shape"], bands: Mapping[float, str]) -> Shaped[np.ndarray, "*shape"]:
    """Return the label of the band that holds each gap, and "" for a missing one."""
    return np.array([*bands.values(), ""], object)[np.searchsorted(list(bands), gaps)]


def _above_least(criterion: Float[np.ndarray, "datasets models"]) -> Float[np.ndarray, "datasets models"]:
    """Return each model's criterion less the smallest for its dataset, among the fits that did not fail."""
    return criterion - np.fmin.reduce(criterion, 1, keepdims=True)


def compare(fits: Fits) -> pd.DataFrame:
    """Return a table of fits to the same data, ranked by AIC.

    Args:
        fits: A list or dict of fits, or of batches.

    Returns:
        A row for each model, with its `status`, number of `parameters` and `loglik`; its `aic` and `bic`, each with
        its gap to the best model; `aic_support` for the model and `bic_evidence` against it, in the words of
        Arora & Chaganty (2023); and its `abe`, and Pearson's `chi_square` with `df` and `pvalue`.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> zk.compare({"Poisson": poisson, "ZIP": inflated})[["aic", "delta_aic", "aic_support"]].round(2)
                    aic  delta_aic        aic_support
        model
        ZIP      450.89       0.00        substantial
        Poisson  456.32       5.44  considerably less
    """
    named = by_name(fits)
    state = next(iter(named.values()))._state
    datasets = len(state.fitted)

    def by_model(values: Iterable[float | np.ndarray | None]) -> Shaped[np.ndarray, "datasets models"]:
        return np.column_stack([np.broadcast_to(np.asarray(value), datasets) for value in values])

    listed = list(named.values())
    aic = by_model(fit.aic for fit in listed)
    bic = by_model(fit.bic for fit in listed)
    # Pearson's test needs independent rows.
    tests = [None if fit._state.dataset.grouping else fit.chi_square() for fit in listed]
    columns = {
        "status": by_model(np.asarray(fit.status, str) for fit in listed),
        "parameters": by_model(len(fit._state.names) for fit in listed),
        "loglik": by_model(fit.loglik for fit in listed),
        "aic": aic,
        "delta_aic": _above_least(aic),
        "aic_support": _band_labels(_above_least(aic), _AIC_SUPPORT),
        "bic": bic,
        "delta_bic": _above_least(bic),
        "bic_evidence": _band_labels(_above_least(bic), _BIC_EVIDENCE),
        "abe": by_model(fit.abe() if test else np.nan for fit, test in zip(listed, tests)),
        "chi_square": by_model(test.statistic if test else np.nan for test in tests),
        "df": by_model(test.df if test else np.nan for test in tests),
        "pvalue": by_model(test.pvalue if test else np.nan for test in tests),
    }
    table = state.table(columns, pd.Index(list(named), name="model"))
    rank_order = np.argsort(aic, 1, kind="stable")
    first_rows = len(listed) * np.arange(datasets)
    return table.iloc[(first_rows[:, None] + rank_order).ravel()]


def usual_candidates(dataset: Dataset, points: list[int] | None) -> tuple[dict[str, Fit], int | None]:
    """Return fits of the common models by name, and the second point if it was chosen here because `points` is None."""
    chosen = None
    if points is None:
        zero_inflated = fit_dataset(Model(inflate=[0]), dataset, warn=False)
        point, gain = best_addition(zero_inflated._state.fitted)
        chosen = int(point[0]) if gain[0] > 0 else None
        points = [0] if chosen is None else [0, chosen]
    models = {"poisson_lindley": Model("poisson_lindley"), "poisson, modify 0": Model(modify=[0])}
    for base in ("poisson", "negbin", "cmp"):
        for inflate in ([], [0], points):
            name = f"{base}, inflate {','.join(map(str, inflate))}" if inflate else base
            models[name] = Model(base, inflate=inflate)
    return {name: fit_dataset(model, dataset, warn=False) for name, model in models.items()}, chosen


def common_frequencies(
    fits: Mapping[str, Fit | BatchFit], position: int = 0, last: int | None = None
) -> list[Frequencies]:
    """Return each fit's frequencies for one dataset, or raise `InputError` unless they have the same cells."""
    tables = [frequency_tables(fit._state, last=last)[position] for fit in fits.values()]
    if any(not np.array_equal(table.lower, tables[0].lower) for table in tables):
        raise InputError(
            "these fits have different cells, because their supports or points differ on widely spread counts"
        )
    return tables


def standardised_differences(fits: Fits) -> pd.DataFrame:
    """Return observed less expected frequencies, over the largest such gap among all the fits (Xavier et al.).

    Args:
        fits: A fit, or a list or dict of fits to the same data; or the same of batches.

    Returns:
        A row for each cell and a column for each fit, with values from -1 to 1.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> zk.standardised_differences({"Poisson": poisson, "ZIP": inflated}).loc[["1", "2"]].round(2)
               Poisson   ZIP
        count
        1        -1.00 -0.05
        2         0.15  0.06
    """
    named = by_name(fits)
    state = next(iter(named.values()))._state
    by_dataset = [common_frequencies(named, position) for position in range(len(state.fitted))]
    gaps = np.concatenate([diagnostics.standardised_differences(tables) for tables in by_dataset], 1)
    return state.stacked([cell_labels(tables[0]) for tables in by_dataset], dict(zip(named, gaps)))
