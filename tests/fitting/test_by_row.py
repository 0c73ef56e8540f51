"""Offsets in formulas, and binomial trials that vary by row. The peers' fits come from reference/by_row.R."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit
from support import REFERENCE, ZIP, numeric_hessian

import zkjax as zk
from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("by_row")

FRAME = pd.read_csv(REFERENCE / "by_row.csv")
PEERS = json.loads((REFERENCE / "by_row.json").read_text())
TRIALS = zk.Binomial("n")
BINOMIAL = zk.Model(TRIALS)
ZIB = zk.Model(TRIALS, inflate=[0])
HURDLE = zk.Model(TRIALS, modify=[0])
MASS = "~ x + offset(np.log(t))"
COUNTS = np.arange(14)[:, None]


def fit_of(model=ZIB, frame=FRAME, formula="s ~ x", inflation=MASS, **options):
    return zk.fit(model, frame, formula=formula, inflation=inflation if model.points else None, **options)


def pmf_of(model, params, frame):
    """Return SciPy's probabilities of `COUNTS` by rows, for a model with the formulas of `fit_of`."""
    params = np.asarray(params)
    x, t, n = (frame[name].to_numpy() for name in "xtn")
    base = stats.binom.pmf(COUNTS, n, expit(params[0] + params[1] * x))
    lowest, highest = model.support or (0, 99)
    base = base * (lowest <= COUNTS) * (highest >= COUNTS) * ~np.isin(COUNTS, model.modify)
    odds = [t * np.exp(intercept + slope * x) for intercept, slope in params[2:].reshape(-1, 2)]
    masses = sum(of_point * (point == COUNTS) for of_point, point in zip(odds, model.points))
    return (masses + base / base.sum(0)) / (1 + sum(odds))


def loglik_of(model, params, frame):
    is_recorded = (frame["s"].to_numpy() <= COUNTS) & (frame.get("top", frame["s"]).to_numpy() >= COUNTS)
    return np.log((pmf_of(model, params, frame) * is_recorded).sum(0)).sum()


def mean_of(params, frame):
    return (COUNTS * pmf_of(ZIB, params, frame)).sum(0)


@pytest.fixture(scope="module")
def zib():
    return fit_of()


@pytest.mark.parametrize(
    ("name", "model", "arguments", "signs"),
    [
        ("zip", ZIP, {"formula": "y ~ x", "inflation": {0: MASS}}, 1),
        ("zip_intercept", ZIP, {"formula": "y ~ offset(np.log(t)) + x", "inflation": "~ offset(np.log(t))"}, 1),
        ("hurdle", zk.Model(modify=[0]), {"formula": "y ~ x", "inflation": MASS}, [1, 1, -1, -1]),
        ("dispersion", zk.Model("negbin"), {"formula": "y ~ x", "dispersion": "~ offset(np.log(t))"}, [1, 1, -1]),
        ("binomial", BINOMIAL, {"formula": "s ~ x"}, 1),
        ("binomial_intercept", BINOMIAL, {"formula": "s"}, 1),
        ("zib", ZIB, {"formula": "s ~ x", "inflation": MASS}, 1),
    ],
)
def test_fits_agree_with_r(name, model, arguments, signs):
    fit = zk.fit(model, FRAME, **arguments)
    assert fit.loglik == pytest.approx(PEERS[name]["loglik"], abs=1e-7)
    np.testing.assert_allclose(fit.params * signs, PEERS[name]["params"], atol=1e-5)
    np.testing.assert_allclose(fit.se(), PEERS[name]["se"], rtol=1e-4)


CENSORED = FRAME.assign(s=FRAME["s"].clip(upper=5), top=FRAME["s"].where(FRAME["s"] < 5, np.inf))
SLOW = pytest.mark.slow
CASES = [
    pytest.param(HURDLE, FRAME, id="hurdle"),
    pytest.param(zk.Model(TRIALS, inflate=[0, 1]), FRAME, id="two masses", marks=SLOW),
    pytest.param(zk.Model(TRIALS, support=(1, 9)), FRAME.query("0 < s < 10"), id="support", marks=SLOW),
    pytest.param(HURDLE, CENSORED, id="bins", marks=SLOW),
]


@pytest.mark.parametrize(("model", "frame"), CASES)
def test_a_fit_is_the_maximum_of_scipys_likelihood(model, frame):
    fit = fit_of(model, frame, upper="top" if "top" in frame else None)
    assert fit.loglik == pytest.approx(loglik_of(model, fit.params, frame), abs=1e-9)
    assert -optimize.minimize(lambda at: -loglik_of(model, at, frame), fit.params).fun < fit.loglik + 1e-8
    hessian = numeric_hessian(lambda at: loglik_of(model, at, frame), fit.params.to_numpy())
    np.testing.assert_allclose(fit.information(), -hessian, rtol=1e-4, atol=1e-4)
    pmf = pmf_of(model, fit.params, frame)
    np.testing.assert_allclose(fit.predict(), (COUNTS * pmf).sum(0), rtol=1e-9)
    np.testing.assert_allclose(fit.predict(which="cdf", at=3), pmf[:4].sum(0), rtol=1e-9)


