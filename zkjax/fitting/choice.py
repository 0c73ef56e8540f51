"""Choosing among models: information criteria, the stepwise choice of k, and the search for inflated counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.counts import label
from zkjax.distributions.base import Base
from zkjax.distributions.model import Model
from zkjax.engine.threads import in_parallel
from zkjax.errors import InputError, probability, whole_number
from zkjax.fitting.checking import Checking
from zkjax.fitting.dataset import Dataset
from zkjax.fitting.entry import dataset_of, fit_dataset
from zkjax.fitting.results import BatchFit, Fit
from zkjax.fitting.testing import require_comparable
from zkjax.inference import diagnostics
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypothesis import nested_test
from zkjax.inference.inflation import best_addition, search_step
from zkjax.inference.resampling import Resampling
from zkjax.report.text import Report

Fits = Mapping[str, Checking] | Sequence[Checking] | Checking

# The rules of thumb in Arora & Chaganty (2023), Tables 2 and 3; the AIC table leaves gaps between its bands.
_AIC_SUPPORT = {
    2: "substantial",
    4: "less",
    7: "considerably less",
    10: "very little",
    np.inf: "essentially none",
}
_BIC_EVIDENCE = {0: "", 2: "bare mention", 6: "positive", 10: "strong", np.inf: "very strong"}


def named(fits: Fits) -> dict[str, Checking]:
    listed = [fits] if isinstance(fits, Checking) else fits
    for fit in (values := list(listed.values() if isinstance(listed, Mapping) else listed)):
        require_comparable(values[0], fit)
    if not values:
        raise InputError("there are no fits to compare")
    if isinstance(listed, Mapping):
        return dict(listed)
    models = [repr(fit.model) for fit in values]
    return {
        model if models.count(model) == 1 else f"{i}: {model}": fit
        for i, (model, fit) in enumerate(zip(models, values))
    }


def _labelled(gaps: np.ndarray, bands: Mapping[float, str]) -> np.ndarray:
    return np.array([*bands.values(), ""], object)[np.searchsorted(list(bands), gaps)]


def compare(fits: Fits) -> pd.DataFrame:
    """Fits, or batches, of the same data, ranked by AIC.

    `aic_support` is the support for a model, and `bic_evidence` the evidence against it.
    """
    fits = named(fits)
    first, tests = next(iter(fits.values())), [fit.chi_square() for fit in fits.values()]

    def gather(values: Any) -> np.ndarray:
        return np.column_stack(
            [np.broadcast_to(np.asarray(v, object if isinstance(v, str) else None), len(first._fitted)) for v in values]
        )

    columns = {
        "status": gather(np.asarray(fit.status, str) for fit in fits.values()),
        "parameters": gather(len(fit._names) for fit in fits.values()),
    }
    columns["loglik"] = gather(fit.loglik for fit in fits.values())
    for name, verdict, bands in (
        ("aic", "aic_support", _AIC_SUPPORT),
        ("bic", "bic_evidence", _BIC_EVIDENCE),
    ):
        columns[name] = values = gather(getattr(fit, name) for fit in fits.values())
        columns[f"delta_{name}"] = gaps = values - np.fmin.reduce(values, 1, keepdims=True)
        columns[verdict] = _labelled(gaps, bands)
    columns["abe"] = gather(fit.abe() for fit in fits.values())
    for name, field in (("chi_square", "statistic"), ("df", "df"), ("pvalue", "pvalue")):
        columns[name] = gather(getattr(test, field) for test in tests)
    order = np.argsort(columns["aic"], 1, kind="stable")
    table = first._table(columns, pd.Index(list(fits), name="model"))
    return table.iloc[(order + len(fits) * np.arange(len(order))[:, None]).ravel()]


def usual_candidates(dataset: Dataset, points: list[int] | None) -> tuple[dict[str, Fit], int | None]:
    """Fits of the common models. Without `points`, it also returns the second point that it chose."""
    searched = None
    if points is None:
        point, gain = best_addition(fit_dataset(Model(inflate=[0]), dataset, warn=False)._fitted)
        searched = int(point[0]) if gain[0] > 0 else None
        points = [0] if searched is None else [0, searched]
    models = {"poisson_lindley": Model("poisson_lindley"), "poisson, modify 0": Model(modify=[0])}
    for base in ("poisson", "negbin", "cmp"):
        for own in ([], [0], points):
            models[f"{base}, inflate {','.join(map(str, own))}" if own else base] = Model(base, inflate=own)

    def prepared(model: Model) -> Fit:
        fit = fit_dataset(model, dataset, warn=False)
        fit._frequencies()  # compiled here, on all cores
        return fit

    return dict(zip(models, in_parallel(prepared, list(models.values())))), searched


def common_frequencies(fits: Mapping[str, Checking], b: int = 0) -> tuple[list[str], list[diagnostics.Frequencies]]:
    tables = [fit._frequencies()[b] for fit in fits.values()]
    if any(not np.array_equal(table.lower, tables[0].lower) for table in tables):
        raise InputError(
            "these fits have different cells, because their supports or points differ on widely spread counts"
        )
    return [label(*cell) for cell in zip(tables[0].lower, tables[0].upper)], tables


def standardised_differences(fits: Fits) -> pd.DataFrame:
    """Observed less expected frequencies, over the largest such gap among all the fits (Xavier et al.)."""
    fits = named(fits)
    first = next(iter(fits.values()))
    cells = [common_frequencies(fits, b) for b in range(len(first._fitted))]
    gaps = np.concatenate([diagnostics.standardised_differences(tables) for _, tables in cells], 1)
    return first._stacked([pd.Index(labels, name="count") for labels, _ in cells], dict(zip(fits, gaps)))


@dataclass(frozen=True, repr=False)
class Selection:
    """The chosen `fit`, and a table of the `steps` that led to it."""

    fit: Fit
    steps: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def points(self) -> list[int]:
        return list(self.fit.model.points)

    @property
    def k(self) -> int | None:
        """The largest inflated count."""
        return max(self.points, default=None)

    def _report(self) -> Report:
        return Report.of(f"Inflated counts: {self.points or 'none'}", self.steps, self.notes, index=False)

    def __repr__(self) -> str:
        return self._report()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def _starts(data: Any, base: str | Base | Model, options: dict[str, Any]) -> list[tuple[Model, Dataset]]:
    if isinstance(data, Checking):
        if options:
            raise InputError(f"a fit brings its own data, so it takes no {', '.join(options)}")
        starts = [(fit.model, fit._dataset) for fit in (data if isinstance(data, BatchFit) else [data])]
    else:
        starts = [(base if isinstance(base, Model) else Model(base), dataset_of(data, False, **options))]
    if starts[0][0].modify or set(starts[0][1].designs) - {"base", "dispersion"}:
        raise InputError("the search adds constant masses by inflate, so it takes neither modify nor inflation=")
    return starts


def _with_points(model: Model, points: Any) -> Model:
    return Model(model.base, inflate=points, support=model.support)


def _refit(model: Model, dataset: Dataset, single: bool) -> Fit:
    """A member of a batch reports its trouble by its status alone."""
    return fit_dataset(model, dataset) if single else Fit(model, dataset, Fitted.of(dataset.problem(model)))


def _step(point: Any, found: Any, level: float) -> dict[str, Any]:
    statistic, pvalue = found.statistic.item(), found.pvalue.item()
    return {
        "point": point,
        "statistic": statistic,
        "pvalue": pvalue,
        "added": pvalue <= level,
        "failed_resamples": found.failed_resamples.item(),
    }


def _selection(fit: Fit, steps: list[dict[str, Any]], *notes: str) -> Selection:
    table = pd.DataFrame(steps, columns=["point", "statistic", "pvalue", "added", "failed_resamples"])
    return Selection(fit, table.astype({"point": "Int64"}), notes)


def _search(model: Model, dataset: Dataset, level: float, plan: Resampling, most: int, single: bool) -> Selection:
    fit = _refit(model, dataset, single)
    steps: list[dict[str, Any]] = []
    while fit.ok and len(fit.model.points) < most:
        found = search_step(fit._fitted, plan)
        steps.append(_step(found.point.item(), found, level))
        if not steps[-1]["added"]:
            break
        fit = _refit(_with_points(model, [*fit.model.points, int(found.point.item())]), dataset, single)
    return _selection(fit, steps)


def find_inflation(
    data: Any,
    base: str | Base | Model = "poisson",
    level: float = 0.05,
    seed: int = 0,
    *,
    resamples: int = 499,
    max_points: int = 6,
    **options: Any,
) -> Any:
    """Add inflated counts one at a time, while the best addition beats the same search on resamples.

    `data` and `options` are those of `fit`. `data` may also be a `Fit` to start from, or a `BatchFit`, which
    gives a list. The result has `points`, `fit` and `steps`.
    """
    plan, level = Resampling(resamples, seed), probability("level", level)
    if level * (plan.resamples + 1) < 1:
        raise InputError(f"{resamples} resamples cannot give a p-value as small as the level {level}")
    most, single = whole_number("max_points", max_points, 1, limits.POINTS), not isinstance(data, BatchFit)
    results = [_search(model, dataset, level, plan, most, single) for model, dataset in _starts(data, base, options)]
    return results[0] if single else results


def _stepwise(model: Model, dataset: Dataset, level: float, most: int, single: bool) -> Selection:
    first = int(model._body.lower)
    fit, steps = _refit(_with_points(model, [first]), dataset, single), []
    for k in range(first + 1, int(min(most, model._body.upper)) + 1):
        larger = _refit(_with_points(model, range(first, k + 1)), dataset, single=False)
        steps.append(_step(k, nested_test("lr", fit._fitted, larger._fitted, "asymptotic", Resampling()), level))
        if not (larger.ok and steps[-1]["added"]):
            steps[-1]["added"] = False
            break
        fit = larger
    return _selection(fit, steps, f"The mass at {first} is assumed, not tested.")


def choose_k(
    data: Any, base: str | Base | Model = "poisson", level: float = 0.05, *, max_k: int = 20, **options: Any
) -> Any:
    """Saboori & Doostparast's (2023) choice of k: inflate 0 to k, and raise k while the next mass is significant.

    Each step uses the half-and-half chi-square law, as they do. Arguments and result are as for `find_inflation`.
    """
    level, most = probability("level", level), whole_number("max_k", max_k, 1, limits.POINTS - 1)
    results = [
        _stepwise(model, dataset, level, most, not isinstance(data, BatchFit))
        for model, dataset in _starts(data, base, options)
    ]
    return results if isinstance(data, BatchFit) else results[0]
