"""Fits with random effects against glmmTMB, and their formulas, boundaries, batches and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
from grouped import SALAMANDERS, grouped_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from support import POISSON, REFERENCE, ZINB, ZIP, quiet_fit

import zkjax as zk
from zkjax.data.formulas.random_terms import RandomTerm, split_random_terms

GLMMTMB = json.loads((REFERENCE / "salamanders.json").read_text())
USUAL = "count ~ spp + mined + (1 | site)"
FORMULA = "y ~ x + (1 | g)"
FRAME = grouped_frame([8] * 12)

# Each has the model, its formulas, and glmmTMB's log dispersion as a function of ours, with its slope.
PEERS = {
    "zip": (ZIP, USUAL, "~ mined", None),
    "zinb": (ZINB, USUAL, "~ mined", lambda alpha: (-np.log(alpha), 1 / alpha)),
    "hurdle": (zk.Model("negbin", modify=[0]), USUAL, "~ mined", lambda alpha: (-np.log(alpha), 1 / alpha)),
    "negbin1": (zk.Model("negbin1"), USUAL, None, lambda alpha: (np.log(alpha), 1 / alpha)),
    "genpoisson": (zk.Model("genpoisson"), USUAL, None, lambda a: (2 * np.log1p(a), 2 / (1 + a))),
    "cmp_mean": (zk.Model("cmp_mean"), USUAL, None, lambda nu: (-np.log(nu), 1 / nu)),
    "slope": (ZIP, "count ~ mined + DOP + (1 + DOP | site)", "~ mined", None),
    "in_mass": (zk.Model(modify=[0]), USUAL, "~ mined + (1 || site)", None),
}


def on_peers_scales(fit, of_dispersion):
    """Return the estimates and their errors in glmmTMB's order and on its scales."""
    ranked = []
    for name, value, error in zip(fit.params.index, fit.params, fit.se()):
        rank, slope = 0, 1
        if name in ("alpha", "nu"):
            rank, (value, slope) = 1, of_dispersion(value)
        elif name.startswith("sd:"):
            rank, value, slope = 2, np.log(value), 1 / value
        elif name.startswith("cor:"):
            rank, value, slope = 2, value / np.sqrt(1 - value**2), (1 - value**2) ** -1.5
        ranked.append((rank, value, error * slope))
    return np.array(sorted(ranked, key=lambda entry: entry[0]))[:, 1:].T


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "zip" else pytest.mark.slow) for name in PEERS]
)
def test_one_node_gives_what_glmmtmb_gives(name):
    model, formula, inflation, of_dispersion = PEERS[name]
    fit = zk.fit(model, SALAMANDERS, formula=formula, inflation=inflation, quadrature=1)
    estimates, errors = on_peers_scales(fit, of_dispersion)
    theirs = GLMMTMB[name]
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    assert (np.abs(estimates - theirs["estimates"]) < 1e-3 * errors).all()
    # glmmTMB takes its Hessian by finite differences of its gradient.
    np.testing.assert_allclose(errors, theirs["errors"], rtol=1e-3)
    spreads = fit.params.filter(like="sd:").index
    on_log_scale = np.array([theirs["estimates"], theirs["errors"]])[:, -len(fit.params.filter(like=":site")) :]
    their_limits = np.exp(stats.norm.interval(0.95, *on_log_scale[:, : len(spreads)])).T
    for limits in (fit.confint(), fit.tidy()):
        np.testing.assert_allclose(limits.loc[spreads, ["lower", "upper"]], their_limits, rtol=5e-3)