def test_new_rows_bring_their_trials_and_offsets(zib):
    new = pd.DataFrame({"x": [0.5, -1, 2, 0], "t": [1, 9, 0.1, 2], "n": [13, 1, 4, 0]})
    pmf = pmf_of(ZIB, zib.params, new)
    fit = pickle.loads(pickle.dumps(zib))
    np.testing.assert_allclose(fit.predict(new, "pmf", at=COUNTS.ravel()).T, pmf, atol=1e-13)
    np.testing.assert_allclose(fit.predict(new, "cdf", at=[0, 3, 4]).T, pmf.cumsum(0)[[0, 3, 4]], atol=1e-13)
    quantiles = fit.predict(new, "quantile", at=[0.7, 1])
    assert quantiles[0.7].tolist() == (pmf.cumsum(0) < 0.7).sum(0).tolist()
    assert quantiles[1].tolist() == new["n"].tolist()
    lacking = new.assign(n=[np.nan, 1, 4, 0], t=[1, np.nan, 0.1, 2])
    assert fit.predict(lacking).isna().tolist() == [True, True, False, False]


def test_an_effect_includes_the_offset_and_at_sets_the_trials(zib):
    effects = zib.marginal_effects(variables=["x", "t"], at={"n": 10})["estimate"]
    for name, effect in zip("xt", effects):
        above, below = (FRAME.assign(n=10, **{name: FRAME[name] + step}) for step in (1e-5, -1e-5))
        assert effect == pytest.approx((mean_of(zib.params, above) - mean_of(zib.params, below)).mean() / 2e-5)
    with pytest.warns(zk.FitWarning, match="number of trials"):
        assert zib.marginal_effects(variables="n")["estimate"].isna().all()


def test_null_models_keep_the_offsets_and_trials(zib):
    for term, null in (("pi_0:x", "zib_without_x"), ("base:x", "zib_without_base_x")):
        ratio = 2 * (PEERS["zib"]["loglik"] - PEERS[null]["loglik"])
        assert zib.test(term, method="lr").statistic == pytest.approx(ratio, abs=1e-6)


def test_fits_with_other_offsets_or_trials_are_not_nested(zib):
    with pytest.raises(zk.InputError, match="offsets differ"):
        zk.lr_test(fit_of(inflation="~ offset(t)"), zib)
    with pytest.raises(zk.InputError, match="trials differ"):
        zk.lr_test(fit_of(BINOMIAL, FRAME.assign(n=FRAME["n"] + 1)), zib)


@pytest.mark.slow
def test_frequencies_residuals_and_draws_follow_each_row(zib):
    pmf = pmf_of(ZIB, zib.params, FRAME)
    expected = zib.frequencies()["expected"].to_numpy()
    np.testing.assert_allclose(expected[:-1], pmf.sum(1)[: len(expected) - 1], rtol=1e-9)
    mean = (COUNTS * pmf).sum(0)
    spread = np.sqrt((COUNTS**2 * pmf).sum(0) - mean**2)
    np.testing.assert_allclose(zib.residuals("pearson"), (FRAME["s"] - mean) / spread, rtol=1e-8)
    draws = zib.simulate(400)
    assert (draws <= FRAME["n"].to_numpy()).all()
    assert np.abs((draws.mean(0) - mean) / spread * 20).max() < 5


def test_rows_without_trials_are_left_out_and_missing_values_dropped():
    extra = pd.DataFrame({"x": 1.0, "s": 0, "n": [0, np.nan, 3], "t": [1, 1, np.nan]})
    fit = fit_of(HURDLE, pd.concat([extra, FRAME], ignore_index=True))
    assert (fit.n, fit.dropped) == (len(FRAME), 2)
    assert fit.loglik == pytest.approx(loglik_of(HURDLE, fit.params, FRAME))


@pytest.mark.slow
def test_batches_and_columns_fit_each_dataset_alone():
    frame = pd.concat([FRAME.assign(g="all"), FRAME[:9].assign(g="bad", s=13), FRAME[:99].assign(g="some")])
    batch = zk.fit_batch(ZIB, frame, by="g", formula="s ~ x", inflation=MASS)
    counts = pd.DataFrame({"all": FRAME["s"], "bad": 13, "some": FRAME["s"][:99]})
    columns = zk.fit_columns(ZIB, counts, "~ x", covariates=FRAME, inflation=MASS)
    for fits in (batch, columns):
        assert fits.loglik[0] == pytest.approx(PEERS["zib"]["loglik"], abs=1e-7)
        assert "more than its number of trials" in fits[1].message
        some = fits[2]
        assert some.loglik == pytest.approx(loglik_of(ZIB, some.params, FRAME[:99]))


