"""Profile intervals where the likelihood has several maxima, no end, or a wall."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import ZIP, hard_case, hard_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("hard_regressions")
CRITICAL = stats.chi2.ppf(0.95, 1)


def profile_by_scipy(name, position, value):
    """Return the highest log-likelihood of a ZIP with one parameter held, from flat and steep starts."""
    frame = hard_frame(name)

    def loss(others):
        params = np.insert(others, position, value)
        log_odds = params[3] + params[4] * frame.x1.to_numpy()
        base = stats.poisson.logpmf(frame.y, np.exp(params[0] + params[1] * frame.x1 + params[2] * frame.x2))
        return (np.logaddexp(0, log_odds) - np.where(frame.y == 0, np.logaddexp(log_odds, base), base)).sum()

    starts = [[0.5, 0.3, 0, -depth * max(abs(slope), 1), slope] for slope in (-20, -3, 0, 3, 20) for depth in (1, 2)]
    return -min(optimize.minimize(loss, np.delete(start, position)).fun for start in starts)


@pytest.mark.slow
def test_a_limit_follows_the_highest_branch():
    fit = hard_case("profile_narrow", ZIP)
    limits = fit.confint(method="profile").loc["x1"]
    assert limits["upper"] > 0.65
    for value in limits:
        assert 2 * (fit.loglik - profile_by_scipy("profile_narrow", 1, value)) == pytest.approx(CRITICAL, abs=1e-3)


def test_a_limit_that_does_not_exist_is_infinite():
    limits = hard_case("profile_unbounded", ZIP).confint(method="profile")
    assert limits.loc["pi_0:x1"].tolist() == [-np.inf, np.inf]
    assert limits.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [0, 3, 60])
def test_a_modified_mass(zeros):
    frequencies = np.array([zeros, 40, 30, 15, 8, 3])
    fit = zk.fit(zk.Model(modify=[0]), dict(enumerate(frequencies)))
    limits = fit.confint(method="profile")

    def loglik(lam, mass):
        pmf = (1 - mass) * stats.poisson.pmf(np.arange(6), lam) + mass * (np.arange(6) == 0)
        return special.xlogy(frequencies, np.maximum(pmf, 0)).sum()

    def highest(function, lowest, largest):
        inside = optimize.minimize_scalar(lambda x: -function(x), bounds=(lowest, largest), options={"xatol": 1e-12})
        return max(-inside.fun, function(lowest), function(largest))

    for lam in limits.loc["lam"]:
        profile = highest(lambda mass, lam=lam: loglik(lam, mass), -1 / np.expm1(lam), 0.9)
        assert 2 * (fit.loglik - profile) == pytest.approx(CRITICAL, abs=1e-5)
    for mass in limits.loc["pi_0"]:
        profile = highest(lambda lam, mass=mass: loglik(lam, mass), 0.5, np.log1p(-1 / mass) if mass < 0 else 5)
        assert 2 * (fit.loglik - profile) == pytest.approx(CRITICAL, abs=1e-5)


@pytest.mark.parametrize("replicate", [22, 49])
def test_a_profile_comes_back_from_a_mass_that_ran_away(replicate):
    # The supremum without a mass in one arm is high enough to set out from, but lies below the profile at the limit.
    truth = {"Intercept": 0.7, "x": 0.3, "pi_0:Intercept": -0.6, "trt": 0.2, "pi_0:trt": -0.5}
    design = {"formula": "y ~ trt + x", "covariates": {"trt": [0, 1], "x": "normal"}}
    frame = zk.Study({"model": ZIP, "inflation": "~ trt"}, truth, 60, **design).data(replicate)
    fit = zk.fit(ZIP, frame, formula="y ~ trt + x", inflation="~ trt")
    limit = fit.confint(method="profile").loc["trt", "lower"]
    y, trt, x = frame[["y", "trt", "x"]].to_numpy().T

    def minus_loglik(others):
        intercept, slope, *masses = others
        mass = np.where(trt == 1, *masses)
        base = stats.poisson.pmf(y, np.exp(intercept + limit * trt + slope * x))
        return -np.log((y == 0) * mass + (1 - mass) * base).sum()

    bounds = [(-2, 2), (-1, 1), (0, 0.9), (0, 0.9)]
    found = optimize.minimize(minus_loglik, [0.7, 0.3, 0.2, 0.3], bounds=bounds, method="SLSQP", tol=1e-12)
    assert 2 * (fit.loglik + found.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@pytest.mark.slow
def test_a_limit_is_not_held_back_by_a_trial_on_a_lower_maximum():
    # The first trial beyond the limit stays on the branch of a runaway mass, and later ones find a higher maximum.
    generator = np.random.default_rng(92)
    x1 = generator.normal(size=300).round(2)
    x2 = generator.integers(0, 2, 300)
    y = generator.poisson(np.exp(0.5 + 0.3 * x1)) * (generator.random(300) > special.expit(-1.5 - x1 - 1.5 * x2))
    with pytest.warns(zk.FitWarning):
        fit = zk.fit(ZIP, {"y": y, "x1": x1, "x2": x2}, formula="y ~ x1 + x2", inflation="~ x1 + x2")

    def loss(others, slope):
        log_odds = others[2] + others[3] * x1 + others[4] * x2
        base = stats.poisson.logpmf(y, np.exp(others[0] + slope * x1 + others[1] * x2))
        return (np.logaddexp(0, log_odds) - np.where(y == 0, np.logaddexp(log_odds, base), base)).sum()

    starts = [[0.5, 0, *mass] for mass in ([-1.5, -1, -1.5], [-1.5, -1, -20], [-40, -20, -1])]
    for limit in fit.confint(method="profile").loc["x1"]:
        least = min(optimize.minimize(loss, start, args=limit).fun for start in starts)
        assert 2 * (fit.loglik + least) == pytest.approx(CRITICAL, abs=1e-3)
