"""`fit.test`, against R's car and lmtest, closed forms, and SciPy's constrained maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import PEERS, POISSON, ZINB, ZIP, ZKIP, T, oracle_loglik, quiet_fit, survey_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("formulas")

SURVEY = survey_frame()
FREQUENCIES = np.array(list(T.values()))


@pytest.fixture(scope="module")
def poisson():
    return zk.fit(POISSON, SURVEY, formula="y ~ x + g + sex + dose")


@pytest.fixture(scope="module")
def zip_fit():
    return zk.fit(ZIP, SURVEY, formula="y ~ x + g + sex", inflation="~ x + sex")


@pytest.mark.parametrize("method", ["wald", "lr", "score"])
@pytest.mark.parametrize("hypothesis", PEERS["poisson_tests"])
def test_poisson_tests_match_r(poisson, hypothesis, method):
    test = poisson.test(hypothesis, method)
    df = 2 if hypothesis.startswith("g") else 1
    assert (test.statistic, test.df) == (pytest.approx(PEERS["poisson_tests"][hypothesis][method], rel=1e-7), df)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, df))


@pytest.mark.parametrize("method", ["wald", pytest.param("lr", marks=pytest.mark.slow)])
@pytest.mark.parametrize("hypothesis", PEERS["zip_tests"])
def test_zip_tests_match_pscl(zip_fit, hypothesis, method):
    expected = PEERS["zip_tests"][hypothesis][method]
    assert zip_fit.test(hypothesis, method).statistic == pytest.approx(expected, rel=1e-4 if method == "wald" else 1e-6)


def test_wald_takes_clusters(zip_fit):
    assert zip_fit.test("g", cluster="site").statistic == pytest.approx(PEERS["zip_clustered_wald"], rel=1e-4)
    with pytest.warns(zk.FitWarning, match="certain cluster"), pytest.warns(zk.FitWarning, match="too few clusters"):
        assert np.isnan(zip_fit.test("g", cluster="sex").pvalue)


@pytest.mark.parametrize("lacking", ["a", "c"])
def test_a_dataset_that_lacks_a_level_does_not_stop_its_batch(poisson, lacking):
    rows = pd.concat([SURVEY[SURVEY["g"] != lacking]] * 20 + [SURVEY], keys=["part"] * 20 + ["whole"], names=["set"])
    batch = zk.fit_batch(POISSON, rows.reset_index("set"), formula="y ~ x + g + sex + dose", by="set")
    null = zk.fit(POISSON, SURVEY, formula="y ~ g + sex + dose")
    np.testing.assert_allclose(batch.test("x", "lr").statistic, [np.nan, 2 * (poisson.loglik - null.loglik)])


@pytest.mark.slow
@pytest.mark.parametrize(("multiple", "shift"), [(-1, 0), (2, 3)])
def test_a_constraint_across_parts_matches_scipy(zip_fit, multiple, shift):
    base = np.column_stack([np.ones(360), SURVEY["x"], SURVEY["g"] == "b", SURVEY["g"] == "c", SURVEY["sex"] == "m"])

    def loss(free):
        mass = special.expit(base[:, [0, 1, 4]] @ [free[5], multiple * free[1] + shift, free[6]])
        return -np.log(
            mass * (SURVEY["y"] == 0) + (1 - mass) * stats.poisson.pmf(SURVEY["y"], np.exp(base @ free[:5]))
        ).sum()

    with np.errstate(all="ignore"):
        least = np.nanmin([optimize.minimize(loss, np.full(7, start), tol=1e-10).fun for start in (0.0, -1.0)])
    test = zip_fit.test(f"pi_0:x = {multiple} * x + {shift}", "lr")
    assert test.statistic == pytest.approx(2 * (zip_fit.loglik + least), rel=1e-7)


@pytest.mark.parametrize(
    ("model", "hypothesis", "null_values"),
    [
        (ZIP, "lam = 1.2", lambda free: [1.2, free]),
        pytest.param(ZIP, "lam = 2 * pi_0 + 0.5", lambda free: [2 * free + 0.5, free], marks=pytest.mark.slow),
        pytest.param(zk.Model(modify=[0]), "pi_0 = -0.1", lambda free: [free, -0.1], marks=pytest.mark.slow),
    ],
)
def test_constraints_on_a_table_match_scipy(model, hypothesis, null_values):
    fit = zk.fit(model, T)
    least = optimize.minimize_scalar(
        lambda free: -oracle_loglik(model, null_values(free), FREQUENCIES), bounds=(0, 0.9), options={"xatol": 1e-10}
    )
    assert fit.test(hypothesis, "lr").statistic == pytest.approx(2 * (fit.loglik + least.fun), rel=1e-7)


@pytest.mark.slow
def test_a_constraint_within_a_part_is_that_of_a_substituted_column(zip_fit):
    frame = SURVEY.assign(male=SURVEY["sex"] == "m")
    null = quiet_fit(ZIP, frame, formula="y ~ I(x - male) + g", offset=-2.0 * frame["male"], inflation="~ x + sex")
    assert zip_fit.test("x + sex[T.m] = -2", "lr").statistic == pytest.approx(2 * (zip_fit.loglik - null.loglik))


def test_a_whole_part_is_tested_against_the_model_without_it():
    null, full = zk.fit(POISSON, T), zk.fit(ZIP, T)
    for method, test in (("lr", zk.lr_test), ("score", zk.score_test), ("wald", zk.wald_test)):
        found, expected = full.test("pi_0", method, se="expected" if method == "wald" else None), test(null, full)
        assert (found.pvalue, found.law) == (pytest.approx(expected.pvalue), "half chi-square(0), half chi-square(1)")
    at_zero = zk.fit(ZIP, {0: 10, 1: 40, 2: 30, 3: 20})
    assert (at_zero.test("pi_0").pvalue, at_zero.test("pi_0 = 0", "lr").pvalue) == (1, 1)
    with pytest.warns(zk.FitWarning, match="on its boundary"):
        assert np.isnan(at_zero.test("pi_0 = 0.1").pvalue)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parts", "hypothesis", "null_model", "null_parts"),
    [
        (ZINB, {}, "alpha", ZIP, {}),
        (ZINB, {"dispersion": "~ sex"}, "alpha:sex", ZINB, {}),
        (ZIP, {"inflation": "~ sex"}, "pi_0", POISSON, {}),
        (ZKIP, {"inflation": "~ sex"}, "pi_2:sex", ZKIP, {"inflation": {0: "~ sex", 2: "~ 1"}}),
        (zk.Model(modify=[0]), {"inflation": "~ sex"}, "p_0:sex", zk.Model(modify=[0]), {}),
    ],
)
def test_the_null_model_is_the_one_that_a_user_would_fit(model, parts, hypothesis, null_model, null_parts):
    for formula in ("y ~ x", "y"):
        full = quiet_fit(model, SURVEY, formula=formula, **parts)
        expected = zk.lr_test(quiet_fit(null_model, SURVEY, formula=formula, **null_parts), full, resamples=19)
        found = full.test(hypothesis, "lr", resamples=19)
        assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue), rel=1e-6)


def test_a_separated_term_has_only_a_likelihood_ratio():
    fit = quiet_fit(POISSON, {"y": [1, 2, 3, 2, 0, 0, 0, 0], "g": list("aaaabbbb")}, formula="y ~ g")
    assert fit.test("g", "lr").statistic == pytest.approx(16 * np.log(2))
    assert fit.test("Intercept").statistic == pytest.approx(8 * np.log(2) ** 2)
    with pytest.warns(zk.FitWarning, match="no finite estimate"):
        assert np.isnan(fit.test("g").pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [
        ("sex", "C(sex)[T.m] = 0 (with C(sex):x left in the model)"),
        ("x : sex", "C(sex)[T.m]:x = 0"),
        (["sex", "sex:x"], "C(sex)[T.m] = C(sex)[T.m]:x = 0"),
        ("sex * x", "C(sex)[T.m] = x = C(sex)[T.m]:x = 0"),
        ("dose", "I(dose >= 2) = 0"),
        ("I(dose>=2)", "I(dose >= 2) = 0"),
        ("lam:I(t^2)", "I(t ** 2) = 0"),
        ("C(sex)[T.m]:x", "C(sex)[T.m]:x = 0"),
    ],
)
def test_terms_are_found_however_they_are_written(hypothesis, words):
    fit = zk.fit(POISSON, SURVEY, formula="y ~ C(sex) * x + I(dose >= 2) + I(t^2)")
    assert fit.test(hypothesis).hypothesis == words


def test_equations_take_any_names():
    frame = SURVEY.rename(columns={"x": "a = b, c", "dose": "1"})
    fit = zk.fit(POISSON, frame, formula="y ~ `a = b, c` + g + `1` + I(t^2 >= 1)")
    names = ["a = b, c", "1", "I(t ** 2 >= 1)"]
    weights = pd.Series([1, -0.5, -3], names)
    expected = (weights @ fit.params[names] - 1) ** 2 / (weights @ fit.cov().loc[names, names] @ weights)
    for text in ("a = b, c == 1 + `1` / 2 + 3 * I(t^2>=1)", "-(`1` + 2) = 6 * base:I(t ** 2 >= 1) - `a = b, c` * 2"):
        assert fit.test(text).statistic == pytest.approx(expected)
        assert fit.test([text, text]).df == 1
    assert fit.test("a = b, c").pvalue == pytest.approx(fit.tidy().loc["a = b, c", "p"])


@pytest.mark.parametrize(
    ("hypothesis", "arguments", "words"),
    [
        ("sexe", {}, "did you mean 'sex'"),
        ("pi_0:g", {}, "unknown term"),
        ("x * x = 1", {}, "no linear equation"),
        ("x = z", {}, "no linear equation"),
        ("x >= 0", {}, "no linear equation"),
        ("x = 1, x = 2", {}, "contradict"),
        ("x - pi_0:x", {}, "write 'x - pi_0:x = 0'"),
        ("x + sex - 1", {}, "neither a term nor an equation"),
        ("x + 1", {}, "unknown term"),
        ("x = x", {}, "whatever"),
        ("lam", {}, "cannot be left out"),
        ("pi_0", {}, "only method='lr'"),
        (3, {}, "is text"),
        ("x", {"method": "lrt"}, "did you mean 'lr'"),
        ("x", {"method": "lr", "cluster": "site"}, "go with method='wald'"),
        ("pi_0, x = 1", {"method": "lr"}, "no smaller model"),
    ],
)
def test_a_bad_hypothesis_is_refused(zip_fit, hypothesis, arguments, words):
    with pytest.raises(zk.InputError, match=words):
        zip_fit.test(hypothesis, **arguments)


@pytest.mark.parametrize("hypothesis", ["lam = 0", "pi_0 = -0.1", "pi_0 + pi_2 = 0", "pi_0 = pi_2 = 0.5", "pi_0, pi_2"])
def test_a_hypothesis_at_or_past_the_ends_is_refused(hypothesis):
    with pytest.raises(zk.InputError, match="range|less than 1|not several"):
        zk.fit(ZKIP, T).test(hypothesis)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hypothesis", "method"), [("g", "wald"), ("g", "lr"), ("x = 0.3", "lr"), ("x = 0.3", "score")]
)
def test_a_batch_has_the_tests_of_its_fits(hypothesis, method):
    frame = SURVEY.assign(y=SURVEY["y"].mask(SURVEY["stratum"] == 1, -1))
    table = zk.fit_batch(POISSON, frame, formula="y ~ x + g", by="stratum").test(hypothesis, method).to_frame()
    singles = [zk.fit(POISSON, rows, formula="y ~ x + g") for _, rows in SURVEY.query("stratum > 1").groupby("stratum")]
    pvalues = np.array([fit.test(hypothesis, method).pvalue for fit in singles])
    ranks = stats.rankdata(pvalues)
    adjusted = [min((5 * pvalues / ranks)[pvalues >= pvalue]) for pvalue in pvalues]
    assert list(table)[:4] == ["statistic", "df", "p", "p_adjusted"]
    assert table["p"].tolist() == pytest.approx([np.nan, *pvalues], rel=1e-5, nan_ok=True)
    assert table["p_adjusted"].tolist() == pytest.approx([np.nan, *adjusted], rel=1e-5, nan_ok=True)
