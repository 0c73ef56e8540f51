"""The likelihood-ratio test of nested fits of which the larger has random effects.

A variance of 0 lies on the boundary. If the null drops one effect, with its k correlations, the statistic has the law
half chi-square(k), half chi-square(k + 1) (Self & Liang 1987; Stram & Lee 1994), and each further restriction inside
the ranges adds a degree of freedom. With more on the boundary, the same halves bound the law's tail from above.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.data.rows import Rows, expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted, Purpose
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.nesting import NotNested, nest
from zkjax.inference.hypotheses.outcome import NULL_LAWS, TIE, Outcome, ProgressBar
from zkjax.inference.hypotheses.same_data import same_values
from zkjax.inference.resampling import Resampling, batch_sizes
from zkjax.likelihood.drawing.host import draw_like, recorded_in_bins
from zkjax.likelihood.problem import Problem

_LEVEL = 0.05
_HALVES = np.full((1, 2), 0.5)
# Resamples stop once this many have reached the statistic (Besag & Clifford 1991).
_ENOUGH_REACHING = 30
_RESAMPLES_AT_ONCE = 64
# A default quadrature may leave the larger model's log-likelihood this far below the smaller one's.
_ROUNDING = 4e-3


class Restrictions(NamedTuple):
    """What a null model lacks of the full one."""

    df: int
    on_boundary: int
    """How many variances, masses and dispersions it puts at 0."""
    one_sided: int
    """The same, with the correlations among the effects that it drops."""
    is_regular: bool
    """False if it removes a part that has covariates."""


def _subjects(problem: Problem) -> list[float | None]:
    """Return what each effect acts on: None for the base, and otherwise the point of its mass."""
    structure = problem.structure
    point_of = dict(zip(structure.mass_parts, problem.points[0].tolist()))
    return [point_of.get(part) for part in structure.effects.parts]


def _kept_effects(null: Problem, full: Problem) -> list[int]:
    """Return the position among the full model's effects of each of the null's, or raise `NotNested`."""
    if null.structure.random is None:
        return []
    if full.structure.random is None:
        raise NotNested("it has random effects, and the second has none")
    if not same_values(null.rows.group, full.rows.group):
        raise NotNested("their groups differ")
    if null.structure.effects.nodes != full.structure.effects.nodes:
        raise InputError("the fits have different quadratures, so their log-likelihoods cannot be compared")
    columns, full_columns = np.asarray(null.rows.effect_columns), np.asarray(full.rows.effect_columns)
    kept = []
    for j, subject in enumerate(_subjects(null)):
        alike = [k for k, other in enumerate(_subjects(full)) if other == subject]
        matches = [k for k in alike if same_values(columns[:, j], full_columns[:, k])]
        if not matches:
            raise NotNested(
                "it has a random effect that the second lacks. For equal variances, use the larger fit's test, "
                "as in fit.test('sd:site:a = sd:site:b', method='lr')"
            )
        kept.append(matches[0])
    if any(
        tuple(sorted((kept[j], kept[k]))) not in full.structure.effects.pairs for j, k in null.structure.effects.pairs
    ):
        raise NotNested("it has a correlation that the second lacks")
    return kept


def restrictions_of(null: Fitted, full: Problem) -> Restrictions:
    """Return what the null lacks, or raise `NotNested`."""
    kept = _kept_effects(null.problem, full)
    size = null.problem.structure.fixed.size
    solution = null.solution._replace(params=null.point[:, :size], on_boundary=null.on_boundary[:, :size])
    of_fixed = nest(Fitted(null.problem.without_effects(), solution), full.without_effects(), may_be_equal=True)
    effects = full.structure.effects
    df = of_fixed.df + effects.size - (null.problem.structure.size - size)
    if not df:
        raise NotNested("the second has no further parameter")
    dropped = sorted(set(range(effects.dimension)) - set(kept))
    on_boundary = len(of_fixed.one_sided) + len(dropped)
    among_dropped = set(combinations(dropped, 2)) & set(effects.pairs)
    return Restrictions(df, on_boundary, on_boundary + len(among_dropped), of_fixed.regular)


def _statistics(null: Fitted, full: Fitted) -> Float[np.ndarray, " datasets"]:
    """Return twice the gain in the log-likelihood, with a tie as exactly 0."""
    statistic = 2 * (full.loglik - null.loglik)
    return np.where(statistic <= TIE, 0, statistic)


def _resampled(null: Fitted, full: Problem, size: int, generator: np.random.Generator) -> Float[np.ndarray, " size"]:
    """Return the statistics of so many datasets that are drawn from a single null fit."""
    source = null.problem
    if source.structure.is_table:
        source = source.with_rows(full.rows.without_covariates())
    drawn = draw_like(source, null.point_for_draws, size, generator)
    bins = None if full.bins is None else full.bins[0]
    rows = recorded_in_bins(expanded(full.rows)._replace(count=drawn.count, upper=None), bins)

    def refitted(problem: Problem, new_rows: Rows[np.ndarray]) -> Fitted:
        return Fitted.of(replace(problem.with_rows(new_rows), workload=16 * _RESAMPLES_AT_ONCE)).with_limits()

    return _statistics(refitted(source, rows.with_covariates_of(drawn)), refitted(full, rows))


def _bootstrap(
    null: Fitted, full: Problem, statistic: float, resampling: Resampling, stops_early: bool
) -> tuple[float, int]:
    """Return a single dataset's p-value by the parametric bootstrap, and the number of resamples that failed."""
    generator = null.generator(0, resampling.seed, Purpose.RESAMPLES)
    at_once = min(_RESAMPLES_AT_ONCE, batch_sizes(resampling.resamples, int(full.sizes[0]))[0])
    resampled = np.zeros(0)
    while len(resampled) < resampling.resamples:
        size = min(at_once, resampling.resamples - len(resampled))
        resampled = np.append(resampled, _resampled(null, full, size, generator))
        valid = resampled[~np.isnan(resampled)]
        (reaching,) = (valid >= statistic - TIE).nonzero()
        if stops_early and len(reaching) >= _ENOUGH_REACHING:
            return _ENOUGH_REACHING / (reaching[_ENOUGH_REACHING - 1] + 1), len(resampled) - len(valid)
    return (1 + len(reaching)) / (1 + len(valid)) if len(valid) else np.nan, len(resampled) - len(valid)


