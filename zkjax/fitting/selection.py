"""Choosing the inflated counts from the data: by a search, or stepwise from 0 upward."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import pandas as pd

from zkjax import limits
from zkjax.data.arguments import Column, Covariates, Matrix
from zkjax.data.dataset import BASE, DISPERSION, Dataset
from zkjax.data.formulas.scope import caller_scope
from zkjax.data.inputs.entry import dataset_of
from zkjax.data.inputs.tables import Data
from zkjax.distributions.base import Base
from zkjax.distributions.model import Model
from zkjax.errors import InputError, probability, whole_number
from zkjax.fitting.binding import problem_of, trials_of
from zkjax.fitting.entry import fit_dataset
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses.inflation import search_step
from zkjax.inference.hypotheses.nested import nested_test
from zkjax.inference.resampling import Resampling
from zkjax.report.text import Report


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `find_inflation` or `choose_k`.

    Attributes:
        fit: The fit of the chosen model. Its errors and tests do not allow for the choice.
        steps: A row for each `point` tried: its `statistic` and `pvalue`, whether it was `added`, and the number of
            `failed_resamples`.
        notes: What a reader of the steps must know.

    Examples:
        >>> import zkjax as zk
        >>> selection = zk.choose_k({0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> selection.fit.model
        Model('poisson', inflate=[0])
    """

    fit: Fit
    steps: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def points(self) -> list[int]:
        """The inflated counts of the chosen model.

        Examples:
            >>> import zkjax as zk
            >>> zk.choose_k({0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).points
            [0]
        """
        return list(self.fit.model.points)

    @property
    def k(self) -> int | None:
        """The largest inflated count, or None if there is none.

        Examples:
            >>> import zkjax as zk
            >>> zk.choose_k({0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).k
            0
        """
        return max(self.points, default=None)

    def _report(self) -> Report:
        """Return the selection as it is printed."""
        return Report.of(f"Inflated counts: {self.points or 'none'}", self.steps, self.notes, index=False)

    def __repr__(self) -> str:
        return self._report()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


class _Step(NamedTuple):
    """One row of `Selection.steps`."""

    point: float
    statistic: float
    pvalue: float
    added: bool
    failed_resamples: int


class _Start(NamedTuple):
    """The model and the data from which a selection starts."""

    model: Model
    dataset: Dataset
    in_batch: bool

    def fit(self, points: Iterable[int], quietly: bool = False) -> Fit:
        """Return the fit with these inflated counts. A quiet fit, or one in a batch, neither warns nor raises."""
        model = Model(self.model.base, inflate=points, support=self.model.support)
        if quietly or self.in_batch:
            return Fit(model, self.dataset, Fitted.of(problem_of(model, self.dataset)).with_limits())
        return fit_dataset(model, self.dataset)


class _DataArguments(TypedDict):
    """The arguments of `fit` that describe the data."""

    formula: str | None
    X: Matrix | None
    inflation: Covariates | None
    dispersion: Covariates | None
    weights: Column | None
    offset: Column | None
    exposure: Column | None
    upper: Column | None
    by: str | list[str] | None


def _starts(data: Data | Fit | BatchFit, base: str | Base | Model, arguments: _DataArguments) -> list[_Start]:
    """Return a start for the data or the fit, or for each fit of a batch."""
    if isinstance(data, Fit | BatchFit):
        if given := [name for name, value in arguments.items() if value is not None]:
            raise InputError(f"a fit brings its own data, so it takes no {', '.join(given)}")
        data._state.fitted.require_true_likelihood("the search for inflated counts")
        fits = list(data) if isinstance(data, BatchFit) else [data]
        starts = [_Start(fit.model, fit._state.dataset, in_batch=isinstance(data, BatchFit)) for fit in fits]
    else:
        model = base if isinstance(base, Model) else Model(base)
        dataset = dataset_of(data, **arguments, trials=trials_of(model), scope=caller_scope())
        if len(dataset.labels) > 1:
            raise InputError("by gives several datasets: fit them with fit_batch, and pass that batch as the data")
        starts = [_Start(model, dataset, in_batch=False)]
    if starts[0].dataset.grouping:
        raise InputError(
            "the search for inflated counts takes the rows to be independent, and random effects tie those of a group: "
            "test each candidate with fit.inflation_test"
        )
    if starts[0].model.modify or starts[0].dataset.designs.keys() - {BASE, DISPERSION}:
        raise InputError("the search adds constant masses by inflate, so it takes neither modify nor inflation=")
    return starts


def _selection(fit: Fit, steps: list[_Step], *notes: str) -> Selection:
    """Return the selection of a fit by these steps."""
    table = pd.DataFrame(steps, columns=list(_Step._fields))
    return Selection(fit, table.astype({"point": "Int64"}), notes)


def _search(start: _Start, level: float, resampling: Resampling, max_points: int) -> Selection:
    """Return the selection of `find_inflation` for one dataset."""
    fit = start.fit(start.model.points)
    steps = []
    while fit.ok and len(fit.model.points) < max_points:
        best = search_step(fit._state.fitted, resampling)
        pvalue = best.pvalue.item()
        step = _Step(best.point.item(), best.statistic.item(), pvalue, pvalue <= level, best.failed_resamples.item())
        steps.append(step)
        if not step.added:
            break
        fit = start.fit([*fit.model.points, int(step.point)])
    return _selection(fit, steps)


