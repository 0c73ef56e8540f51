"""Sampling weights, clusters and strata, against R's survey and sandwich."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import PEERS, POISSON, ZIP, survey_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("formulas")

SURVEY = survey_frame()
GAPPY = SURVEY.assign(x=SURVEY["x"].mask((SURVEY.index % 7 == 6) | (SURVEY["site"] == 21)))
DOMAIN = SURVEY.assign(w=SURVEY["w"].mask((SURVEY["sex"] == "m") | (SURVEY["site"] == 52), 0))
NESTED = {"cluster": "psu", "strata": "stratum"}
DESIGNS = {
    "weights": (SURVEY, "w", {}),
    "clusters": (SURVEY, "w", {"cluster": "site"}),
    "strata": (SURVEY, "w", {"strata": SURVEY["stratum"].to_numpy()}),
    "both": (SURVEY, "w", NESTED),
    "unweighted": (SURVEY, None, NESTED),
    "gappy_weights": (GAPPY, "w", {}),
    "gappy_both": (GAPPY, "w", NESTED),
    "domain": (DOMAIN, "w", NESTED),
}
COUNTS = [0, 1, 1, 2, 3, 5, 0, 4]
WEIGHTS = np.array([810.5, 1200.2, 950.7, 400.1, 2300.9, 1500.3, 700.6, 1100.4])


@pytest.fixture(scope="module")
def fit():
    return zk.fit(POISSON, SURVEY, formula="y ~ x + g", exposure="t", sampling_weights="w")


@pytest.mark.parametrize("name", DESIGNS)
def test_a_poisson_regression_matches_svyglm(name):
    frame, weights, design = DESIGNS[name]
    expected = PEERS["svyglm"][name]
    fit = zk.fit(POISSON, frame, formula="y ~ x + g", exposure="t", sampling_weights=weights)
    assert fit.params.tolist() == pytest.approx(expected["params"], rel=1e-8)
    assert fit.se(**design).tolist() == pytest.approx(expected["se"], rel=1e-6)
    assert fit.test("g", **design).statistic == pytest.approx(expected["g"], rel=1e-6)
    prediction = fit.predict({"x": 1, "g": "b", "t": 1}, level=0.95, **design)
    assert prediction.iloc[0, :2].tolist() == pytest.approx(expected["prediction"], rel=1e-6)


@pytest.mark.parametrize("model", [POISSON, ZIP])
def test_a_table_matches_svymean(model):
    fit = zk.fit(model, SURVEY, formula="y", sampling_weights="w")
    assert fit.predict(level=0.95, **NESTED).iloc[0, :2].tolist() == pytest.approx(PEERS["svymean"], rel=1e-7)


@pytest.mark.parametrize("scale", [1, 1 / WEIGHTS.sum(), 1e9])
def test_the_scale_of_the_weights_does_not_matter(scale):
    fit = zk.fit(POISSON, {"y": COUNTS}, formula="y ~ 1", sampling_weights=scale * WEIGHTS)
    assert (fit.status, fit.n) == ("converged", 8)
    assert fit.se().item() == pytest.approx(0.256722 * np.sqrt(8 / 7), rel=2e-6)
    table = zk.fit(POISSON, COUNTS, sampling_weights=scale * WEIGHTS)
    assert table.se().item() == pytest.approx(fit.se().item() * table.params.item())


def test_a_weighted_zip_matches_pscl_with_svyrecvar():
    fit = zk.fit(ZIP, SURVEY, formula="y ~ x + g + sex", inflation="~ x + sex", sampling_weights="w")
    assert fit.params.tolist() == pytest.approx(PEERS["weighted_zip"]["params"], abs=1e-5)
    assert fit.se(**NESTED).tolist() == pytest.approx(PEERS["weighted_zip"]["se"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "model", "inflation"),
    [
        ("poisson", POISSON, None),
        ("zip", ZIP, "~ x + sex"),
        pytest.param("hurdle", zk.Model(modify=[0]), "~ x + sex", marks=pytest.mark.slow),
    ],
)
def test_clusters_match_sandwich(name, model, inflation):
    fit = zk.fit(model, SURVEY, formula=f"y ~ x + g + sex{'' if inflation else ' + dose'}", inflation=inflation)
    assert fit.se("sandwich").tolist() == pytest.approx(PEERS["sandwich"][name]["plain"], rel=1e-4)
    assert fit.se(cluster="site").tolist() == pytest.approx(PEERS["sandwich"][name]["clustered"], rel=1e-4)


def test_frequencies_in_strata_are_repeated_rows():
    frame = SURVEY.assign(times=SURVEY.index % 3)
    weighted = zk.fit(POISSON, frame, formula="y", weights="times")
    repeated = zk.fit(POISSON, frame.loc[frame.index.repeat(frame["times"])], formula="y")
    for design in ({"strata": "stratum"}, NESTED):
        assert weighted.se(**design).item() == pytest.approx(repeated.se(**design).item())


def test_each_dataset_of_a_batch_is_a_sample_of_its_own():
    frame = SURVEY.assign(y=SURVEY["y"].mask(SURVEY.index % 11 == 0))
    batch = zk.fit_batch(POISSON, frame, formula="y", by="sex", sampling_weights="w")
    for design in ({}, NESTED):
        expected = [
            zk.fit(POISSON, rows, formula="y", sampling_weights="w").se(**design).item()
            for _, rows in frame.groupby("sex")
        ]
        assert batch.se(**design)["lam"].tolist() == pytest.approx(expected)
        assert [fit.se(**design).item() for fit in batch] == pytest.approx(expected)
    arrays = zk.fit_batch(POISSON, [COUNTS, COUNTS[::-1]], sampling_weights=[WEIGHTS, 7 * WEIGHTS[::-1]])
    assert arrays.se()["lam"].tolist() == pytest.approx(
        [zk.fit(POISSON, COUNTS, sampling_weights=WEIGHTS).se().item()] * 2
    )


def test_diagnostics_have_one_observation_for_each_row(fit):
    mean = fit.predict()
    assert fit.residuals("pearson").to_numpy() == pytest.approx((SURVEY["y"] - mean) / np.sqrt(mean))
    assert fit.simulate(2).shape == (2, 360)
    shares = SURVEY["w"] / SURVEY["w"].mean()
    zeros = [shares[SURVEY["y"] == 0].sum(), shares @ np.exp(-mean)]
    assert fit.frequencies().iloc[0].tolist() == pytest.approx(zeros)
    assert fit.marginal_effects().loc["x", "estimate"] == pytest.approx(fit.params["x"] * (shares * mean).mean())
    assert len(zk.plot.residuals(fit).lines[0].get_xdata()) == 360


def test_a_single_cluster_gives_no_error():
    fit = zk.fit(POISSON, SURVEY, formula="y", sampling_weights=SURVEY["w"] * (SURVEY["site"] == 21))
    with pytest.warns(zk.FitWarning, match="singular"):
        assert np.isnan(fit.se(**NESTED).item())
    with pytest.warns(zk.FitWarning, match="singular"):
        assert "only 0 degrees of freedom" in fit.summary(**NESTED)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ x + lone", "lone"),
        ("y ~ x + I(1 - lone)", r"Intercept, I\(1 - lone\)"),
        ("y ~ x + x:lone", "x:lone"),
    ],
)
def test_coefficients_that_rest_on_one_cluster_are_named(formula, named):
    fit = zk.fit(POISSON, SURVEY.assign(lone=1 * (SURVEY["site"] == 21)), formula=formula)
    with pytest.warns(zk.FitWarning, match=f"coefficients of {named} would have no estimate if a certain cluster"):
        fit.se(cluster="site")
    assert (fit.se(strata="site") > 0).all()


def test_a_level_of_one_sampled_row_is_named_in_a_batch():
    frame = SURVEY.assign(half=SURVEY.index % 2, lone=0)
    positive = frame[frame["y"] > 0].groupby("half").groups
    frame.loc[[positive[0][0], *positive[1][:20]], "lone"] = 1
    batch = zk.fit_batch(POISSON, frame, formula="y ~ x + lone", by="half", sampling_weights="w")
    with pytest.warns(zk.FitWarning, match="in 1 of the datasets, the coefficients of lone .* a certain row"):
        batch.se()


def test_a_summary_describes_the_design(fit):
    summary = fit.summary(**NESTED)
    assert "Design: sampling weights in 'w', 30 clusters, 6 strata. It has only 24 degrees" in summary
    assert ("pseudo-log-likelihood" in summary, "AIC" in summary) == (True, False)
    assert list(fit.se_table()) == ["estimate", "sandwich"]


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.aic,
        lambda fit: fit.se("hessian"),
        lambda fit: fit.se("jackknife"),
        lambda fit: fit.information(),
        lambda fit: fit.louis(),
        lambda fit: fit.bootstrap(),
        lambda fit: fit.bias_corrected("cox_snell"),
        lambda fit: fit.confint(method="profile"),
        lambda fit: fit.confint(method="nonparametric_percentile"),
        lambda fit: fit.test("g", "lr"),
        lambda fit: fit.test("x = 1", "score"),
        lambda fit: zk.lr_test(fit, fit),
        lambda fit: zk.vuong_test(fit, fit),
        lambda fit: zk.compare([fit]),
        lambda fit: zk.choose_k(fit),
        lambda fit: zk.plot.profile(fit, "x"),
    ],
)
def test_what_needs_a_likelihood_is_refused(fit, call):
    with pytest.raises(zk.InputError, match="not valid with sampling_weights"):
        call(fit)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.se(cluster="site", strata="site"), "stratum 1. has a single cluster"),
        (lambda fit: fit.se(strata=SURVEY["g"].mask(SURVEY.index == 4)), "no stratum: row 4"),
        (lambda _: zk.fit(POISSON, COUNTS, weights=COUNTS, sampling_weights=WEIGHTS), "not both"),
        (lambda _: zk.fit(POISSON, COUNTS, sampling_weights=-WEIGHTS), "must be positive"),
        (lambda _: zk.fit(POISSON, {0: 3, 1: 2}, sampling_weights=[1, 2]), "frequency table"),
        (lambda _: zk.fit(ZIP, COUNTS, sampling_weights=WEIGHTS, method="moments"), "no sampling_weights"),
        (lambda _: zk.fit(POISSON, COUNTS).se("opg", strata=[0, 1] * 4), "go with the 'sandwich'"),
    ],
)
def test_a_design_that_cannot_be_used_is_refused(fit, call, words):
    with pytest.raises(zk.InputError, match=words):
        call(fit)


@pytest.mark.parametrize("arguments", [{"data": COUNTS}, {"data": {"y": COUNTS}, "formula": "y ~ 1"}])
def test_fractional_frequencies_point_to_sampling_weights(arguments):
    with pytest.warns(zk.FitWarning, match="sampling_weights="):
        zk.fit(POISSON, weights=WEIGHTS, **arguments)


@pytest.mark.slow
def test_the_corrected_chi_square_keeps_its_size():
    """Weights are unequal, and half of a cluster's counts are copies of one, which leaves each count Poisson."""
    rng = np.random.default_rng(0)
    replicates, clusters, size = 600, 200, 4
    counts = rng.poisson(2, (replicates, clusters, size))
    counts[:, :, 1] = counts[:, :, 0]
    counts = counts.reshape(replicates, -1)
    weights = rng.lognormal(0, 0.5, clusters).repeat(size)
    batch = zk.fit_batch(POISSON, counts, sampling_weights=weights)
    corrected = batch.chi_square(last=5, cluster=np.arange(clusters).repeat(size))
    table = batch.frequencies(last=5)
    plain = ((table["observed"] - table["expected"]) ** 2 / table["expected"]).groupby(level=0).sum()
    assert (stats.chi2.sf(plain, 4) < 0.05).mean() > 0.2
    assert pd.Series(corrected.pvalue < 0.05).mean() == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / replicates))
