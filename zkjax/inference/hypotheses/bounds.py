"""Upper bounds on the p-value, for a test whose statistic has no single limiting law.

Suppose that the null fit has m nuisance parameters at 0. In the normal limit, let u be their standardised score, and w
the tested parameters' score with the part that u explains taken out. Then w is standard normal and independent of u.
Given that those m are at 0, |u|^2 is chi-square(m) if their true values are 0, and smaller otherwise. Two bounds
follow, which hold for all true values:

- Let the full model take them below 0. Its ratio is then |u|^2 plus the usual one, so the law gains m degrees of
  freedom.
- Leave out what the full model loses by raising them against their score. The ratio is then at most |w + C u|^2, where
  |C u|^2 <= |u|^2 r^2 / (1 - r^2), and r is the canonical correlation of the tested estimates with theirs. For a small
  r this is almost the usual law.

A part with covariates that vanishes under the null lies inside the model that gives each of its groups a value of its
own, to which the same bounds apply. With many groups, `_by_cells` is the lower one. `near_null` explains these words.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.near_null import Groups, covariance_near, edge_rows, groups_of, vanishing_parts
from zkjax.inference.hypotheses.nesting import Nesting, nest, only_loses_rows, runaway_terms
from zkjax.likelihood.problem import Problem

_SERIES_TERMS = 48

_ByDataset = Float[np.ndarray, " datasets"]
_Counts = Int[np.ndarray, " datasets"]
_Covariance = Float[np.ndarray, "datasets parameters parameters"]


class Bound(NamedTuple):
    """A valid p-value for each dataset, and how much it may give away."""

    pvalue: _ByDataset
    law: Shaped[np.ndarray, " datasets"]
    optimistic: _ByDataset
    """The p-value if nuisance parameters on their boundary did no harm, and unknown weights were the most lenient."""


class _Candidate(NamedTuple):
    """The p-values and names of one of the laws that lie above the statistic's."""

    pvalue: _ByDataset
    law: list[str]


def bound_on(statistic: _ByDataset, null: Fitted, full: Problem) -> Bound:
    """Return the least of the bounds that hold for each dataset."""
    nesting = nest(null, full)
    runaway = runaway_terms(null) & ~only_loses_rows(null, full)[:, None]
    at_edge = np.sum(null.on_boundary | runaway, axis=1)
    vanishing = vanishing_parts(full, nesting)
    groups = {part: groups_of(full, part) for part in vanishing}
    spare_groups = np.zeros(len(null), int)
    for part, vanishes in vanishing.items():
        columns = groups[part].rows.shape[1]
        spare_groups += vanishes * np.maximum(groups[part].number - columns, 0)

    # The normal limit describes a vanishing part only if it has no more groups than columns.
    covariance = _covariance_where((statistic > 0) & (spare_groups == 0), null, full)
    one_sided_rows = _one_sided_rows(nesting, groups)
    one_sided = one_sided_rows.shape[1]
    weights = _weights(one_sided_rows @ covariance @ one_sided_rows.transpose(0, 2, 1))
    nuisance_rows = edge_rows(full, nesting, covariance)
    correlation = _squared_correlation(covariance, nesting.restrictions, nuisance_rows)
    candidates = [
        _by_more_freedom(statistic, nesting.df, at_edge + spare_groups, weights),
        _by_correlation(statistic, nesting.df, at_edge, correlation),
    ]
    if vanishing:
        candidates.append(_by_cells(statistic, full, vanishing))

    pvalues = np.array([candidate.pvalue for candidate in candidates])
    laws = np.array([candidate.law for candidate in candidates], object)
    least = np.nan_to_num(pvalues, nan=np.inf).argmin(0), np.arange(len(null))
    lenient_weights = np.where(np.isnan(weights), _extreme_weights(one_sided)[::-1], weights)
    optimistic = chi_bar.p_value(statistic, nesting.df - one_sided, lenient_weights)
    return Bound(pvalues[least], laws[least], optimistic)


def _covariance_where(wanted: Bool[np.ndarray, " datasets"], null: Fitted, full: Problem) -> _Covariance:
    """Return `covariance_near` for the `wanted` datasets, and NaN for the rest."""
    size = full.structure.size
    covariance = np.full((len(null), size, size), np.nan)
    chosen = np.flatnonzero(wanted)
    if len(chosen):
        problem = full.take(chosen)
        covariance[chosen] = covariance_near(problem, nest(null.take(chosen), problem))
    return covariance


def _one_sided_rows(nesting: Nesting, groups: dict[int, Groups]) -> Float[np.ndarray, "datasets one_sided parameters"]:
    """Return the restrictions that can fail in one direction only: single parameters at 0, and removed groups."""
    blocks = [nesting.restrictions[:, : len(nesting.one_sided)], *(groups[part].rows for part in nesting.removed)]
    return np.concatenate([np.broadcast_to(block, (len(nesting.params), *block.shape[1:])) for block in blocks], 1)


def _weights(covariance: Float[np.ndarray, "datasets size size"]) -> Float[np.ndarray, "datasets size+1"]:
    """Return the chi-bar-square weights of any number of one-sided restrictions; NaN where they are not known."""
    datasets, size, _ = covariance.shape
    if size <= 1:
        return np.full((datasets, size + 1), 0.5**size)
    if size > chi_bar.MOST_ONE_SIDED:
        return np.full((datasets, size + 1), np.nan)
    weights = chi_bar.weights(covariance)
    weights[np.isnan(weights).any(1)] = np.nan
    return weights


