"""Measures on request, against the formulas of Morris, White & Crowther (2019) as rsimsum implements them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import POISSON, ZIP

import zkjax as zk

REPLICATES = 3000
Z = stats.norm.ppf(0.975)


def normal(data, fits, rng, shared, bias, sd, fails):
    """A method with normal errors, which are correlated between methods since each gets the same `rng`."""
    common, own, scale, chance = rng.normal(size=4)
    estimate = 0.5 + bias + sd * (shared * common + np.sqrt(1 - shared**2) * own)
    if stats.norm.cdf(chance) < fails:
        raise RuntimeError
    se = 0.2 * np.exp(0.2 * scale)
    return {"lam": {"estimate": estimate, "se": se, "pvalue": 2 * stats.norm.sf(abs(estimate) / se)}}


@pytest.fixture(scope="module")
def result():
    methods = {
        "a": lambda data, fits, rng: normal(data, fits, rng, 1, 0, 0.2, 0),
        "b": lambda data, fits, rng: normal(data, fits, rng, 0.8, 0.1, 0.25, 0.1),
    }
    return zk.Study(POISSON, {"lam": 0.5}, 40, REPLICATES, se=["hessian", "sandwich"], methods=methods).run()


def replicates_of(result, model, se="hessian"):
    rows = result.estimates(se=se).query("model == @model")
    return rows["lam"].to_numpy(), rows["se:lam"].to_numpy()


def measured(result, measure, model, **options):
    (row,) = result.summary(measure=measure, model=model, **options).itertuples()
    return row


@pytest.mark.xdist_group("measures")
def test_measures_have_rsimsums_values_and_errors(result):
    estimate, se = (values[~np.isnan(values)] for values in replicates_of(result, "b"))
    n = len(estimate)
    error, sd, model_se = estimate - 0.5, estimate.std(ddof=1), np.sqrt(np.mean(se**2))

    def rate(hits):
        return hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / n)

    exact = {
        "bias": (error.mean(), sd / np.sqrt(n)),
        "sbias": (error.mean() / 0.5, sd / np.sqrt(n) / 0.5),
        "mse": (np.mean(error**2), stats.sem(error**2)),
        "rmse": (np.sqrt(np.mean(error**2)), stats.sem(error**2) / 2 / np.sqrt(np.mean(error**2))),
        "model_se": (model_se, np.sqrt(np.var(se**2, ddof=1) / (4 * n * model_se**2))),
        "coverage": rate(np.abs(error) <= Z * se),
        "bias_eliminated_coverage": rate(np.abs(estimate - estimate.mean()) <= Z * se),
        "power": rate(np.abs(estimate) >= Z * se),
    }
    for measure, expected in exact.items():
        row = measured(result, measure, "b")
        assert (row.value, row.mcse, row.used) == pytest.approx((*expected, n)), measure
    # For these, rsimsum's errors assume normal estimates, and ours do not.
    relative_variance = np.var(se**2, ddof=1) / (4 * n * model_se**4) + 1 / (2 * (n - 1))
    if_normal = {
        "empirical_se": (sd, sd / np.sqrt(2 * (n - 1))),
        "relative_se_error": (100 * (model_se / sd - 1), 100 * model_se / sd * np.sqrt(relative_variance)),
    }
    for measure, (value, mcse) in if_normal.items():
        row = measured(result, measure, "b")
        assert (row.value, row.mcse) == (pytest.approx(value), pytest.approx(mcse, rel=0.05)), measure


@pytest.mark.xdist_group("measures")
def test_paired_measures_have_the_errors_of_a_jackknife_over_replicates(result):
    both = np.array([*replicates_of(result, "b"), *replicates_of(result, "a")])
    both = both[:, ~np.isnan(both).any(0)]
    n = both.shape[1]

    def measures(b, b_se, a, a_se):
        return {
            "bias_difference": b.mean() - a.mean(),
            "relative_precision": 100 * (a.var() / b.var() - 1),
            "relative_mse": np.mean((b - 0.5) ** 2) / np.mean((a - 0.5) ** 2),
            "coverage_difference": np.mean(abs(b - 0.5) <= Z * b_se) - np.mean(abs(a - 0.5) <= Z * a_se),
            "relative_width": b_se.mean() / a_se.mean(),
            "rejection_difference": np.mean(abs(b) >= Z * b_se) - np.mean(abs(a) >= Z * a_se),
        }

    left_out = pd.DataFrame([measures(*np.delete(both, number, 1)) for number in range(n)])
    for measure, value in measures(*both).items():
        row = measured(result, measure, "b", reference="a")
        assert (row.value, row.used, row.reference) == (pytest.approx(value), n, "a")
        assert row.mcse == pytest.approx(np.sqrt((n - 1) * left_out[measure].var(ddof=0)), rel=0.005, abs=1e-9)
    b, _, a, _ = both
    by_rsimsum = 200 * a.var() / b.var() * np.sqrt((1 - np.corrcoef(a, b)[0, 1] ** 2) / (n - 1))
    assert measured(result, "relative_precision", "b", reference="a").mcse == pytest.approx(by_rsimsum, rel=0.05)


@pytest.mark.xdist_group("measures")
def test_a_reference_is_a_model_a_method_or_both(result):
    def pairs(reference):
        rows = result.summary(measure="relative_width", reference=reference)
        return dict(zip(zip(rows["model"], rows["method"]), rows["reference"]))

    assert pairs("model") == {("a", "a"): "model, hessian", ("b", "b"): "model, hessian"}
    assert set(pairs(("model", "sandwich")).values()) == {"model, sandwich"}
    row = measured(result, "relative_width", "model", reference="hessian")
    hessian, sandwich = (replicates_of(result, "model", se)[1] for se in ("hessian", "sandwich"))
    assert (row.method, row.value) == ("sandwich", pytest.approx(sandwich.mean() / hessian.mean()))
    with pytest.raises(zk.InputError, match="name one as reference="):
        result.summary(measure="relative_mse")
    with pytest.raises(zk.InputError, match="unknown reference 'c'"):
        result.summary(reference="c")


@pytest.mark.xdist_group("measures")
def test_complete_replicates_are_those_of_all_methods(result):
    kept = ~np.isnan(replicates_of(result, "b")[0])
    summary = result.summary(complete=True, parameter="lam")
    assert set(summary["used"]) == {kept.sum()}
    expected = replicates_of(result, "a")[0][kept].mean() - 0.5
    assert measured(result, "bias", "a", complete=True).value == pytest.approx(expected)
    assert measured(result, "failed", "b", complete=True).value == pytest.approx(1 - kept.mean())


def test_a_missing_error_leaves_out_the_replicate_for_its_parameter_alone():
    result = zk.Study(ZIP, {"lam": 2, "pi_0": 0.02}, 50, 100).run()
    used = result.summary(complete=True, measure="bias").set_index("parameter")["used"]
    assert used.to_dict() == {"lam": 100, "pi_0": (result.estimates()["pi_0"] > 0).sum()}


def test_true_parameters_filter_and_label():
    def generator(key, params, n):
        return np.arange(n) % 3

    params = {"lam": np.arange(4) * 0.1, "n": [1, 2]}
    result = zk.Study(None, params, 12, 2, models={"m": POISSON}, generator=generator).run()
    rows = result.summary(measure="bias", lam=0.3, labelled=True, **{"true:n": [2]})
    assert list(rows)[:7] == ["scenario", "lam", "true:n", "n", "model", "parameter", "truth"]
    assert rows[["scenario", "true:n", "truth", "value"]].to_numpy().tolist() == [pytest.approx([7, 2, 0.3, 0.7])]
    assert list(result.summary(lam=0)) == list(result.summary())
    with pytest.raises(zk.InputError, match="unknown lam 0.5"):
        result.summary(lam=0.5)
    with pytest.raises(zk.InputError, match="unexpected keyword argument 'mu'"):
        result.summary(mu=1)