def test_the_command_line_takes_a_column_of_trials(capsys):
    flags = ["--base", "binomial", "--trials", "n", "--inflate", "0", "--formula", "s ~ x", "--inflation", MASS]
    assert run(["fit", str(REFERENCE / "by_row.csv"), *flags, "--layout", "counts", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(PEERS["zib"]["loglik"], abs=1e-7)


@settings(max_examples=8)
@given(shift=st.floats(-40, 40), slope=st.floats(-10, 10), repeats=st.integers(1, 3))
def test_an_offset_within_the_columns_only_moves_their_coefficients(shift, slope, repeats):
    frame = FRAME.assign(z=shift + slope * FRAME["x"], w=repeats)
    fit = fit_of(frame=frame, inflation=f"{MASS} + offset(z)", weights="w")
    assert fit.loglik == pytest.approx(repeats * PEERS["zib"]["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.params + [0, 0, shift, slope], PEERS["zib"]["params"], atol=1e-5)


def with_first(**values):
    return FRAME.assign(**{name: FRAME[name].where(FRAME.index > 0, value) for name, value in values.items()})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: fit_of(frame=with_first(s=4, n=3)), "count 4 at row 0 is more than its number of trials, 3"),
        (lambda _: fit_of(frame=with_first(s=1, n=0)), "more than its number of trials, 0"),
        (lambda _: fit_of(frame=with_first(n=-1)), "whole numbers .* -1 at row 0"),
        (lambda _: fit_of(frame=with_first(n=20.5)), "whole numbers .* 20.5 at row 0"),
        (lambda _: fit_of(frame=with_first(t=0)), r"offset\(np.log\(t\)\)' is not finite at row 0"),
        (lambda _: fit_of(zk.Model(TRIALS, inflate=[0, 2])), "has 1 trial, so it can have no mass at 2"),
        (lambda _: fit_of(zk.Model(TRIALS, modify=[0, 1])), "no count below 2"),
        (lambda _: fit_of(formula="cbind(s, n - s) ~ x"), r"'s ~ ...' .*Binomial\('n'\)"),
        (lambda _: fit_of(inflation="~ x:offset(t)"), "a term of its own"),
        (lambda _: fit_of(inflation="~ x - offset(t)"), "a term of its own"),
        (lambda _: fit_of(inflation="~ offset(g)"), "one number for each row"),
        (lambda _: zk.fit(ZIB, [0, 1, 2]), "needs a frame and a formula"),
        (lambda _: zk.fit_columns(ZIB, np.ones((160, 2)), covariates=with_first(n=0)), "trials, 0"),
        (lambda _: ZIB.mean({"p": 0.5, "pi_0": 0.1}), "give a number"),
        (lambda _: zk.Study(ZIB, {"p": 0.5, "pi_0": 0.1}, n=20), "a study"),
        (lambda _: zk.Study({"model": ZIP, "inflation": MASS}, {}, n=160, covariates=FRAME), "can have no offset"),
        (lambda fit: fit.predict({"x": 0, "t": 1}), "need the column 'n'"),
        (lambda fit: fit.predict({"x": 0, "t": 1, "n": 0.5}), "whole numbers"),
        (lambda fit: fit.predict({"x": 0, "n": 1}), "'t'"),
    ],
)
def test_what_cannot_be_used_is_refused(zib, call, words):
    with pytest.raises(zk.InputError, match=words):
        call(zib)


@pytest.mark.slow
def test_equal_trials_give_the_errors_and_tests_of_a_fixed_number():
    fixed, by_row = (fit_of(zk.Model(base, inflate=[0]), FRAME.assign(n=12)) for base in (zk.Binomial(12), TRIALS))
    for result in (
        lambda fit: fit.se("expected"),
        lambda fit: fit.bootstrap(10, parametric=False),
        lambda fit: fit.residuals(),
        lambda fit: fit.predict(which="cdf", at=3, level=0.9),
    ):
        np.testing.assert_allclose(result(by_row), result(fixed), rtol=1e-6)


@pytest.mark.slow
def test_rows_merge_only_if_their_trials_and_offsets_agree():
    frame = FRAME.assign(x=np.sign(FRAME["x"]), t=np.ceil(FRAME["t"] / 2))
    many = pd.concat([frame] * 8)
    fit = fit_of(frame=many)
    assert fit._state.fitted.problem.merged_rows.length < len(frame)
    assert fit.loglik == pytest.approx(loglik_of(ZIB, fit.params, many))


def test_the_limits_of_a_mean_stay_within_the_rows_trials():
    fit = zk.fit(zk.Model(zk.Binomial("n")), {"y": [5, 9, 4], "n": [5, 10, 4]}, formula="y ~ 1")
    log_odds = fit.confint().loc["Intercept"].to_numpy()
    expected = np.outer([5, 10, 4], 1 / (1 + np.exp(-log_odds)))
    np.testing.assert_allclose(fit.predict(level=0.95)[["lower", "upper"]], expected)
    fixed = zk.fit(zk.Model(zk.Binomial(5)), {"y": [5, 4, 5]}, formula="y ~ 1")
    log_odds = np.log(14) + np.array([-1, 1]) * 1.959964 * np.sqrt(1 / 14 + 1)
    np.testing.assert_allclose(fixed.predict(level=0.95).iloc[0, 2:], 5 / (1 + np.exp(-log_odds)), rtol=1e-6)