def _by_limiting_law(statistic: Float[np.ndarray, " datasets"], restrictions: Restrictions) -> Outcome:
    """Return the test by its limiting law, or by the bound on that."""
    df = restrictions.df
    if restrictions.on_boundary or not restrictions.is_regular:
        pvalue = chi_bar.p_value(statistic, df - 1, _HALVES)
        is_exact = restrictions.on_boundary == 1 and restrictions.is_regular
        law = chi_bar.name(df, 1) if is_exact else f"bound: {chi_bar.name(df, 1)}"
    else:
        pvalue = chi_bar.p_value(statistic, df, np.ones((1, 1)))
        law = chi_bar.name(df, 0)
    return Outcome(statistic, pvalue, df, np.full(len(statistic), law, object), np.zeros(len(statistic), int))


def mixed_test(test: str, null: Fitted, full: Fitted, law: str, resampling: Resampling, bar: ProgressBar) -> Outcome:
    """Return the likelihood-ratio test. "auto" resamples where there is no law, or a bound leaves 5% in doubt."""
    require_choice("null law", law, NULL_LAWS)
    if test != "lr":
        raise InputError(
            f"the {test} test of two fits needs the expected information, which random effects put out of reach: "
            "use lr_test, or for a Wald test fit.test"
        )
    restrictions = restrictions_of(null, full.problem)
    if law == "asymptotic" and not restrictions.is_regular:
        raise InputError("the null removes a part that has covariates, so there is no limiting law: use method='auto'")
    # A fit that is clearly below its own special case has missed its maximum.
    statistic = np.where(full.loglik < null.loglik - _ROUNDING, np.nan, _statistics(null, full))
    outcome = _by_limiting_law(statistic, restrictions)
    is_wanted = statistic > 0
    if law != "bootstrap" and restrictions.is_regular:
        lenient = chi_bar.p_value(statistic, restrictions.df - restrictions.one_sided, _HALVES)
        is_wanted &= (law == "auto") & (restrictions.on_boundary > 1) & (lenient <= _LEVEL) & (outcome.pvalue > _LEVEL)
    else:
        outcome.law[:] = "bootstrap"
    if not is_wanted.any():
        return outcome
    with bar(int(is_wanted.sum()) * resampling.resamples) as progress:
        for position in np.flatnonzero(is_wanted).tolist():
            single = null.take([position]), full.problem.take([position])
            result = _bootstrap(*single, statistic[position], resampling, stops_early=law == "auto")
            outcome.pvalue[position], outcome.failed_resamples[position] = result
            outcome.law[position] = "bootstrap"
            progress(resampling.resamples)
    return outcome