@pytest.mark.slow
def test_where_glmmtmb_stops_far_out_the_limit_has_its_other_estimates():
    fit = quiet_fit(zk.Model("negbin1", inflate=[0]), SALAMANDERS, formula=USUAL, inflation="~ mined", quadrature=1)
    theirs = GLMMTMB["separated"]
    assert fit.status == "no_finite_mle"
    assert fit.identified.index[~fit.identified].tolist() == ["pi_0:mined[T.yes]"]
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.params[:8], theirs["estimates"][:8], atol=1e-4)
    np.testing.assert_allclose(fit.se()[:8], theirs["errors"][:8], rtol=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_independent_effects_in_an_uncentred_covariate_reach_the_higher_of_two_maxima(unit):
    frame = grouped_frame([6] * 15, sd=0.3, slope_sd=0.6, intercept=3, mass_logit=-np.inf)
    frame["age"] = (frame["x"] + 20) / unit
    fit = zk.fit(POISSON, frame, formula="y ~ age + (age || g)", quadrature=1)
    # From glmmTMB 1.1.5. The other maximum has sd:g = 0 and the log-likelihood -367.79.
    assert fit.loglik == pytest.approx(-340.2916104, abs=1e-6)
    np.testing.assert_allclose(fit.params, [-4.301706, 0.361504 * unit, 6.258403, 0.313332 * unit], rtol=1e-5)


def test_groups_have_the_effects_and_predictions_of_glmmtmb():
    fit = zk.fit(ZIP, SALAMANDERS, formula=USUAL, inflation="~ mined", quadrature=1)
    theirs = GLMMTMB["effects"]
    effects = fit.random_effects().xs("Intercept", level="effect").loc[theirs["site"]]
    np.testing.assert_allclose(effects["estimate"], theirs["estimates"], atol=1e-5)
    np.testing.assert_allclose(effects["se"], theirs["errors"], rtol=1e-4)
    for group, theirs in GLMMTMB["predictions"].items():
        predicted = fit.predict(SALAMANDERS.iloc[[0, 11, 299]], group=group, level=0.95)
        np.testing.assert_allclose(predicted["estimate"], theirs["fit"], rtol=1e-4)
        np.testing.assert_allclose(predicted["se"], theirs["se.fit"], rtol=1e-4)
    assert "n = 644 in 23 groups" in fit.summary()


@pytest.mark.parametrize(
    ("text", "fixed", "terms"),
    [
        ("x + (1 | g)", "x", [("1", ("g",), True)]),
        ("(1+x||`a b`) + x - 1", "1 + x - 1", [("1+x", ("a b",), False)]),
        ("(a + b):c + (0 + I(x | z) | C(g):h)", "(a + b):c", [("0 + I(x | z)", ("g", "h"), True)]),
        ("I((a > 0) | (b > 0))", "I((a > 0) | (b > 0))", []),
    ],
)
def test_random_terms_are_taken_out_of_a_formula(text, fixed, terms):
    assert split_random_terms(text) == (fixed, [RandomTerm(*term) for term in terms])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ (1 | g) + (1 | h)"}, "neither crossed nor nested"),
        ({"formula": FORMULA, "inflation": "~ (1 | h)"}, "neither crossed nor nested"),
        ({"formula": "y ~ (1 | g/h)"}, "nested grouping factors"),
        ({"formula": "y ~ (1 | g + h)"}, "crossed grouping factors"),
        ({"formula": "y ~ x * (1 | g)"}, "a term of its own"),
        ({"formula": "y ~ x + (1 | np.log(g))"}, "a column's name must follow the bar"),
        ({"formula": "y ~ x + ar1(0 + x | g)"}, "names a covariance structure"),
        ({"formula": "y ~ (1 | g) + (x | g)"}, "'Intercept' twice"),
        ({"formula": "y ~ (1 + x + h + I(x**2) | g)"}, "4 random effects"),
        ({"formula": "y ~ (offset(x) | g)"}, "an offset has no coefficient"),
        ({"formula": "y ~ (1 | one)"}, "a single group"),
        ({"formula": "y ~ (1 | site)"}, "site"),
        ({"formula": FORMULA, "inflation": "~ (x | g)"}, "a random intercept alone"),
        ({"formula": FORMULA, "dispersion": "~ (1 | g)"}, "dispersion takes no random effect"),
        ({"formula": FORMULA, "sampling_weights": "one"}, "no sampling_weights"),
        ({"formula": FORMULA, "method": "em"}, "does not integrate"),
        ({"formula": FORMULA, "quadrature": 0}, "quadrature must be a whole number"),
        ({"formula": "y ~ (1 + x + h | g)", "quadrature": 30}, "past the limit"),
        ({"formula": "y ~ x", "quadrature": 1}, "no formula has one"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, words):
    with pytest.raises(zk.InputError, match=words):
        zk.fit(ZINB, FRAME.assign(h=np.resize([0, 1, 2], 96), one=1), **options)


def test_a_method_without_meaning_says_why():
    fit = zk.fit(ZIP, FRAME, formula=FORMULA)
    plain = zk.fit(ZIP, FRAME, formula="y ~ x")
    refused = {
        "only missing datum": fit.louis,
        "a whole group could have": lambda: fit.se("expected"),
        "leaves out single rows": lambda: fit.se("jackknife"),
        "are the independent units": lambda: fit.se(cluster="g"),
        "nonparametric bootstrap takes the rows": lambda: fit.bootstrap(parametric=False),
        "BCa": lambda: fit.confint(method="bca"),
        "Cox-Snell": lambda: fit.bias_corrected("cox_snell"),
        "Pearson's test takes the rows": fit.chi_square,
        "score test needs": lambda: fit.test("x", "score"),
        "gradient test of two fits": lambda: zk.gradient_test(plain, fit),
        "Vuong's test takes the rows": lambda: zk.vuong_test(plain, fit),
        "search for inflated counts takes the rows": lambda: zk.find_inflation(fit),
        "needs random effects": plain.random_effects,
        "group='typical' needs random effects": lambda: plain.predict(group="typical"),
        "the fit has no g 99": lambda: fit.predict({"x": [0], "g": [99]}),
        "lack the column 'g'": lambda: fit.predict({"x": [0]}),
        "it has random effects, and the second has none": lambda: zk.lr_test(fit, plain),
    }
    for words, call in refused.items():
        with pytest.raises(zk.InputError, match=words):
            call()
    assert zk.compare({"mixed": fit, "plain": plain}).loc["mixed", "aic"] == pytest.approx(8 - 2 * fit.loglik)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "is_identified"), [("arm | g", False), ("0 + C(arm) | g", False), ("0 + C(arm) || g", True)]
)
def test_two_arms_of_groups_determine_two_variances_and_no_correlation(effects, is_identified):
    frame = FRAME.assign(arm=FRAME["g"] % 2)
    fit = quiet_fit(POISSON, frame, formula=f"y ~ arm + ({effects})", quadrature=1)
    if is_identified:
        arms = zk.fit_batch(POISSON, frame, formula="y ~ (1 | g)", by="arm", quadrature=1)
        np.testing.assert_allclose(fit.params.iloc[2:], arms.params["sd:g"], rtol=1e-6)
    else:
        assert fit.status == "not_identified"
        assert "constant within each group" in fit.message


