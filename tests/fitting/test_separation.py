"""A separated regression reports its limit. The values come from fits of the limiting model by other means."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import POISSON, ZINB, ZIP, hard_case, hard_frame, numeric_hessian, private_file, quiet_fit

import zkjax as zk

pytestmark = pytest.mark.xdist_group("hard_regressions")
HURDLE = zk.Model(modify=[0])
NO_ZEROS_IN_B = pd.DataFrame({"y": [0, 0, 0, 1, 2, 3, 2, 4, 3, 4, 5, 4, 2, 6, 3, 5], "g": ["a"] * 8 + ["b"] * 8})


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(zk.FitWarning, match=r"separation.*p_0:g\[T.b\] runs to -inf.*8 rows with g = b"):
        return zk.fit(HURDLE, NO_ZEROS_IN_B, formula="y ~ g", inflation="~ g")


def test_the_identified_parameters_are_those_of_the_limiting_model(fit):
    positive = NO_ZEROS_IN_B[NO_ZEROS_IN_B.y > 0]
    truncated = sm.TruncatedLFPoisson(positive.y, sm.add_constant(1.0 * (positive.g == "b"))).fit(
        method="newton", disp=0
    )
    assert (fit.status, fit.ok, fit.identified.tolist()) == ("no_finite_mle", False, [True, True, True, False])
    np.testing.assert_allclose(fit.params, [*truncated.params, np.log(3 / 5), np.nan], rtol=1e-6)
    np.testing.assert_allclose(fit.se(), [*truncated.bse, np.sqrt(1 / 3 + 1 / 5), np.nan], rtol=1e-5)
    assert fit.loglik == pytest.approx(truncated.llf + 3 * np.log(3 / 8) + 5 * np.log(5 / 8), abs=1e-8)
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)
    assert fit.cov().isna().to_numpy().sum() == 7
    assert "0.7460" in fit.summary()


def test_predictions_effects_and_diagnostics(fit):
    means = fit.predict({"g": ["a", "b"]}, level=0.95)
    np.testing.assert_allclose(means["estimate"], [1.5, 4], rtol=1e-8)
    effect = fit.marginal_effects().iloc[0]
    assert [effect["estimate"], effect["se"]] == pytest.approx([2.5, np.hypot(*means["se"])])
    assert fit.frequencies()["expected"].iloc[0] == pytest.approx(3)
    assert np.isfinite(fit.residuals()).all()
    assert fit.simulate(50)[:, 8:].min() == 1


def test_a_function_has_a_value_only_if_it_has_a_limit():
    frame = NO_ZEROS_IN_B.assign(g=NO_ZEROS_IN_B.g.map({"a": "z", "b": "b"}))
    fit = quiet_fit(HURDLE, frame, formula="y ~ g", inflation="~ g")
    assert "p_0:Intercept runs to -inf and p_0:g[T.z] to +inf" in fit.message
    table = fit.delta(lambda p: {"sum": p["p_0:Intercept"] + p["p_0:g[T.z]"], "alone": p["p_0:Intercept"]})
    np.testing.assert_allclose(table[["estimate", "se"]], [[np.log(3 / 5), np.sqrt(8 / 15)], [np.nan] * 2], rtol=1e-7)


def test_comparisons_use_the_supremum(fit):
    null = zk.fit(HURDLE, NO_ZEROS_IN_B, formula="y ~ g")
    gain = 3 * np.log(3 / 8) + 5 * np.log(5 / 8) - 3 * np.log(3 / 16) - 13 * np.log(13 / 16)
    assert zk.lr_test(null, fit).statistic == pytest.approx(2 * gain)
    assert zk.compare({"null": null, "full": fit})["delta_aic"].to_dict() == pytest.approx(
        {"full": 0, "null": 2 * gain - 2}
    )


def test_a_runaway_term_has_a_one_sided_profile_interval(fit):
    lower, upper = fit.confint(method="profile").loc["p_0:g[T.b]"]
    intercept = np.linspace(-4, 2, 60_001)
    profile = (3 * intercept - 8 * np.logaddexp(0, intercept) - 8 * np.logaddexp(0, intercept + upper)).max()
    assert lower == -np.inf
    assert 2 * (3 * np.log(3 / 8) + 5 * np.log(5 / 8) - profile) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


@pytest.mark.slow
def test_resamples_count_if_they_have_the_same_estimates(fit):
    estimates = fit.bootstrap(400)
    with pytest.warns(zk.FitWarning, match="resamples failed"):
        errors = fit.se("bootstrap", resamples=400)
    assert estimates["p_0:g[T.b]"].isna().all()
    assert errors.attrs["failed_resamples"] < 40
    np.testing.assert_allclose(errors, estimates.std())
    np.testing.assert_allclose(errors, fit.se(), rtol=0.35)


def test_a_step_leaves_the_base_its_own_rows_and_no_prediction_in_its_gap():
    frame = hard_frame("step_large_gain")
    fit = hard_case("step_large_gain", ZIP)
    edge = frame.x1[frame.y > 0].min()
    rest = frame[frame.x1 >= edge]
    peer = sm.GLM(rest.y, sm.add_constant(rest[["x1", "x2"]]), sm.families.Poisson()).fit(tol=1e-13, cov_type="HC0")
    np.testing.assert_allclose(fit.params[:3], peer.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se("sandwich")[:3], peer.bse, rtol=1e-6)
    middle = (edge + frame.x1[frame.x1 < edge].max()) / 2
    found = fit.predict({"x1": [-9, middle, 0], "x2": [0, 0, 0]})
    np.testing.assert_allclose(found, [0, np.nan, np.exp(peer.params.iloc[0])], atol=1e-7)


def test_a_batch_mixes_limits_with_other_fits():
    y = NO_ZEROS_IN_B.y.to_numpy()
    design = np.column_stack([np.ones(16), np.arange(16) >= 8])
    batch = zk.fit_batch(HURDLE, np.array([y, np.roll(y, -1), -y]), X=design, inflation=design)
    assert batch.status.tolist() == ["no_finite_mle", "converged", "invalid"]
    assert batch.identified.sum(axis=1).tolist() == [3, 4, 0]
    assert batch.se().notna().equals(batch.identified)
    assert batch.se().iloc[0, 2] == pytest.approx(np.sqrt(8 / 15))
    np.testing.assert_allclose(batch.predict().loc[0], np.repeat([1.5, 4], 8))


@given(st.lists(st.lists(st.integers(0, 4), min_size=3, max_size=3), min_size=3, max_size=3))
def test_a_poisson_factor_identifies_just_the_groups_that_have_a_count(groups):
    totals = np.sum(groups, axis=1)
    fit = quiet_fit(POISSON, np.ravel(groups), X=np.repeat(np.eye(3), 3, axis=0))
    assert fit.identified.tolist() == (totals > 0).tolist()
    totals = np.where(totals > 0, totals, np.nan)
    np.testing.assert_allclose([fit.params, fit.se()], [np.log(totals / 3), totals**-0.5], atol=1e-7)


@pytest.mark.slow
def test_a_group_without_overdispersion_is_named():
    frame = pd.DataFrame({"y": [0, 1, 9, 2, 14, 0, 5, 1, 3, 4, 3, 4, 5, 3, 4, 4], "g": ["a"] * 8 + ["b"] * 8})
    fit = quiet_fit(zk.Model("negbin"), frame, formula="y ~ g", dispersion="~ g")
    assert "8 rows with g = b, where there is no overdispersion" in fit.message
    assert "eparation" not in fit.message
    np.testing.assert_allclose(fit.params[:2], [np.log(4), np.log(3.75 / 4)], rtol=1e-7)
    assert fit.se()["g[T.b]"] == pytest.approx(np.sqrt(fit.se()["Intercept"] ** 2 + 1 / 30))


@pytest.mark.slow
def test_crossed_factors_with_cells_that_have_no_zero():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.repeat(list("pqr"), 60), "b": np.tile(np.repeat(list("uv"), 30), 3)})
    has_zeros = (frame.a == "p") ^ (frame.b == "v")
    frame["y"] = (1 + rng.negative_binomial(4, 0.25, 180)) * ~(has_zeros & (np.arange(180) % 3 == 0))
    fit = quiet_fit(ZINB, frame, formula="y ~ a * b", inflation="~ a * b")
    assert (fit.status, fit.identified[:7].all()) == ("no_finite_mle", True)
    cells = frame.groupby(["a", "b"]).ngroup().to_numpy()
    design = np.eye(6)[cells]
    same = design[:, np.unique(cells[has_zeros])]

    def loglik(params):
        size = 1 / params[6]
        mass = same @ params[7:]
        base = stats.nbinom.pmf(frame.y, size, size / (size + np.exp(design @ params[:6])))
        return np.log(mass * (frame.y == 0) + (1 - mass) * base).sum()

    first_rows = frame.drop_duplicates(["a", "b"])
    masses = fit.predict(first_rows[has_zeros[first_rows.index]], "masses")["pi_0"]
    params = np.array([*np.log(fit.predict(first_rows, "base_mean")), fit.params["alpha"], *masses])
    errors = np.sqrt(np.diag(np.linalg.inv(-numeric_hessian(loglik, params))))
    assert loglik(params) == pytest.approx(fit.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.se()[["Intercept", "alpha"]], errors[[0, 6]], rtol=1e-4)


@pytest.mark.slow
def test_a_hurdle_whose_base_becomes_a_log_series():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = np.minimum(rng.zipf(np.where(x > 0, 2.1, 2.5)), 300) * (rng.random(1500) < 0.7)
    fit = quiet_fit(zk.Model("negbin", modify=[0]), {"y": y, "x": x}, formula="y ~ x")
    assert fit.identified.to_dict() == {"Intercept": False, "x": True, "alpha": False, "p_0": True}
    limit = zk.fit(zk.Model("logseries"), {"y": y[y > 0], "x": x[y > 0]}, formula="y ~ x")
    chance = special.expit(limit.params["Intercept"] + limit.params["x"] * x[y > 0])
    of_zeros = special.xlogy(np.bincount(y > 0), np.bincount(y > 0) / 1500).sum()
    assert fit.loglik == pytest.approx(stats.logser.logpmf(y[y > 0], chance).sum() + of_zeros, abs=1e-6)
    assert [fit.params["x"], fit.se()["x"]] == pytest.approx([limit.params["x"], limit.se()["x"]], rel=1e-5)
    assert "log-series" in fit.message

    lower, upper = fit.confint(method="profile").loc["alpha"]

    def loss(params):
        chance = 1 / (1 + lower * np.exp(params[0] + params[1] * x[y > 0]))
        return -(stats.nbinom.logpmf(y[y > 0], 1 / lower, chance) - stats.nbinom.logsf(0, 1 / lower, chance)).sum()

    profile = of_zeros - optimize.minimize(loss, [-np.log(lower), 0], method="Nelder-Mead", tol=1e-9).fun
    assert (2 * (fit.loglik - profile), upper) == (pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3), np.inf)


@pytest.mark.slow
def test_recreation_trips_against_pscl():
    frame = private_file("recreation_rows")
    terms = " + ".join(frame.columns.drop("trips"))
    fit = quiet_fit(zk.Model("negbin", modify=[0]), frame, formula=f"trips ~ {terms}", inflation=f"~ {terms}")
    assert fit.identified.index[~fit.identified].tolist() == ["p_0:userfee[T.yes]"]
    assert fit.loglik == pytest.approx(-741.3096, abs=1e-4)
    assert [fit.params["quality"], fit.se()["quality"]] == pytest.approx([0.171698, 0.072337], abs=1e-6)
    rest = frame[frame.userfee == "no"].drop(columns="userfee").assign(ski=lambda rows: 1.0 * (rows.ski == "yes"))
    logit = sm.Logit(rest.trips == 0, sm.add_constant(rest.drop(columns="trips"))).fit(disp=0)
    found = [fit.params["p_0:quality"], fit.se()["p_0:quality"]]
    assert found == pytest.approx([logit.params["quality"], logit.bse["quality"]], rel=1e-7)


@pytest.mark.slow
def test_days_absent_from_school():
    terms = "Eth + Sex + Age + Lrn"
    fit = quiet_fit(ZINB, private_file("quine_rows"), formula=f"Days ~ {terms}", inflation=f"~ {terms}")
    assert fit.identified.index[~fit.identified].tolist() == ["pi_0:Intercept", "pi_0:Eth[T.N]", "pi_0:Sex[T.M]"]
    assert fit.loglik == pytest.approx(-542.0592, abs=1e-4)
    assert [fit.params["Eth[T.N]"], fit.se()["Eth[T.N]"]] == pytest.approx([-0.50955, 0.14980], abs=1e-5)


@pytest.mark.slow
def test_a_study_counts_a_limit_as_failed():
    covariates = {"g": {"distribution": "categorical", "levels": ["a", "b"]}}
    study = zk.Study(POISSON, {"Intercept": 0.5, "g[T.b]": -2.5}, 20, 100, formula="y ~ g", covariates=covariates)
    estimates = study.run().estimates()
    has_empty_group = [(study.data(replicate).groupby("g").y.sum() == 0).any() for replicate in range(100)]
    assert 10 < sum(has_empty_group) < 90
    assert estimates["Intercept"].isna().tolist() == has_empty_group


@pytest.mark.slow
@pytest.mark.parametrize("base", ["negbin", "geometric", "poisson_lindley", "cmp", zk.Binomial(9)], ids=str)
def test_a_hurdle_whose_base_collapses_in_one_group(base):
    frame = pd.DataFrame({"y": [0, 0, 1, 1, 2, 2, 3, 7, 0, 0, 1, 1, 1, 1, 1, 1], "g": ["a"] * 8 + ["b"] * 8})
    model = zk.Model(base, modify=[0])
    fit = quiet_fit(model, frame, formula="y ~ g")
    alone = zk.fit(model, frame[:8], formula="y ~ 1")
    assert fit.identified.index[~fit.identified].tolist() == ["g[T.b]"]
    assert fit.loglik == pytest.approx(alone.loglik + 2 * np.log(1 / 4) + 6 * np.log(3 / 4), abs=1e-8)
    assert [fit.params["Intercept"], fit.se()["Intercept"]] == pytest.approx([alone.params.iloc[0], alone.se().iloc[0]])
    assert fit.predict().iloc[-1] == pytest.approx(3 / 4)


@pytest.mark.slow
def test_a_group_that_is_all_censored():
    fit = quiet_fit(POISSON, {"y": [0, 1, 2, 1, "4+", "4+", "4+"], "g": list("aaaabbb")}, formula="y ~ g")
    assert "g[T.b] runs to +inf" in fit.message
    assert [fit.params["Intercept"], fit.se()["Intercept"]] == pytest.approx([0, 0.5])


def test_errors_beside_huge_log_odds():
    """The three rows at z = 0 are all that is left of the zero part."""
    z = [-40, -5, -1, 0, 0, 0, 1, 2, 5, 9, 20, 30, 31, 32, 33, 40]
    fit = quiet_fit(HURDLE, {"y": [0, 0, 0, 0, 1, 2] + [3, 1] * 5, "z": z}, formula="y ~ z", inflation="~ z")
    assert [fit.params["p_0:Intercept"], fit.se()["p_0:Intercept"]] == pytest.approx([np.log(1 / 2), np.sqrt(1.5)])


def test_a_limit_of_zero_is_zero(fit):
    assert fit.predict({"g": ["b"]}, "masses", level=0.95).to_numpy().tolist() == [[0, 0, 0, 0]]
    odds_ratio = fit.delta(lambda p: jnp.exp(p["p_0:g[T.b]"])).iloc[0]
    assert (odds_ratio["estimate"], np.isnan(odds_ratio["se"])) == (0, True)
