"""The marginal likelihood of random effects: its value, its Hessian, and the layout of its groups."""

import numpy as np
import pytest
from grouped import columns, covariance_of, grouped_frame, inflated, integrated, zip_logliks
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import POISSON, ZINB, ZIP

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.likelihood.mixed.layout import NOWHERE, layout_of

FORMULA = "y ~ x + (1 | g)"
UNEQUAL = [1, 2, 3, 5, 8, 13, 21, 34, 150, 4, 4, 7]


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    # Each model would take longer to compile than all its fits take. The tests of batches run the compiled kernels.
    monkeypatch.setenv("ZKJAX_COMPILE", "never")


def test_the_default_is_the_maximum_of_the_integral_and_has_its_hessian():
    frame = grouped_frame(UNEQUAL)
    fit = zk.fit(ZIP, frame, formula=FORMULA)

    def loglik(params):
        return zip_logliks(frame, params).sum()

    estimates = fit.params.to_numpy()
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-4)
    covariance = np.linalg.inv(-approx_hess3(estimates, loglik, 1e-3))
    np.testing.assert_allclose(fit.cov(), covariance, rtol=2e-3, atol=1e-6)
    newton_step = covariance @ approx_fprime(estimates, loglik, 1e-5, centered=True)
    assert (np.abs(newton_step) < 1e-3 * fit.se()).all()

    scores = approx_fprime(estimates, lambda params: zip_logliks(frame, params), 1e-5, centered=True)
    sandwich = covariance @ scores.T @ scores @ covariance * len(UNEQUAL) / (len(UNEQUAL) - 1)
    np.testing.assert_allclose(fit.se("sandwich"), np.sqrt(np.diag(sandwich)), rtol=2e-3)
    np.testing.assert_allclose(fit.se("opg"), np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))), rtol=2e-3)
    np.testing.assert_allclose(fit.information() @ fit.cov(), np.eye(4), atol=1e-9)


def poisson_quadrature(frame, params, nodes):
    """Adaptive Gauss-Hermite quadrature for a Poisson with a random intercept, as the textbooks have it."""
    intercept, slope, sd = params
    z, weight = np.polynomial.hermite_e.hermegauss(nodes)
    total = 0
    for _, rows in frame.groupby("g"):
        y, x = columns(rows, "y", "x")
        rate = np.exp(intercept + slope * x)
        mode = optimize.brentq(lambda b: y.sum() - rate.sum() * np.exp(b) - b / sd**2, -20, 20, xtol=1e-15)  # noqa: B023
        spread = (rate.sum() * np.exp(mode) + sd**-2) ** -0.5
        b = mode + spread * z
        log_joint = stats.poisson.logpmf(y, rate * np.exp(b)).sum(0) + stats.norm.logpdf(b, 0, sd)
        total += special.logsumexp(log_joint + z**2 / 2, b=weight * spread)
    return total


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_crude_rule_has_the_exact_hessian_of_its_own_value(nodes):
    # In tiny groups the nodes move much with the parameters, which a Hessian at fixed nodes would miss.
    frame = grouped_frame([1, 2] * 12, sd=1.5, intercept=-0.5, mass_logit=-np.inf)
    fit = zk.fit(POISSON, frame, formula=FORMULA, quadrature=nodes)
    estimates = fit.params.to_numpy()
    assert fit.loglik == pytest.approx(poisson_quadrature(frame, estimates, nodes), abs=1e-9)
    hessian = approx_hess3(estimates, lambda params: poisson_quadrature(frame, params, nodes), 3e-4)
    np.testing.assert_allclose(fit.information(), -hessian, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["1 + x", "1"])
def test_correlated_effects_in_the_base_and_the_mass(effects):
    frame = grouped_frame([10] * 14, seed=3, sd=0.4, slope_sd=0.3, mass_sd=1.2)
    fit = zk.fit(ZIP, frame, formula=f"y ~ x + ({effects} | g)", inflation="~ (1 | g)")
    params = fit.params
    assert {"sd:g", "sd:g:pi_0", "cor:g:Intercept:pi_0"} <= set(params.index)

    def log_pmf(rows, b):
        y, x = columns(rows, "y", "x")
        rate = np.exp(params["Intercept"] + b[0] + (params["x"] + (b[1] if len(b) == 3 else 0)) * x)
        return inflated(
            y, special.xlogy(y, rate) - rate - special.gammaln(y + 1), special.expit(params.iloc[2] + b[-1])
        )

    exact = integrated(frame, log_pmf, covariance_of(params), step=0.25 if "x" in effects else 0.1).sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-3)