def find_inflation(
    data: Data | Fit | BatchFit,
    base: str | Base | Model = "poisson",
    level: float = 0.05,
    seed: int = 0,
    *,
    resamples: int = 499,
    max_points: int = 6,
    formula: str | None = None,
    X: Matrix | None = None,
    inflation: Covariates | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    upper: Column | None = None,
    by: str | list[str] | None = None,
) -> Selection | list[Selection]:
    """Return the inflated counts that a search finds, with p-values that allow for the search.

    Each step adds the count with the largest likelihood ratio, if that beats the same search on resamples of the fit.

    Args:
        data: Data as in `fit`; or a `Fit` or `BatchFit`, from whose model and data the search starts.
        base: The base, or a whole model to start from.
        level: The level at which a count is added.
        seed: The seed of the resamples.
        resamples: The number of resamples in each step.
        max_points: The most inflated counts that the model may end with.
        formula: As in `fit`.
        X: As in `fit`.
        inflation: Refused, because the masses that are added are constant.
        dispersion: As in `fit`.
        weights: As in `fit`.
        offset: As in `fit`.
        exposure: As in `fit`.
        upper: As in `fit`.
        by: As in `fit_batch`, for a frame that holds one group. For several, pass their `BatchFit` as `data`.

    Returns:
        The chosen `points` and `fit`, with the `steps` that led there; for a batch, a list of these.

    Examples:
        >>> import zkjax as zk
        >>> zk.find_inflation({0: 140, 1: 40, 2: 45, 3: 30, 4: 15, 5: 6}, resamples=99, max_points=1).points
        [0]
    """
    resampling = Resampling(resamples, seed)
    level = probability("level", level)
    if level * (resampling.resamples + 1) < 1:
        raise InputError(f"{resamples} resamples cannot give a p-value as small as the level {level}")
    max_points = whole_number("max_points", max_points, 1, limits.POINTS)
    arguments = _DataArguments(
        formula=formula,
        X=X,
        inflation=inflation,
        dispersion=dispersion,
        weights=weights,
        offset=offset,
        exposure=exposure,
        upper=upper,
        by=by,
    )
    selections = [_search(start, level, resampling, max_points) for start in _starts(data, base, arguments)]
    return selections if isinstance(data, BatchFit) else selections[0]


def _stepwise(start: _Start, level: float, max_k: int) -> Selection:
    """Return the selection of `choose_k` for one dataset."""
    support = start.model._truncated
    first = int(support.lower)
    fit = start.fit([first])
    steps = []
    last = min(max_k, support.upper, fit._state.fitted.problem.least_trials[0])
    for k in range(first + 1, int(last) + 1):
        larger = start.fit(range(first, k + 1), quietly=True)
        test = nested_test("lr", fit._state.fitted, larger._state.fitted, "asymptotic", Resampling())
        pvalue = test.pvalue.item()
        step = _Step(k, test.statistic.item(), pvalue, larger.ok and pvalue <= level, test.failed_resamples.item())
        steps.append(step)
        if not step.added:
            break
        fit = larger
    return _selection(fit, steps, f"The mass at {first} is assumed, not tested.")


def choose_k(
    data: Data | Fit | BatchFit,
    base: str | Base | Model = "poisson",
    level: float = 0.05,
    *,
    max_k: int = 20,
    formula: str | None = None,
    X: Matrix | None = None,
    inflation: Covariates | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    upper: Column | None = None,
    by: str | list[str] | None = None,
) -> Selection | list[Selection]:
    """Return Saboori & Doostparast's (2023) choice of k: the counts 0 to k are inflated.

    k rises while the next mass is significant. Each step is a likelihood-ratio test with the half-and-half
    chi-square law, as in the paper.

    Args:
        data: Data as in `fit`; or a `Fit` or `BatchFit`, whose base and data are used.
        base: The base, or a model whose base and support are used.
        level: The level at which a mass is added.
        max_k: The largest k to try.
        formula: As in `fit`.
        X: As in `fit`.
        inflation: Refused, because the masses that are added are constant.
        dispersion: As in `fit`.
        weights: As in `fit`.
        offset: As in `fit`.
        exposure: As in `fit`.
        upper: As in `fit`.
        by: As in `fit_batch`, for a frame that holds one group. For several, pass their `BatchFit` as `data`.

    Returns:
        The chosen `k`, `points` and `fit`, with the `steps` that led there; for a batch, a list of these.

    Examples:
        >>> import zkjax as zk
        >>> zk.choose_k(zk.datasets.load("sunburn")).k
        3
    """
    level = probability("level", level)
    max_k = whole_number("max_k", max_k, 1, limits.POINTS - 1)
    arguments = _DataArguments(
        formula=formula,
        X=X,
        inflation=inflation,
        dispersion=dispersion,
        weights=weights,
        offset=offset,
        exposure=exposure,
        upper=upper,
        by=by,
    )
    selections = [_stepwise(start, level, max_k) for start in _starts(data, base, arguments)]
    return selections if isinstance(data, BatchFit) else selections[0]