def alike_groups():
    """Groups that hold the same rows, so that nothing varies between them."""
    return pd.concat([FRAME.head(16).assign(g=number) for number in range(6)], ignore_index=True)


def test_a_variance_ends_exactly_at_zero():
    fit = zk.fit(ZIP, alike_groups(), formula=FORMULA)
    plain = zk.fit(ZIP, alike_groups(), formula="y ~ x")
    assert (fit.status, fit.params["sd:g"]) == ("boundary", 0)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-9)
    np.testing.assert_allclose(fit.se(), [*plain.se(), np.nan], rtol=1e-4)
    assert (fit.test("sd:g", "lr").statistic, fit.test("sd:g", "lr").pvalue) == (0, 1)
    assert (fit.random_effects()["estimate"] == 0).all()


@pytest.mark.slow
def test_a_correlation_ends_at_one_or_has_no_value():
    formula = "count ~ mined + Wtemp + (1 + Wtemp | site)"
    fit = zk.fit(ZINB, SALAMANDERS, formula=formula, quadrature=1)
    assert (fit.status, fit.params["cor:site:Intercept:Wtemp"]) == ("boundary", 1)
    assert fit.se().isna().tolist() == [False] * 7 + [True]
    # glmmTMB stops at a correlation of 0.99998, with a warning.
    assert 0 < fit.loglik + 868.833038368 < 1e-5

    none = zk.fit(ZIP, alike_groups(), formula="y ~ x + (1 + x | g)", quadrature=1)
    np.testing.assert_array_equal(none.params.iloc[3:], [0, 0, np.nan])
    assert "boundary of sd:g, sd:g:x;" in none.message


