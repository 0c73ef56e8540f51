"""The table of coefficients, the summary, and functions of the parameters."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import POISSON, ZIP, T, survey_frame

import zkjax as zk
from zkjax.report.estimates import rounded

pytestmark = pytest.mark.xdist_group("formulas")

SURVEY = survey_frame()
FORMULA = "y ~ x + g + sex + dose"


def test_tidy_matches_statsmodels():
    peer = smf.poisson(FORMULA, SURVEY).fit(disp=0, cov_type="HC0")
    lower, upper = peer.conf_int(0.1).T.to_numpy()
    columns = {"estimate": peer.params, "se": peer.bse, "z": peer.tvalues, "p": peer.pvalues}
    expected = pd.DataFrame(columns).assign(lower=lower, upper=upper)
    found = zk.fit(POISSON, SURVEY, formula=FORMULA).tidy("sandwich", 0.9)
    pd.testing.assert_frame_equal(found, expected, check_like=True, rtol=1e-6)
    assert list(found) == list(expected)


def test_only_coefficients_become_ratios():
    fit = zk.fit(ZIP, SURVEY, formula="y", inflation="~ sex")
    plain, ratios = fit.tidy(), fit.tidy(exp=True)
    on_scale = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(ratios.iloc[1:][on_scale], np.exp(plain.iloc[1:][on_scale]))
    pd.testing.assert_frame_equal(ratios[["z", "p"]], plain[["z", "p"]])
    pd.testing.assert_series_equal(ratios.loc["lam"], plain.loc["lam"])
    assert ratios.loc["lam", ["z", "p"]].isna().all()
    assert ratios["se"].iloc[2] == pytest.approx(fit.delta(lambda p: jnp.exp(p["pi_0:sex[T.m]"]))["se"].item())
    lines = fit.summary(exp=True).splitlines()
    assert "Base (poisson): lam, its mean" in lines
    assert "Mass at 0: log-odds of an extra 0, against a count from the base; shown as odds ratios" in lines


def test_a_batch_is_tidy_by_dataset():
    table = zk.fit_batch(ZIP, frequencies=[list(T.values()), [30, 0, 0, 0, 0]]).tidy()
    pd.testing.assert_frame_equal(table.loc[0], zk.fit(ZIP, T).tidy())
    assert table.loc[1].isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "arguments", "headings"),
    [
        (
            zk.Model("cmp", modify=[0]),
            {"inflation": "~ x", "dispersion": "~ sex"},
            [
                "Base (cmp, before truncation): log of lam, the rate in lam^y / (y!)^nu, which is not the mean",
                "Dispersion: log of nu, which is 1 for the Poisson, and larger for less spread",
                "Hurdle at 0: log-odds of Y = 0, against a count from the base",
            ],
        ),
        (
            zk.Model("poisson_lindley", inflate=[0, 2]),
            {"exposure": "t"},
            [
                "Base (poisson_lindley): log of its mean, per unit of exposure t",
                "Mass: pi_k, the probability of an extra k",
            ],
        ),
        (zk.Model(zk.Binomial(40)), {}, ["Base (binomial): log-odds of p, the probability of a success"]),
    ],
)
def test_a_summary_names_each_parts_link_and_event(model, arguments, headings):
    summary = zk.fit(model, SURVEY, formula="y ~ x", **arguments).summary()
    assert [
        line for line in summary.splitlines() if line.startswith(("Base", "Dispersion", "Hurdle", "Mass"))
    ] == headings
    assert all(heading in summary._repr_html_() for heading in headings)


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (0.271688, 0.0308358, ["0.2717", "0.0308"]),
        (2.3456e-5, 4.321e-6, ["0.0000235", "0.0000043"]),
        (2.3456e-9, 4.321e-10, ["2.346e-09", "4.321e-10"]),
        (1.0000000234, 4.321e-9, ["1.0000000234", "0.0000000043"]),
        (12345.678, 432.1, ["12345.7", "432.1"]),
        (1234567.8, 43210.9, ["1234568", "43211"]),
        (0, np.nan, ["0.0000", ""]),
        (np.inf, np.nan, ["inf", ""]),
    ],
)
def test_digits_follow_the_error(estimate, se, shown):
    table = pd.DataFrame({"estimate": [estimate], "se": se, "z": 8.8109, "p": 1e-18})
    assert rounded(table).iloc[0].tolist() == [*shown, "8.81", "<0.0001"]


def test_delta_tests_each_value():
    estimate, se, _, _, z, p = zk.fit(POISSON, T).delta(lambda p: p["lam"] - 0.6).iloc[0]
    assert (estimate, se) == pytest.approx((0.08, np.sqrt(0.68 / 200)))
    assert (z, p) == pytest.approx((estimate / se, 2 * stats.norm.sf(estimate / se)))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: np.exp(p["lam"]), "jax.numpy"),
        (lambda p: math.log(p["lam"]), "jax.numpy"),
        (lambda p: max(p["lam"], 1), "jax.numpy"),
        (lambda p: p["lamb"], "did you mean 'lam'"),
    ],
)
def test_delta_explains_what_it_needs(function, words):
    with pytest.raises(zk.InputError, match=words):
        zk.fit(POISSON, T).delta(function)
