"""Predictions for new rows and marginal effects: closed forms, differences of predictions, and R's emmeans."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import PEERS, POISSON, ZINB, ZIP, quiet_fit, survey_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("formulas")

COUNTS = [1, 2, 3, 2, 3, 4, 5, 4, 5, 6, 7, 6]
AGED = pd.DataFrame({"y": COUNTS[:8], "age": [30, 35, 41, 49, 50, 55, 62, 70], "g": list("aaaabbbb")})
SURVEY = survey_frame()
EMMEANS = PEERS["emmeans"]


@pytest.fixture(scope="module")
def zip_fit():
    return zk.fit(ZIP, SURVEY, formula="y ~ x + g + sex", inflation="~ x + sex")


def test_integer_categories():
    fit = zk.fit(POISSON, {"y": COUNTS, "g": pd.Categorical(np.repeat([1, 2, 3], 4))}, formula="y ~ g")
    for _ in range(2):
        assert fit.marginal_effects()["estimate"].to_dict() == pytest.approx({"g[2 - 1]": 2, "g[3 - 1]": 4})
        assert fit.predict({"g": [1, 2, 3]}).tolist() == pytest.approx([2, 4, 6])
    assert fit.predict({"g": 2.0}).tolist() == pytest.approx([4])


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("I(age >= 50)", "age[50 to 70 vs 30 to 49]"),
        ("C(age >= 50)", "age[50 to 70 vs 30 to 49]"),
        ("np.where(age < 50, 7, -1)", "age[50 to 70 vs 30 to 49]"),
        ("I(age // 50)", "age[50 to 70 vs 30 to 49]"),
        ("pd.qcut(age, 2)", "age[50 to 70 vs 30 to 49]"),
        ("I(g == 'b')", "g[b - a]"),
        ("flag", "flag[True - False]"),
        ("code.map({3: 0, 8: 1})", "code[8.0 - 3.0]"),
    ],
)
def test_a_step_has_one_contrast(term, label):
    frame = AGED.assign(flag=(AGED["age"] >= 50).astype(object), code=np.repeat([3, 8], 4))
    frame.loc[8] = [1, None, None, None, None]
    effects = zk.fit(POISSON, frame, formula=f"y ~ {term}").marginal_effects()
    se = np.sqrt(2 / 4 + 4 / 4)
    assert effects.index.tolist() == [label]
    assert effects.loc[label, ["estimate", "se", "p"]].tolist() == pytest.approx([2, se, 2 * stats.norm.sf(2 / se)])


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("np.log(v)", lambda v: 1 / v),
        ("np.abs(v - 3)", lambda v: np.sign(v - 3)),
        ("np.minimum(v, 0.01)", lambda v: v < 0.01),
        ("np.tanh(v / 2)", lambda v: (1 - np.tanh(v / 2) ** 2) / 2),
        ("np.maximum(v, 0.001)", np.ones_like),
        ("I((v - 0.001) ** 1.5)", lambda v: 1.5 * np.sqrt(v - 0.001)),
    ],
)
def test_slopes_across_magnitudes_at_kinks_and_at_the_ends(term, slope):
    values = np.array([0.001, 0.02, 1, 3, 3, 40, 900, 2000])
    fit = zk.fit(POISSON, AGED.assign(v=values), formula=f"y ~ {term}")
    expected = (fit.predict() * fit.params.iloc[1] * slope(values)).mean()
    assert fit.marginal_effects().loc["v", "estimate"] == pytest.approx(expected, rel=1e-4)


def test_a_jump_inside_one_term_stands_beside_its_slope():
    fit = zk.fit(POISSON, AGED, formula="y ~ I(age * (age > 49.5))")
    intercept, coefficient = fit.params
    expected = {
        "age": (fit.predict() * coefficient * (AGED["age"] >= 50)).mean(),
        "age[jump after 49.5]": np.exp(intercept) * np.expm1(49.5 * coefficient),
    }
    assert fit.marginal_effects()["estimate"].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("np.sqrt(age - 30)", "no finite slope"),
        ("I(age > 45 + y)", "differ by row"),
        ("np.log(age).round(7)", "steps|rounded"),
        ("np.log(age).astype('float32')", "steps|rounded"),
    ],
)
def test_an_effect_that_does_not_exist_is_nan(term, words):
    fit = zk.fit(POISSON, AGED, formula=f"y ~ {term}")
    with pytest.warns(zk.FitWarning, match=words):
        assert fit.marginal_effects(variables="age")["estimate"].isna().tolist() == [True]


def test_a_term_of_the_other_rows_has_no_slope():
    def z_score(values):
        return (values - values.mean()) / values.std()

    with pytest.raises(zk.InputError, match="scale"):
        zk.fit(POISSON, AGED, formula="y ~ z_score(age)").marginal_effects()


def test_a_column_of_0_and_1_has_a_contrast_on_request():
    old = np.repeat([0, 1], 4)
    by_formula = zk.fit(POISSON, AGED.assign(old=old), formula="y ~ old")
    by_array = zk.fit(POISSON, AGED[["y"]], X=pd.DataFrame({"one": 1, "old": old}))
    for fit in (by_formula, by_array):
        assert fit.marginal_effects()["estimate"].to_dict() == pytest.approx({"old": 3 * np.log(2)})
        assert fit.marginal_effects(discrete=True)["estimate"].to_dict() == pytest.approx({"old[1 - 0]": 2})
        assert fit.marginal_effects(by="old")["estimate"].tolist() == pytest.approx(np.log(2) * np.array([2, 4]))
        assert fit.marginal_effects(at={"old": 2})["estimate"].tolist() == pytest.approx([8 * np.log(2)])


def test_new_columns_are_matched_by_name_or_refused():
    fit = zk.fit(POISSON, AGED["y"].to_numpy()[:, None], X=pd.DataFrame({"one": 1, "old": np.repeat([0, 1], 4)}))
    assert fit.predict(pd.DataFrame({"old": [1, None], "one": 1})).tolist() == pytest.approx([4, np.nan], nan_ok=True)
    assert fit.predict({"old": 0, "one": 1}).tolist() == fit.predict([[1, 0]]).tolist() == pytest.approx([2])
    with pytest.raises(zk.InputError, match="lack the column 'one'"):
        fit.predict(pd.DataFrame({"a": [1], "b": [1]}))


def test_a_new_row_that_lacks_a_value_is_nan():
    fit = zk.fit(POISSON, AGED.assign(t=1.0), formula="y ~ g", exposure="t")
    new = pd.DataFrame({"g": ["b", None, "a", "a"], "t": [2, 1, np.nan, 1], "y": [3, 3, 3, None]}, list("pqrs"))
    assert fit.predict(new).to_dict() == pytest.approx({"p": 8, "q": np.nan, "r": np.nan, "s": 2}, nan_ok=True)
    assert fit.predict(new, level=0.9).notna().sum(axis=1).tolist() == [4, 0, 0, 4]
    assert fit.predict(new, "pmf").tolist() == pytest.approx([stats.poisson.pmf(3, 8), *[np.nan] * 3], nan_ok=True)
    assert fit.predict(new[1:2]).isna().all()
    assert fit.marginal_effects(at={"t": 3})["estimate"].tolist() == pytest.approx([6])
    assert fit.marginal_effects(variables="t")["estimate"].tolist() == pytest.approx([3])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.predict(AGED, type="zero"), "which='masses'"),
        (lambda fit: fit.predict(AGED, "response"), "which='mean'"),
        (lambda fit: fit.predict(AGED, inflation=[[1]]), "no such array as inflation="),
        (lambda fit: fit.predict(which="P(Y = 0)", at=1), "takes no at"),
        (lambda fit: fit.marginal_effects(which="pmf"), r"P\(Y = 0\)"),
        (lambda fit: fit.marginal_effects(which="P(Y = -1)"), "negative"),
        (lambda fit: fit.marginal_effects(at={"age": 30}), "unknown variable 'age'"),
        (lambda fit: fit.marginal_effects(at={"g": "q"}), "never saw"),
        (lambda fit: fit.marginal_effects(at={"g": [None]}), "finite values"),
        (lambda fit: fit.marginal_effects(at=0), "as in at="),
        (lambda fit: fit.marginal_effects(at={"g": "a"}, by="g"), "cannot do both"),
        (lambda fit: fit.marginal_effects(by=[1, 2]), "one label for each of the 8 rows"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(zk.InputError, match=words):
        call(zk.fit(POISSON, AGED, formula="y ~ g"))


def test_errors_without_a_level_are_not_dropped_silently():
    with pytest.warns(zk.FitWarning, match="level="):
        zk.fit(POISSON, AGED, formula="y ~ g").predict(se="sandwich")


def test_later_changes_to_the_data_do_not_reach_a_fit():
    frame = AGED.copy()
    fit = zk.fit(POISSON, frame, formula="y ~ np.log(age)")
    before = fit.marginal_effects(by="g"), fit.predict()
    frame.loc[:, ["age", "g"]] = 1, "z"
    frame.index.name = "changed"
    pd.testing.assert_frame_equal(fit.marginal_effects(by="g"), before[0])
    pd.testing.assert_series_equal(fit.predict(), before[1])


# Batches


def test_an_integer_is_a_position_and_loc_takes_labels():
    batch = zk.fit_batch(POISSON, {"y": COUNTS, "site": np.repeat([1, 2, 3], 4)}, formula="y", by="site")
    assert [batch.loc[site].params["lam"] for site in (1, 2, 3)] == pytest.approx([2, 4, 6])
    assert [fit.params["lam"] for fit in (batch[0], batch[-1], *batch)] == pytest.approx([2, 6, 2, 4, 6])
    with pytest.warns(zk.FitWarning, match=r"batch.loc\[1\]"):
        assert batch[1].params["lam"] == pytest.approx(4)
    with pytest.raises(IndexError, match=r"batch.loc\[3\]"):
        batch[3]
    with pytest.raises(KeyError):
        batch.loc[0]
    batch.params.index.name = "changed"
    assert batch.se().index.name == "site"


@pytest.mark.slow
@pytest.mark.parametrize("k", [3, 30, 40])
def test_an_effect_on_a_far_tail_keeps_its_digits(k):
    frame = {"x": np.repeat([0, 1, 2, 3], 3), "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
    fit = zk.fit(POISSON, frame, formula="y ~ x")
    lam = fit.predict().to_numpy()
    slope = (fit.params["x"] * lam * stats.poisson.pmf(k, lam)).mean()
    effects = [fit.marginal_effects(which=f"P(Y {sign} {k})")["estimate"].item() for sign in (">", "<=")]
    np.testing.assert_allclose(effects, [slope, -slope], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("frequencies", [[first, 24, 9, 1] for first in range(10, 90, 6)] + [[30, 20, 10, 5]])
def test_a_probability_held_on_its_boundary_has_no_error(frequencies, engine):
    fit = zk.fit(zk.Model(modify=[0]), dict(enumerate(frequencies, 1)))
    for which, value in (("P(Y = 0)", 0), ("P(Y > 0)", 1)):
        prediction = fit.predict(which=which, level=0.95).iloc[0]
        np.testing.assert_allclose(prediction, [value, np.nan, np.nan, np.nan], atol=1e-12)


def test_a_mass_on_its_boundary_is_predicted_without_an_error():
    fit = zk.fit(zk.Model(inflate=[0]), {"y": COUNTS, "x": np.arange(12)}, formula="y ~ x")
    np.testing.assert_array_equal(fit.predict(which="pi_0", level=0.95).iloc[0], [0, np.nan, np.nan, np.nan])
    without_mass = zk.fit(POISSON, {"y": COUNTS, "x": np.arange(12)}, formula="y ~ x")
    np.testing.assert_allclose(fit.predict(level=0.95), without_mass.predict(level=0.95), rtol=1e-7)


@pytest.mark.parametrize(
    ("argument", "values", "advice"),
    [
        ("exposure", lambda t: t, "exposure='t'"),
        ("offset", lambda t: np.log(t / 1000), "exposure='t'"),
        ("offset", lambda t: t.to_numpy(), "offset='t'"),
    ],
)
def test_an_offset_given_as_the_values_of_a_variable_is_held_with_a_warning(argument, values, advice):
    frame = pd.DataFrame({"y": COUNTS, "t": np.linspace(1, 3, 12), "x": np.tile([0.0, 1, 3], 4)})
    fit = zk.fit(POISSON, frame, formula="y ~ t + x", **{argument: values(frame["t"])})
    with pytest.warns(zk.FitWarning, match=advice):
        effect = fit.marginal_effects(variables="t")["estimate"].item()
    assert effect == pytest.approx(fit.params["t"] * np.mean(COUNTS))
    with pytest.warns(zk.FitWarning, match=advice):
        fit.marginal_effects(variables="x", at={"t": 2})
    assert fit.marginal_effects(variables="x")["estimate"].item() == pytest.approx(fit.params["x"] * np.mean(COUNTS))


def test_a_row_of_a_frame_has_its_prediction():
    frame = pd.DataFrame({"y": COUNTS, "g": pd.Categorical(np.repeat([1, 2, 3], 4)), "note": "text"})
    fit = zk.fit(POISSON, frame, formula="y ~ g")
    assert fit.predict(frame.iloc[5]).to_dict() == pytest.approx({5: 4})


def test_a_dict_of_datasets_takes_covariates():
    design = pd.DataFrame({"one": 1, "old": np.repeat([0, 1], 4)})
    datasets = {"a": COUNTS[:8], "b": COUNTS[4:]}
    for X in (design, {"b": design, "a": design}):
        effects = zk.fit_batch(POISSON, datasets, X=X).marginal_effects(discrete=True, by="one")["estimate"]
        assert effects.to_dict() == pytest.approx({("a", "old[1 - 0]", 1): 2, ("b", "old[1 - 0]", 1): 2})
    with pytest.raises(zk.InputError, match="in that order"):
        zk.fit_batch(POISSON, datasets, X={"a": design, "b": design[["old", "one"]]})
    for X in (design[::-1], {"a": design, "b": design[::-1]}):
        with pytest.raises(zk.InputError, match="differs from that of the data"):
            zk.fit_batch(POISSON, {name: pd.Series(counts) for name, counts in datasets.items()}, X=X)


@pytest.mark.parametrize("table", [{0: 3, 1: 2}, zk.Table({0: 3, 1: 2})])
@pytest.mark.parametrize("rows", [{"X": np.ones((2, 1))}, {"sampling_weights": [[1, 2]] * 2}, {"offset": [[0, 1]] * 2}])
def test_tables_in_a_batch_take_nothing_by_row(table, rows):
    for datasets in ([table, table], {"a": table, "b": table}):
        with pytest.raises(zk.InputError, match="frequency table has no rows"):
            zk.fit_batch(POISSON, datasets, **rows)


@pytest.mark.slow
def test_a_batch_has_the_effects_of_its_fits():
    arguments = {"formula": "y ~ x + I(dose >= 2)", "inflation": "~ np.log(t)", "exposure": "t"}
    request = {"which": "P(Y = 0)", "at": {"x": [0, 1]}, "by": "g"}
    batch = zk.fit_batch(ZIP, SURVEY, by="sex", **arguments)
    for sex, rows in SURVEY.groupby("sex"):
        expected = zk.fit(ZIP, rows, **arguments).marginal_effects(**request)
        pd.testing.assert_frame_equal(batch.marginal_effects(**request).loc[sex], expected, rtol=1e-5)
        pd.testing.assert_frame_equal(batch.loc[sex].marginal_effects(**request), expected, rtol=1e-5)


# Several parts


@pytest.mark.slow
@pytest.mark.parametrize("model", [ZINB, zk.Model("cmp", modify=[0])], ids=["zinb", "hurdle cmp"])
@pytest.mark.parametrize("which", ["mean", "base_mean", "positive_mean", "masses", "P(Y = 1)", "P(Y > 2)"])
def test_effects_through_all_parts_and_the_exposure(model, which):
    fit = zk.fit(model, SURVEY, formula="y ~ x + g", inflation="~ np.log(t) + g", exposure="t")
    effects = fit.marginal_effects(which=which, by="sex", at={"x": 0.5})["estimate"]

    def average(**values):
        return (
            fit.predict(SURVEY.assign(**{"x": 0.5, **values}), which).groupby(SURVEY["sex"]).mean().to_numpy().ravel()
        )

    expected = {
        "x": (average(x=0.5001) - average(x=0.4999)) / 0.0002,
        "t": (average(t=SURVEY["t"] + 1e-5) - average(t=SURVEY["t"] - 1e-5)) / 2e-5,
        "g[c - a]": average(g="c") - average(g="a"),
    }
    for label, values in expected.items():
        assert effects[label].to_numpy() == pytest.approx(values, rel=1e-5, abs=1e-9)


def test_the_mean_of_the_positive_counts(zip_fit):
    rate = zip_fit.predict(which="base_mean")
    assert zip_fit.predict(which="positive_mean").to_numpy() == pytest.approx(rate / -np.expm1(-rate))


@pytest.mark.slow
def test_a_separated_fit_has_the_effects_of_its_limit():
    frame = {"y": [0, 0, 0, 1, 2, 3, 2, 4, 3, 4, 5, 4, 2, 6, 3, 5], "g": np.repeat(["a", "b"], 8)}
    fit = quiet_fit(zk.Model(modify=[0]), frame, formula="y ~ g", inflation="~ g")
    effects = [fit.marginal_effects(which=which).iloc[0] for which in ("mean", "positive_mean", "p_0")]
    assert [effect["estimate"] for effect in effects] == pytest.approx([4 - 1.5, 4 - 2.4, -3 / 8])
    assert effects[2]["se"] == pytest.approx(np.sqrt(3 / 8 * 5 / 8 / 8))


# R's emmeans. pscl's Hessian is numerical, and so are the slopes of emtrends.


def grid_of(**values):
    """Return the combinations of the values, with the first varying fastest, as in R."""
    return pd.MultiIndex.from_product(list(values.values())[::-1], names=list(values)[::-1]).to_frame(index=False)


def test_poisson_means_and_their_limits_match_emmeans():
    fit = zk.fit(POISSON, SURVEY, formula="y ~ x + g + sex + dose")
    found = fit.predict(grid_of(g=list("abc"), sex=list("fm"), x=[1], dose=[2]), level=0.95)
    assert found.to_numpy() == pytest.approx(np.array(EMMEANS["poisson"]), rel=1e-7)


@pytest.mark.parametrize(
    ("mode", "which"),
    [
        ("response", "mean"),
        pytest.param("count", "base_mean", marks=pytest.mark.slow),
        pytest.param("zero", "pi_0", marks=pytest.mark.slow),
        pytest.param("prob0", "P(Y = 0)", marks=pytest.mark.slow),
    ],
)
def test_zip_means_slopes_and_contrasts_match_emmeans(zip_fit, mode, which):
    groups = ["a"] if mode == "zero" else list("abc")
    at = {"sex": list("fm"), "x": [-1, 1]}
    found = {
        "means": zip_fit.predict(grid_of(g=groups, x=at["x"], sex=at["sex"]), which, level=0.95),
        "slopes": zip_fit.marginal_effects(which=which, variables="x", at={**at, "g": groups}),
        "contrasts": zip_fit.marginal_effects(which=which, variables="g", at=at).sort_index(level=["sex", "x"]),
    }
    # For P(Y = 0), emmeans has a gradient of only two or three digits.
    columns = ["estimate"] if mode == "prob0" else ["estimate", "se"]
    for kind, expected in EMMEANS[mode].items():
        assert found[kind][columns].to_numpy() == pytest.approx(np.array(expected)[:, : len(columns)], rel=1e-4), kind


@pytest.mark.slow
def test_a_hurdles_positive_mean_matches_emmeans():
    fit = zk.fit(zk.Model(modify=[0]), SURVEY, formula="y ~ x + g + sex", inflation="~ x + sex")
    found = fit.predict(grid_of(g=list("abc"), sex=list("fm"), x=[1]), "base_mean", level=0.95)
    assert found[["estimate", "se"]].to_numpy() == pytest.approx(np.array(EMMEANS["positive"]), rel=1e-4)


@pytest.mark.slow
def test_average_effects_match_emmeans():
    fit = zk.fit(POISSON, SURVEY, formula="y ~ g * sex + dose")
    slopes = fit.marginal_effects(variables="dose", by="sex")[["estimate", "se"]]
    assert slopes.to_numpy() == pytest.approx(np.array(EMMEANS["slopes_by_sex"]), rel=1e-5)
    changes = fit.marginal_effects(variables="g")[["estimate", "se"]]
    assert changes.to_numpy() == pytest.approx(np.array(EMMEANS["changes"]), rel=1e-7)
