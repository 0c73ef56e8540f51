"""Tests of terms, exposures and offsets in a study, against statsmodels on the same replicates."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import POISSON, ZIP

import zkjax as zk

GROUPS = {"distribution": "categorical", "levels": ["a", "b", "c"]}
EXPOSURE = {"distribution": "uniform", "low": 1, "high": 5}
DESIGN = {
    "truth": POISSON,
    "params": {"Intercept": 0.2, "g[T.b]": 0.2, "g[T.c]": 0, "x": 0.3},
    "n": 120,
    "replicates": 3,
    "formula": "y ~ g + x",
    "covariates": {"g": GROUPS, "x": "normal", "t": EXPOSURE, "o": "uniform", "site": np.arange(20)},
}


def test_tests_of_terms_agree_with_statsmodels():
    def wald(term, **options):
        return {"test": "wald", "model": "model", "term": term, **options}

    tests = {
        "g": wald("g"),
        "robust": wald("x = 0.3", se="sandwich"),
        "clustered": wald("x", cluster="site"),
        "lr": {"test": "lr", "model": "model", "term": "g"},
    }
    study = zk.Study(**DESIGN, tests=tests, exposure="t", offset="o")
    result = study.run()
    data = study.data(2)

    def fitted(formula="y ~ g + x", **options):
        model = smf.poisson(formula, data, exposure=data["t"], offset=data["o"])
        return model.fit(disp=0, tol=1e-12, **options)

    clusters = {"groups": data["site"], "use_correction": False}
    expected = {
        "g": fitted().wald_test("g[T.b] = 0, g[T.c] = 0", scalar=True).pvalue,
        "robust": fitted(cov_type="HC0").wald_test("x = 0.3", scalar=True).pvalue,
        "clustered": stats.chi2.sf(fitted(cov_type="cluster", cov_kwds=clusters).tvalues["x"] ** 2 * 19 / 20, 1),
        "lr": stats.chi2.sf(2 * (fitted().llf - fitted("y ~ x").llf), 2),
    }
    found = result.tests().query("replicate == 2").set_index("test")["pvalue"].to_dict()
    assert found == pytest.approx(expected, rel=1e-5, abs=0)
    assert result.estimates().iloc[2]["x"] == pytest.approx(fitted().params["x"], rel=1e-7)


@pytest.mark.parametrize("draws", ["numpy", "device"])
@pytest.mark.filterwarnings("ignore:draws=")
def test_counts_grow_with_the_exposure(draws):
    models = {"with": POISSON, "without": {"model": POISSON, "formula": "y ~ 1", "exposure": None}}
    study = zk.Study(
        POISSON, {"Intercept": 0}, 4000, 2, models=models, covariates={"t": [1, 10]}, exposure="t", draws=draws
    )
    data = study.data(0)
    assert data.groupby("t")["y"].mean().tolist() == pytest.approx([1, 10], rel=0.07)
    result = study.run()
    assert result.estimates()["Intercept"][::2].tolist() == pytest.approx(np.log(data["y"].mean() / [5.5, 1]))
    assert "In the model 'without'" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exposure": "time"}, "unknown covariate for the exposure"),
        ({"exposure": "x"}, "must be positive"),
        ({"offset": "g"}, "must be numbers"),
        ({"offset": [1, 2]}, "name of one of the covariates"),
        ({"tests": {"t": {"test": "wald", "model": "model", "term": "age"}}}, "unknown term 'age'"),
        ({"tests": {"t": {"test": "wald", "model": "model"}}}, "needs the key 'term'"),
        ({"tests": {"t": {"test": "wald", "model": "model", "term": "x", "se": "robust"}}}, "standard-error method"),
        ({"tests": {"t": {"test": "wald", "model": "model", "term": "x", "cluster": "id"}}}, "covariate for cluster"),
        ({"tests": {"t": {"test": "lr", "model": "model", "term": "x", "se": "sandwich"}}}, "key of the test"),
    ],
)
def test_wrong_designs_are_refused(options, words):
    with pytest.raises(zk.InputError, match=words):
        zk.Study(**DESIGN, **options)


def test_a_test_of_a_mass_needs_no_second_model():
    tests = {
        "two models": {"test": "lr", "null": "poisson", "full": "zip"},
        "term": {"test": "lr", "model": "zip", "term": "pi_0"},
    }
    study = zk.Study(ZIP, {"lam": 2, "pi_0": 0.05}, 60, 10, models={"poisson": POISSON, "zip": ZIP}, tests=tests)
    pvalues = study.run().tests().pivot(index="replicate", columns="test", values="pvalue")
    np.testing.assert_allclose(pvalues["term"], pvalues["two models"])
