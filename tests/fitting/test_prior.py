"""Penalised fits, against the posterior mode that SciPy finds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import POISSON, ZINB, ZIP, T, hard_case, hard_frame, numeric_hessian

import zkjax as zk
from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("hard_regressions")
FRAME = hard_frame("step_large_gain")
X = np.column_stack([np.ones(len(FRAME)), FRAME.x1, FRAME.x2])


@pytest.fixture(scope="module")
def fit():
    return hard_case("step_large_gain", ZIP, prior_sd=2.5)


def loglik(params):
    mass = special.expit(X[:, :2] @ params[3:])
    return np.log(mass * (FRAME.y == 0) + (1 - mass) * stats.poisson.pmf(FRAME.y, np.exp(X @ params[:3]))).sum()


def log_posterior(params):
    slopes = params[[1, 2, 4]] * X.std(0)[[1, 2, 1]]
    return loglik(params) - (slopes**2).sum() / 2.5**2 / 2 - (X[:, :2].mean(0) @ params[3:]) ** 2 / 10**2 / 2


def test_the_estimate_is_the_highest_posterior_mode(fit):
    starts = [[0.5, 0.3, 0, level, slope] for level in (-2, -8) for slope in (-4, 0, 4)]
    best = min((optimize.minimize(lambda params: -log_posterior(params), x) for x in starts), key=lambda end: end.fun)
    assert (fit.status, fit.identified.all()) == ("converged", True)
    np.testing.assert_allclose(fit.params, best.x, atol=1e-3)
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), abs=1e-9)
    covariance = np.linalg.inv(-numeric_hessian(log_posterior, fit.params.to_numpy(), 1e-3))
    for method in ("hessian", "louis"):
        np.testing.assert_allclose(fit.se(method), np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_the_scale_of_a_column_changes_only_its_coefficient(fit):
    moved = FRAME.assign(x1=1000 * FRAME.x1 + 2020)
    other = zk.fit(ZIP, moved, formula="y ~ x1 + x2", inflation="~ x1", prior_sd=2.5)
    np.testing.assert_allclose(other.params.iloc[[1, 2, 4]] * [1000, 1, 1000], fit.params.iloc[[1, 2, 4]], rtol=1e-7)
    np.testing.assert_allclose(other.predict(), fit.predict(), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_all_solvers_agree(fit, method):
    np.testing.assert_allclose(
        hard_case("step_large_gain", ZIP, prior_sd=2.5, method=method).params, fit.params, rtol=1e-6
    )


@pytest.mark.slow
def test_a_batch_and_its_resamples_keep_the_prior(fit):
    long = pd.concat([FRAME.assign(site="a"), FRAME.assign(site="b", y=FRAME.y + 1)])
    batch = zk.fit_batch(ZIP, long, by="site", formula="y ~ x1 + x2", inflation="~ x1", prior_sd=2.5)
    assert batch.ok.all()
    np.testing.assert_allclose([batch.params.loc["a"], batch["a"].se()], [fit.params, fit.se()], rtol=1e-7)
    assert "penalised" in repr(batch)
    assert batch.summary()["prior_sd"].tolist() == [2.5, 2.5]
    assert fit.bootstrap(50).notna().all(axis=None)


@pytest.mark.slow
def test_a_dispersion_stays_finite():
    frame = pd.DataFrame({"y": [0, 1, 9, 2, 14, 0, 5, 1, 3, 4, 3, 4, 5, 3, 4, 4], "g": ["a"] * 8 + ["b"] * 8})
    assert zk.fit(ZINB, frame, formula="y ~ g", dispersion="~ g", inflation="~ g", prior_sd=2.5).se().notna().all()
    skewed = {"y": [0] * 20 + [1] * 40 + [2, 2, 2, 3, 30, 90], "x": np.arange(66) % 2}
    assert zk.fit(zk.Model("negbin", modify=[0]), skewed, formula="y ~ x", prior_sd=2.5).ok


def test_output_says_that_it_is_penalised(fit, tmp_path, capsys):
    assert "penalised" in fit.message
    assert "prior_sd = 2.5" in fit.summary()
    assert "AIC" not in fit.summary()
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--inflate", "0", "--formula", "y ~ x1 + x2", "--inflation", "~ x1", "--prior-sd", "2.5", "--json"]
    assert run(["fit", str(tmp_path / "rows.csv"), *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["prior_sd"], record["params"]) == (2.5, pytest.approx(fit.params.to_dict()))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.aic,
        lambda fit: fit.bic,
        lambda fit: zk.compare([fit]),
        lambda fit: zk.lr_test(zk.fit(POISSON, FRAME, formula="y ~ x1 + x2"), fit),
        lambda fit: zk.vuong_test(fit, fit),
        lambda fit: fit.confint(method="profile"),
        lambda fit: fit.confint(method="bca"),
        lambda fit: fit.bias_corrected("cox_snell"),
        zk.choose_k,
    ],
)
def test_what_needs_a_maximised_likelihood_is_refused(fit, call):
    with pytest.raises(zk.InputError, match="penalised"):
        call(fit)


@pytest.mark.parametrize("prior_sd", [0, -1, np.nan, np.inf, "2.5", True])
def test_a_spread_must_be_a_positive_number(prior_sd):
    with pytest.raises(zk.InputError, match="prior_sd must be a positive number"):
        hard_case("step_large_gain", ZIP, prior_sd=prior_sd)


def test_a_table_has_no_coefficients_to_penalise():
    with pytest.raises(zk.InputError, match="no covariates"):
        zk.fit(ZIP, T, prior_sd=2.5)