def _extreme_weights(one_sided: int) -> Float[np.ndarray, " components"]:
    """Return the weights with the heaviest tail. Those of even and of odd degrees each add up to 1/2."""
    weights = np.zeros(one_sided + 1)
    weights[-2:] = 1
    return weights / weights.sum()


def _by_more_freedom(
    statistic: _ByDataset, df: int, extra: _Counts, weights: Float[np.ndarray, "datasets components"]
) -> _Candidate:
    """Return the chi-bar-square law with `extra` degrees of freedom. Without any, known weights make it the limit."""
    one_sided = weights.shape[1] - 1
    is_known = ~np.isnan(weights).any(1)
    strict_weights = np.where(is_known[:, None], weights, _extreme_weights(one_sided))
    laws = []
    for added, has_weights in zip(extra, is_known):
        law = chi_bar.name(df + added, one_sided if has_weights else 1)
        laws.append(law if has_weights and not added else f"bound: {law}")
    return _Candidate(chi_bar.p_value(statistic, df + extra - one_sided, strict_weights), laws)


def _squared_correlation(
    covariance: _Covariance,
    tested: Float[np.ndarray, "datasets restrictions parameters"],
    nuisance: Float[np.ndarray, "datasets parameters parameters"],
) -> _ByDataset:
    """Return the sum of the squared canonical correlations of two sets of linear functions, which bounds the first."""
    is_unused = ~np.any(nuisance, axis=2)
    of_tested = tested @ covariance @ tested.transpose(0, 2, 1)
    of_nuisance = nuisance @ covariance @ nuisance.transpose(0, 2, 1)
    of_nuisance += is_unused[:, :, None] * np.eye(nuisance.shape[1])
    between = tested @ covariance @ nuisance.transpose(0, 2, 1)
    explained = between @ chi_bar.inverse(of_nuisance) @ between.transpose(0, 2, 1)
    return np.trace(chi_bar.inverse(of_tested) @ explained, axis1=1, axis2=2)


def _by_correlation(statistic: _ByDataset, df: int, at_edge: _Counts, squared_correlation: _ByDataset) -> _Candidate:
    """Return the noncentral chi-square(df) whose noncentrality is chi-square(m) r^2 / (1 - r^2); NaN if r is unknown.

    It is chi-square(df + 2 J), where J is negative binomial with the size m / 2 and the ratio r^2. The terms past the
    end of the series count in full.
    """
    from scipy.special import betainc, binom, chdtrc

    applies = (at_edge > 0) & (squared_correlation < 1)
    ratio = np.where(applies, np.maximum(squared_correlation, 0), np.nan)[:, None]
    size = at_edge[:, None] / 2
    j = np.arange(_SERIES_TERMS)
    probabilities = binom(j + size - 1, j) * (1 - ratio) ** size * ratio**j
    tails = chdtrc(df + 2 * j, statistic[:, None])
    past_the_end = betainc(_SERIES_TERMS, size, ratio)[:, 0]
    pvalue = (probabilities * tails).sum(1) + past_the_end
    return _Candidate(pvalue, [f"bound: noncentral chi-square({df})"] * len(statistic))


def _by_cells(statistic: _ByDataset, full: Problem, vanishing: dict[int, Bool[np.ndarray, " datasets"]]) -> _Candidate:
    """Return N times the tail of chi-square(2 + k), for k parameters outside the vanishing parts; NaN without those.

    An observation comes from a mass if its predictor plus a logistic noise is positive. For any noises, the n
    observations cut the space of q coefficients into at most N = sum over j <= q of C(n, j) cells, and in each cell
    the same observations come from the mass. So the likelihood ratio, maximised over the coefficients, has a mean of
    at most N at every n, and by Markov's inequality P(statistic >= c) <= N exp(-c / 2). The last factor is the tail of
    chi-square(2). That takes the other parameters as known; each adds a degree of freedom, as in Wilks's theorem.

    A dispersion is given the same bound. That rests on simulation, and not on this argument.
    """
    from scipy.special import chdtrc

    structure = full.structure
    parts = np.sum(list(vanishing.values()), axis=0)
    coefficients = np.sum([vanishes * structure.mask([part]).sum() for part, vanishes in vanishing.items()], axis=0)
    # Each observation has a hyperplane for every pair among the masses and the base.
    hyperplanes = np.ceil(full.sizes) * parts * (parts + 1) / 2
    cells = np.array([_cells(int(planes), int(dimension)) for planes, dimension in zip(hyperplanes, coefficients)])
    df = 2 + structure.size - coefficients
    # A tail that underflows must not be multiplied as 0.
    tail = np.maximum(chdtrc(df, statistic), np.finfo(float).tiny)
    laws = [f"bound: {factor:.2g} x chi-square({degrees})" for factor, degrees in zip(cells, df)]
    return _Candidate(np.where(parts > 0, cells * tail, np.nan), laws)


def _cells(hyperplanes: int, dimension: int) -> float:
    """Return the most cells into which so many hyperplanes cut a space; infinity if no float holds their number."""
    cells = sum(math.comb(hyperplanes, j) for j in range(dimension + 1))
    return float(cells) if cells.bit_length() < np.finfo(float).maxexp else math.inf