@pytest.mark.slow
def test_a_slope_does_not_care_for_the_origin_or_the_unit_of_its_column():
    frame = grouped_frame([12] * 15, slope_sd=0.4)
    fit = zk.fit(ZIP, frame, formula="y ~ x + (1 + x | g)", quadrature=1)
    moved = zk.fit(ZIP, frame.assign(x=1000 * frame["x"] + 2e6), formula="y ~ x + (1 + x | g)", quadrature=1)
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert moved.params["sd:g:x"] == pytest.approx(fit.params["sd:g:x"] / 1000, rel=1e-5)
    assert moved.se()["sd:g:x"] == pytest.approx(fit.se()["sd:g:x"] / 1000, rel=1e-4)
    apart = zk.fit(ZIP, frame, formula="y ~ x + (1 | g) + (0 + x | g)", quadrature=1)
    assert list(apart.params.index[3:]) == ["sd:g", "sd:g:x"]
    assert apart.loglik == pytest.approx(zk.fit(ZIP, frame, formula="y ~ x + (x || g)", quadrature=1).loglik)
    assert fit.test("cor:g:Intercept:x", "lr").statistic == pytest.approx(2 * (fit.loglik - apart.loglik), abs=1e-6)


@settings(max_examples=4)
@given(st.permutations(range(96)))
def test_the_order_of_rows_and_the_kind_of_label_do_not_matter(order):
    fit = zk.fit(ZIP, FRAME, formula=FORMULA)
    shuffled = FRAME.iloc[order].assign(g=lambda frame: "site " + frame["g"].astype(str))
    with_gap = pd.concat([shuffled, pd.DataFrame({"g": [None], "x": [0.0], "y": [50]}, index=[96])])
    other = zk.fit(ZIP, with_gap, formula="y ~ . + (1 | g)")
    assert other.dropped == 1
    np.testing.assert_allclose(other.params, fit.params, rtol=1e-7)
    np.testing.assert_allclose(other.predict().sort_index(), fit.predict(), rtol=1e-6)


def test_separation_leaves_the_estimates_of_the_other_rows():
    frame = FRAME.assign(dead=np.resize([0, 0, 0, 1], 96))
    frame["y"] *= 1 - frame["dead"]
    fit = quiet_fit(POISSON, frame, formula="y ~ x + dead + (1 | g)", quadrature=1)
    others = zk.fit(POISSON, frame[frame["dead"] == 0], formula=FORMULA, quadrature=1)
    assert fit.status == "no_finite_mle"
    assert "dead runs to -inf" in fit.message
    np.testing.assert_allclose(
        fit.tidy().drop("dead")[["estimate", "se"]], others.tidy()[["estimate", "se"]], rtol=1e-4
    )
    assert np.isnan(fit.params["dead"])
    assert zk.fit(POISSON, frame, formula="y ~ x + dead + (1 | g)", quadrature=1, prior_sd=2.5).ok


@pytest.mark.slow
def test_batches_and_matrices_give_the_single_fits(engine):
    frames = [grouped_frame(sizes, seed) for seed, sizes in enumerate([[8] * 12, [1, 30, 4, 9, 17, 6], [40]])]
    frames += [frames[0].assign(y=0), frames[0].assign(y=-1)]
    long = pd.concat([frame.assign(study=n, g=frame["g"] + 5 * n) for n, frame in enumerate(frames)], ignore_index=True)
    batch = zk.fit_batch(ZIP, long, formula=FORMULA, by="study", quadrature=1)
    assert batch.status.tolist() == ["converged"] * 2 + ["not_identified"] * 2 + ["invalid"]
    assert "a single group" in batch[2].message
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ZKJAX_COMPILE", "never")
        counts = sparse.csr_array(np.column_stack([frames[0]["y"], frames[0]["y"][::-1], np.zeros(96)]))
        matrix = zk.fit_columns(ZIP, counts, "~ x + (1 | g)", covariates=frames[0][["x", "g"]], quadrature=1)
        np.testing.assert_allclose(matrix.params.iloc[0], batch.params.iloc[0], rtol=1e-6)
        assert matrix.test("x", "lr").pvalue[0] == pytest.approx(batch.test("x", "lr").pvalue[0], rel=1e-5)
        for number in range(2):
            single = zk.fit(ZIP, frames[number], formula=FORMULA, quadrature=1)
            np.testing.assert_allclose(batch.tidy().loc[number], single.tidy(), rtol=1e-5)
            np.testing.assert_allclose(batch.random_effects().loc[number], single.random_effects(), rtol=1e-4)
            np.testing.assert_allclose(batch.predict().loc[number], single.predict(), rtol=1e-5)
            np.testing.assert_allclose(batch[number].predict(), single.predict(), rtol=1e-5)
            effects = batch.marginal_effects(group="known").loc[number]
            np.testing.assert_allclose(effects, single.marginal_effects(group="known"), rtol=1e-4)
