"""The kernel of a replicate: it draws the data, fits each model, and returns only the columns of a block."""

from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import Rows
from zkjax.inference.bias import cox_snell_bias
from zkjax.inference.covariance import RESAMPLING_METHODS
from zkjax.inference.covariance_kernels import variance_kernel
from zkjax.inference.fitted import information_criterion
from zkjax.inference.intervals import parameter_ranges, quantiles, wald
from zkjax.inference.resampling import is_parametric
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.drawing.device import Counter
from zkjax.likelihood.structure import Structure
from zkjax.runtime.lanes import in_rising_order
from zkjax.solvers.moments import solve_moments
from zkjax.solvers.status import is_ok
from zkjax.studies.blocks import Key
from zkjax.studies.columns import Methods, model_columns
from zkjax.studies.device.bootstrap import WIDER_BY, Refits, fitted_chain, observed_chain, refits
from zkjax.studies.device.data import DataLaw, draw_replicate
from zkjax.studies.device.fits import estimates_of, first_search
from zkjax.studies.hypotheses import least_of


class PlannedFit(NamedTuple):
    """One of a study's models."""

    name: str
    parameters: tuple[str, ...]
    structure: Structure
    method: str
    resampled_cells: int
    """The first cells, which hold nearly every table that is drawn from the model's fits; 0 if none is drawn."""


class Analysis(NamedTuple):
    """All of a study that decides the code of a replicate's kernel, beside the shapes of its data."""

    truth: Structure
    fits: tuple[PlannedFit, ...]
    methods: Methods
    criteria: tuple[str, ...]
    resamples: int


class Replicate(NamedTuple):
    """What comes back of a replicate."""

    columns: OrderedDict[Key, Array]
    is_settled: Bool[Array, ""]
    """If not, the columns mean nothing, and the replicate must be done again from the host."""


class _InKernel:
    """The `Inference` of one model in one replicate."""

    def __init__(
        self,
        fit: PlannedFit,
        rows: Rows[Array],
        points: Float[Array, " points"],
        counter: Counter[Array],
        analysis: Analysis,
    ) -> None:
        """Fit the model."""
        self._fit = fit
        self._rows = rows
        self._points = points
        self._counter = counter
        self._resamples = analysis.resamples
        self._n = rows.weight.sum()
        self._solution, self.is_settled = first_search(fit.structure, fit.method, rows, points, bool(analysis.criteria))
        self._ok = is_ok(self._solution.status)
        self._params = estimates_of(self._solution)
        self._bootstraps: dict[bool, Float[Array, "resamples parameters"]] = {}
        self._ordered: dict[bool, Float[Array, "parameters resamples"]] = {}

    def _refits(self, parametric: bool) -> Refits:
        """Return the fits to the resamples of one kind."""
        structure = self._fit.structure
        if parametric:
            cells = self._fit.resampled_cells
            chain = fitted_chain(structure, self._points, self._params, self._n, WIDER_BY * cells)
        else:
            cells = self._rows.length
            chain = observed_chain(self._rows, self._n)
        return refits(structure, self._points, chain, cells, self._counter, self._resamples, self._ok)

    def _bootstrap(self, method: str) -> Float[Array, "resamples parameters"]:
        """Return the estimates from each of the resamples that a method rests on, which are fitted once."""
        parametric = is_parametric(method)
        if parametric not in self._bootstraps:
            self._bootstraps[parametric], is_settled = self._refits(parametric)
            self.is_settled &= is_settled
        return self._bootstraps[parametric]

    def status(self) -> Int[Array, ""]:
        """Return how the fit ended."""
        return self._solution.status

    def estimates(self, estimator: str) -> Vector:
        """Return the estimates by one of a study's estimators, other than "conditional"."""
        dataset = (self._fit.structure, self._rows, self._points)
        if estimator == "ml":
            return self._params
        if estimator == "moments":
            return estimates_of(solve_moments(*dataset))
        if estimator == "cox_snell":
            bias = cox_snell_bias(*dataset, self._params, None)
            return jnp.where(self._solution.on_boundary.any(), jnp.nan, self._params - bias)
        return 2 * self._params - jnp.nanmean(self._bootstrap(estimator), 0)

    def errors(self, method: str) -> Vector:
        """Return the standard errors by one method, other than the jackknife."""
        held = self._solution.on_boundary
        if method in RESAMPLING_METHODS:
            variances = jnp.nanvar(self._bootstrap(method), 0, ddof=1)
        else:
            variances = variance_kernel(self._fit.structure, method, self._rows, self._points, self._params, held, None)
        return jnp.where(self._ok & ~held, jnp.sqrt(jnp.maximum(variances, 0)), jnp.nan)

    def limits(self, method: str, level: float, errors: Vector | None) -> tuple[Vector, Vector]:
        """Return the limits of "wald_link", which gets `errors`, or of a percentile interval."""
        if errors is not None:
            lower, upper, _ = wald(self._params, errors, level, *parameter_ranges(self._fit.structure))
            return lower, upper
        estimates = self._bootstrap(method)
        parametric = is_parametric(method)
        if parametric not in self._ordered:
            self._ordered[parametric] = in_rising_order(estimates.T)
        ordered = self._ordered[parametric]
        valid = jnp.full(len(ordered), len(estimates) - _failures(estimates))
        return quantiles(ordered, valid, (1 - level) / 2), quantiles(ordered, valid, (1 + level) / 2)

    def failed_resamples(self) -> Float[Array, ""] | None:
        """Return how many refits have failed so far, or None if there has been none."""
        if not self._bootstraps:
            return None
        return jnp.where(self._ok, sum(map(_failures, self._bootstraps.values())), jnp.nan).astype(float)

    def criterion(self, name: str) -> Float[Array, ""]:
        """Return the "aic" or the "bic"."""
        loglik = jnp.where(self._ok, self._solution.loglik, jnp.nan)
        return information_criterion(name, loglik, self._fit.structure.size, self._n)


def _failures(estimates: Float[Array, "resamples parameters"]) -> Int[Array, ""]:
    """Return how many resamples have no estimate."""
    return jnp.isnan(estimates[:, 0]).sum()


def run_replicate(
    analysis: Analysis, law: DataLaw[Array], points: tuple[Float[Array, " _points"], ...], counter: Counter[Array]
) -> Replicate:
    """Return one replicate's results, given the points of each model."""
    rows_by_model, is_settled = draw_replicate(analysis.truth, len(analysis.fits), law, counter)
    columns = OrderedDict[Key, Array]()
    inferences = []
    for fit, rows, its_points in zip(analysis.fits, rows_by_model, points):
        inference = _InKernel(fit, rows, its_points, counter, analysis)
        columns.update(model_columns(analysis.methods, fit.name, fit.parameters, inference))
        is_settled &= inference.is_settled
        inferences.append(inference)
    for name in analysis.criteria:
        columns["picked", name] = least_of(jnp.stack([inference.criterion(name) for inference in inferences]))
    return Replicate(columns, is_settled)