def from_1_to_12(y, law):
    return law.logpmf(y) - special.logsumexp(law.logpmf(np.arange(1, 13)[:, None, None]), 0)


def negbin(mean, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))


def cmp_log_pmf(y, rate, nu):
    counts = np.arange(120)[:, None, None]
    normaliser = special.logsumexp(counts * np.log(rate) - nu * special.gammaln(counts + 1), 0)
    return y * np.log(rate) - nu * special.gammaln(y + 1) - normaliser


def hurdle(y, law, at_zero):
    return np.where(y == 0, np.log(at_zero), np.log1p(-at_zero) + law.logpmf(y) - law.logsf(0))


def with_two_masses(y, law, at_0, at_2):
    return np.log((1 - at_0 - at_2) * law.pmf(y) + at_0 * (y == 0) + at_2 * (y == 2))


class OwnPoisson(zk.Base):
    parameters = (zk.Parameter("rate"),)
    normalised = False

    def log_pmf(self, y, rate):
        return y * gammaln(rate + 1) - y * gammaln(rate) - gammaln(y + 1)

    def start(self, mean, variance):
        return (mean,)


# Each has the model, and the log-pmf from the counts, the exponential of the predictor, and the other parameters.
FAMILIES = {
    "zinb": (ZINB, lambda y, mean, alpha, mass: inflated(y, negbin(mean, alpha).logpmf(y), mass)),
    "hurdle": (zk.Model(modify=[0]), lambda y, mean, at_zero: hurdle(y, stats.poisson(mean), at_zero)),
    "two masses": (zk.Model(inflate=[0, 2]), lambda y, mean, *at: with_two_masses(y, stats.poisson(mean), *at)),
    "support": (zk.Model(support=(1, 12)), lambda y, mean: from_1_to_12(y, stats.poisson(mean))),
    "logseries": (zk.Model("logseries"), lambda y, odds: stats.logser.logpmf(y, odds / (1 + odds))),
    "binomial": (zk.Model(zk.Binomial(12)), lambda y, odds: stats.binom.logpmf(y, 12, odds / (1 + odds))),
    "cmp": (zk.Model("cmp"), cmp_log_pmf),
    "own": (zk.Model(OwnPoisson()), lambda y, mean: stats.poisson.logpmf(y, mean)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_model_has_its_integral_and_errors(name):
    model, family = FAMILIES[name]
    # A log series is so wide that only a large effect shows through it.
    sd = 1.5 if name == "logseries" else 0.5
    frame = grouped_frame([6, 14] * 6, seed=2, sd=sd, mass_logit=-0.5 if model.points else -np.inf)
    if name == "zinb":
        frame["y"] *= np.resize([1, 3], len(frame))
    if name == "two masses":
        frame.loc[::5, "y"] = 2
    lowest, highest = model._truncated.lower, model._truncated.upper
    frame = frame[frame["y"].between(lowest, highest)]
    fit = zk.fit(model, frame, formula=FORMULA)
    assert fit.status == "converged"

    def loglik(params):
        def log_pmf(rows, b):
            y, x = columns(rows, "y", "x")
            return family(y, np.exp(params[0] + params[1] * x + b[0]), *params[2:-1])

        return integrated(frame, log_pmf, params[-1] ** 2, step=0.1 * 0.5 / sd).sum()

    estimates = fit.params.to_numpy()
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(estimates, loglik, 1e-3))))
    np.testing.assert_allclose(fit.se(), errors, rtol=2e-3)


