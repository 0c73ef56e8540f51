"""Regressions with several maxima. The values come from multi-start searches with SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import ZINB, ZIP, ZKIP, hard_case, hard_frame, quiet_fit

import zkjax as zk
from bench.maxima.__main__ import cell_verdicts, parsed
from bench.maxima.datasets import Cell
from zkjax.solvers.rivals.ends import NONE, Ends
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import CONVERGED, MAX_STEPS, NO_FINITE_MLE

pytestmark = pytest.mark.xdist_group("hard_regressions")
ZICMP = zk.Model("cmp", inflate=[0])


@pytest.mark.parametrize(
    ("name", "model", "loglik"),
    [
        ("maxima_zip", ZIP, -43.5013),
        ("maxima_zinb_large", ZINB, -645.9720),
        ("maxima_zinb_weak", ZINB, -86.5056),
        ("maxima_zkip", ZKIP, -161.4518),
        ("finite_after_all", ZINB, -92.9058),
    ],
)
def test_the_highest_finite_maximum_is_found(name, model, loglik):
    fit = hard_case(name, model)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.slow
def test_a_step_that_gains_little_is_mentioned():
    fit = hard_case("step_small_gain", ZINB)
    assert fit.ok
    assert fit.loglik == pytest.approx(-87.7838, abs=1e-4)
    assert "at least -86.0386 at infinity, with a step in x1" in fit.message
    assert "-86.0386" in fit.summary()


def test_a_step_that_gains_much_is_the_answer():
    frame = hard_frame("step_large_gain")
    fit = hard_case("step_large_gain", ZIP)
    assert fit.status == "no_finite_mle"
    assert fit.loglik == pytest.approx(-160.1185, abs=1e-4)
    left_to_the_base = frame[frame.x1 >= frame.x1[frame.y > 0].min()]
    assert fit.loglik == pytest.approx(zk.fit(zk.Model(), left_to_the_base, formula="y ~ x1 + x2").loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("ends", "answer", "beyond"),
    [
        ([(CONVERGED, -9), (CONVERGED, -8)], 1, NONE),
        ([(NO_FINITE_MLE, -8.1), (CONVERGED, -10)], 1, 0),
        ([(CONVERGED, -10), (NO_FINITE_MLE, -8)], 1, 1),
        ([(CONVERGED, -10), (NO_FINITE_MLE, -8), (CONVERGED, -9.5)], 2, 1),
        ([(MAX_STEPS, -7.9999), (NO_FINITE_MLE, -8)], 1, 1),
        ([(NO_FINITE_MLE, -8), (MAX_STEPS, -7)], 1, 1),
    ],
)
def test_the_rule(ends, answer, beyond):
    status, loglik = np.array(ends).T
    unused = np.zeros(len(ends))
    solution = Solution(unused, unused, loglik, status.astype(int), unused, unused)
    assert np.ravel(Ends(np.zeros(len(ends), int), solution).verdict(1)).tolist() == [answer, beyond]


def test_a_zero_far_out_in_the_base_does_not_pin_its_slope():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 3, 59), 40)
    y = np.append(rng.poisson(np.exp(0.2 + 0.35 * x[:-1])), 0)

    def loss(params):
        mass = special.expit(params[2])
        return -np.log(mass * (y == 0) + (1 - mass) * stats.poisson.pmf(y, np.exp(params[0] + params[1] * x))).sum()

    ends = [optimize.minimize(loss, start).fun for start in ([0.8, -0.03, -12], [0, 0.4, -3])]
    assert ends[0] > ends[1] + 1
    assert zk.fit(ZIP, y, X=np.column_stack([np.ones(60), x])).loglik == pytest.approx(-ends[1], abs=1e-6)


def test_a_batch_has_the_answers_of_its_single_fits():
    frames = [hard_frame(name) for name in ("maxima_zip", "step_large_gain", "profile_narrow", "profile_unbounded")]
    designs = [np.column_stack([np.ones(len(frame)), frame.x1, frame.x2]) for frame in frames]
    batch = zk.fit_batch(ZIP, [frame.y for frame in frames], X=designs, inflation=[x[:, :2] for x in designs])
    for member, frame, x in zip(batch, frames, designs):
        single = quiet_fit(ZIP, frame.y.to_numpy(), X=x, inflation=x[:, :2])
        assert (member.status, member.message) == (single.status, single.message)
        np.testing.assert_allclose([*member.params, *member.se()], [*single.params, *single.se()], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zicmp_slow", "zicmp_runaway"])
def test_a_cmp_regression_ends_at_a_maximum(name):
    fit = hard_case(name, ZICMP, inflation=None)
    assert fit.ok
    assert fit.predict().notna().all()
    assert np.isfinite(fit.residuals()).all()


def test_a_cmp_names_a_count_past_its_limit():
    with pytest.warns(zk.FitWarning, match="the count 1,000,000,000 .* limit of 1,000,000"):
        assert zk.fit(zk.Model("cmp"), [1, 2, 0, 3, 1, 10**9]).status == "invalid"


@pytest.mark.slow
@pytest.mark.parametrize("cell", [Cell("zip", 2), Cell("zinb", 1), Cell("zkip", 1)], ids=lambda cell: cell.name)
def test_an_independent_search_overturns_no_answer(cell):
    assert not any(cell_verdicts(cell, parsed(["--size", "40"])))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [2, 8])
def test_a_cmp_regression_starts_well_under_unequal_exposures(spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    exposure = np.exp(np.linspace(6 - spread, 6, 60))
    y = rng.poisson(exposure * np.exp(0.2 * x))
    counts = np.arange(3000)[:, None]

    def loss(params):
        log_lam = params[0] + params[1] * x + np.log(exposure)
        terms = counts * log_lam - params[2] * special.gammaln(counts + 1)
        return -(terms[y, np.arange(60)] - special.logsumexp(terms, 0)).sum()

    expected = optimize.minimize(loss, [0, 0.2, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    fit = zk.fit(zk.Model("cmp"), {"y": y, "x": x}, formula="y ~ x", exposure=exposure)
    np.testing.assert_allclose(fit.params, expected.x, atol=1e-5)