@pytest.mark.slow
def test_bins_weights_trials_and_offsets_enter_the_integral():
    frame = grouped_frame([8] * 12, seed=4).assign(w=np.resize([1, 2, 3], 96), t=np.resize([0.5, 1, 2, 4], 96))
    frame = frame.assign(n=frame["y"] + np.resize([1, 4, 2], 96), upper=np.where(frame["y"] >= 5, np.inf, frame["y"]))
    censored = frame.assign(y=frame["y"].clip(upper=5))
    options = {"formula": FORMULA, "weights": "w", "inflation": "~ offset(np.log(t))"}
    binned = zk.fit(ZIP, censored, upper="upper", exposure="t", **options)
    by_trials = zk.fit(zk.Model(zk.Binomial("n"), inflate=[0]), frame, **options)

    def of_bins(rows, linear):
        y, t = columns(rows, "y", "t")
        law = stats.poisson(t * np.exp(linear))
        return np.where(y == 5, law.logsf(4), law.logpmf(y))

    def of_trials(rows, linear):
        return stats.binom.logpmf(*columns(rows, "y", "n"), special.expit(linear))

    for fit, rows_of_fit, log_base in ((binned, censored, of_bins), (by_trials, frame, of_trials)):
        intercept, slope, logit, sd = fit.params

        def log_pmf(rows, b, log_base=log_base, intercept=intercept, slope=slope, logit=logit):
            y, x, t, w = columns(rows, "y", "x", "t", "w")
            return w * inflated(y, log_base(rows, intercept + slope * x + b[0]), special.expit(logit + np.log(t)))

        assert fit.loglik == pytest.approx(integrated(rows_of_fit, log_pmf, sd**2).sum(), abs=1e-3)


def test_a_group_of_zeros_is_integrated_about_its_higher_mode():
    # From 0, the search would stay where the mass explains all 40 zeros, which is less likely by a factor of e^20.
    frame = grouped_frame([40] * 12, sd=1.0, intercept=3.0, mass_logit=-2.0)
    frame.loc[frame["g"] == 0, "y"] = 0
    fit = zk.fit(ZIP, frame, formula=FORMULA, quadrature=1)
    assert fit.loglik == pytest.approx(zip_logliks(frame, fit.params, step=0.002).sum(), abs=0.05)
    assert fit.random_effects().loc[(0, "Intercept"), "estimate"] < -4


@pytest.mark.slow
def test_the_default_takes_more_nodes_or_says_that_it_has_too_few(monkeypatch):
    frame = grouped_frame([2] * 60, sd=2.0, intercept=0.0, mass_logit=-np.inf)
    batch = zk.fit_batch(POISSON, frame.assign(all=0), formula=FORMULA, by="all")
    intercept, slope, sd = batch.params.iloc[0]
    exact = zip_logliks(frame, (intercept, slope, 0.0, sd), step=0.002).sum()
    assert batch.summary()["nodes"].item() > 7
    assert batch.loglik[0] == pytest.approx(exact, abs=1e-3)

    monkeypatch.setitem(zk.solvers.mixed.accuracy.LADDERS, 1, (7, 15))
    with pytest.warns(zk.FitWarning, match="did not reach its accuracy of 0.001: with 7 nodes"):
        crude = zk.fit(POISSON, frame, formula=FORMULA)
    assert abs(crude.loglik - exact) > 1e-3
    assert "did not reach its accuracy" in crude.summary()


@given(st.lists(st.lists(st.integers(1, 300), min_size=1, max_size=40), min_size=1, max_size=3), st.integers(16, 512))
def test_a_layout_holds_each_row_once_with_its_group(sizes, block_rows):
    length = max(map(sum, sizes))
    group, weight = np.zeros((2, len(sizes), length))
    for dataset, of_dataset in enumerate(sizes):
        shuffled = np.random.default_rng(0).permutation(np.repeat(3 * np.arange(len(of_dataset)), of_dataset))
        group[dataset, : len(shuffled)] = shuffled
        weight[dataset, : len(shuffled)] = 1
    layout = layout_of(Rows(weight, weight, group=group), block_rows)
    for dataset in range(len(sizes)):
        own = layout.take([dataset])
        is_used = (own.row[0] != NOWHERE) & (weight[dataset, own.row[0]] > 0)
        assert sorted(own.row[0][is_used]) == list(np.flatnonzero(weight[dataset]))
        of_tile = np.take_along_axis(own.group[0], own.slot[0], 1)
        assert (group[dataset, own.row[0]] == of_tile[:, None])[is_used].all()


@pytest.mark.parametrize("sizes", [[50_000] + [2] * 5000, [1] * 9000 + [700] * 30, list(range(1, 400))])
def test_groups_are_not_padded_to_the_largest(sizes):
    group = np.repeat(np.arange(len(sizes)), sizes)[None]
    assert layout_of(Rows(group, np.ones(group.shape), group=group), 2048).row.size < 3 * group.size
