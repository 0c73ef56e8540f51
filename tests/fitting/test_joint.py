"""`fit_joint`: its maximum against SciPy, its statuses, the forms of its data, and its batches."""

import numpy as np
import pandas as pd
import pytest
from joint import (
    NB,
    NMES,
    POISSON,
    THREE,
    TWO,
    ZIP,
    frame_of,
    pair_logs,
    pairwise_logs,
    regression_logs,
    row_slopes,
    three_poissons,
    two_logs,
)
from scipy import optimize, stats

import zkjax as zk
from bench.joint import jobs, peer

pytestmark = pytest.mark.xdist_group("joint")
FRAME = frame_of()
BOTH_PARTS = {"formula": "~ x", "inflation": "~ x"}


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "never")


def check_against_scipy(fit, logs, start, bounds=None):
    """Return the negative Hessian, after SciPy has found the same maximum from another start."""
    options = {"ftol": 1e-15, "gtol": 1e-9}
    found = optimize.minimize(
        lambda at: -logs(at).sum(), start, bounds=bounds, method="L-BFGS-B", jac="3-point", options=options
    )
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-6)
    np.testing.assert_allclose(fit.params, found.x, atol=3e-5)
    return -peer.hessian(lambda at: logs(at).sum(), fit.params.to_numpy(), 2e-4)


def errors_from(information):
    return np.sqrt(np.diag(np.linalg.inv(information)))


def test_a_table_matches_scipy_by_every_method():
    fit = zk.fit_joint(TWO, FRAME)
    assert list(fit.params.index) == ["a:lam", "a:pi_0", "b:lam", "rho:a:b"]
    bounds = [(1, 5), (0.01, 0.9), (1, 5), (-0.7, 0.7)]
    information = check_against_scipy(fit, lambda at: two_logs(at, FRAME), [2, 0.2, 2, 0], bounds)
    np.testing.assert_allclose(fit.se(), errors_from(information), rtol=1e-4)
    slopes = row_slopes(lambda at: two_logs(at, FRAME), fit.params.to_numpy())
    np.testing.assert_allclose(fit.se("opg"), errors_from(slopes @ slopes.T), rtol=1e-4)
    moves = np.linalg.solve(information, slopes)
    np.testing.assert_allclose(fit.cov("sandwich"), moves @ moves.T, rtol=1e-3)
    totals = pd.DataFrame(moves.T).groupby(FRAME["site"]).sum()
    np.testing.assert_allclose(fit.cov(cluster="site"), totals.T @ totals * 30 / 29, rtol=1e-3)
    assert (fit.aic, fit.n) == (pytest.approx(8 - 2 * fit.loglik), 300)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.5, -0.8, 0.97])
def test_zkicmp_margins_match_scipy(rho):
    table = jobs.table_of(1, rho=rho)
    fit = zk.fit_joint(jobs.models(), frequencies=table)
    params, errors, loglik = peer.fit_table(table, jobs.POINTS, tolerance=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(fit.params, params, rtol=2e-4)
    np.testing.assert_allclose(fit.se(), errors, rtol=2e-3)


def test_a_regression_matches_scipy():
    frame = frame_of(slope=0.3)
    fit = zk.fit_joint(TWO, frame, **BOTH_PARTS)
    assert list(fit.params.index[1:5]) == ["a:x", "a:pi_0:Intercept", "a:pi_0:x", "b:Intercept"]
    start, bounds = (
        [1, 0.2, -1, 0, 0.5, -0.2, 0.3],
        [(0.7, 1.3), (0, 0.5), (-2, 0), (-1, 1), (0.3, 0.8), (-0.5, 0), (0, 0.7)],
    )
    information = check_against_scipy(fit, lambda at: regression_logs(at, frame), start, bounds)
    np.testing.assert_allclose(fit.se(), errors_from(information), rtol=1e-4)
    moved = zk.fit_joint(TWO, frame.assign(x=2000 + frame["x"] / 100), **BOTH_PARTS)
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert moved.tidy().loc["b:x", "z"] == pytest.approx(fit.tidy().loc["b:x", "z"], rel=1e-4)


@pytest.mark.slow
def test_real_counts_with_signed_masses_bins_and_an_exposure():
    frame = pd.read_csv(NMES).assign(years=lambda rows: 1 + rows.index % 2)
    visits, stays = frame["visits"].to_numpy(), frame["stays"].to_numpy()
    frame["visits"] = frame["visits"].astype(str).where(visits < 20, "20+")
    models = {"visits": zk.Model("negbin", modify=[0]), "stays": NB}
    fit = zk.fit_joint(models, frame, weights="people", exposure={"stays": "years"})

    def logs(params):
        lam, alpha, mass, intercept, other_alpha, rho = params
        ends = np.stack([np.minimum(visits, 20) - 1, np.where(visits < 20, visits, np.inf)])
        first = np.where(ends < 0, 0, mass + (1 - mass) * stats.nbinom.cdf(ends, 1 / alpha, 1 / (1 + alpha * lam)))
        mean = np.exp(intercept) * frame["years"].to_numpy()
        second = stats.nbinom.cdf([stays - 1, stays], 1 / other_alpha, 1 / (1 + other_alpha * mean))
        return frame["people"].to_numpy() * pair_logs(first, second, rho)

    bounds = [(5, 7), (0.6, 1.2), (-0.02, 0.1), (-1.8, -1.3), (2, 4), (0.1, 0.4)]
    information = check_against_scipy(fit, logs, [5, 1, 0, -1.5, 3, 0.2], bounds)
    np.testing.assert_allclose(fit.se(), errors_from(information), rtol=1e-3)


CORRELATIONS = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]


def test_three_responses_have_the_pairwise_maximum_and_sandwich_errors():
    frame = three_poissons(300, CORRELATIONS)
    fit = zk.fit_joint(THREE, frame)
    assert list(fit.params.index[3:]) == ["rho:a:b", "rho:a:c", "rho:b:c"]
    bounds = [(0.7, 1.3), (1.6, 2.4), (2.5, 3.5), (0, 0.7), (-0.5, 0), (0, 0.5)]
    information = check_against_scipy(fit, lambda at: pairwise_logs(at, frame), [1, 2, 3, 0, 0, 0], bounds)
    moves = np.linalg.solve(information, row_slopes(lambda at: pairwise_logs(at, frame), fit.params.to_numpy()))
    np.testing.assert_allclose(fit.se(), np.sqrt(np.diag(moves @ moves.T)), rtol=1e-4)
    assert "pairwise log-likelihood" in fit.summary()
    for refused in (lambda: fit.se("hessian"), lambda: fit.aic, lambda: fit.confint(method="profile")):
        with pytest.raises(zk.InputError, match="pairwise"):
            refused()


def test_correlations_that_no_matrix_has_end_on_the_boundary_of_the_valid_ones():
    """Counts that exclude each other have correlations whose sum is below -3/2."""
    cells = {
        (0, 0, 0): 5,
        (1, 0, 0): 30,
        (0, 1, 0): 30,
        (0, 0, 1): 30,
        (1, 1, 0): 1,
        (1, 0, 1): 2,
        (0, 1, 1): 1,
        (2, 0, 0): 4,
    }
    frame = pd.DataFrame([cell for cell, times in cells.items() for _ in range(times)], columns=list(THREE))
    fit = zk.fit_joint(THREE, frequencies=cells)
    assert (fit.status, "valid correlation matrices" in fit.message) == ("boundary", True)
    ab, ac, bc = fit.params.iloc[3:]
    assert 0 < np.linalg.eigvalsh([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])[0] < 1e-6

    def in_a_plane(at):
        return np.array([*at[:3], np.cos(at[3]), np.cos(at[4]), np.cos(at[3] + at[4])])

    found = optimize.minimize(
        lambda at: -pairwise_logs(in_a_plane(at), frame).sum(),
        [0.4, 0.3, 0.3, 2.1, 2.1],
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-9},
    )
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-5)
    np.testing.assert_allclose(fit.params, in_a_plane(found.x), atol=1e-4)
    assert np.isfinite(fit.se()).all()


def test_a_mass_ends_exactly_on_its_boundary():
    frame = FRAME.assign(a=FRAME["a"].where((FRAME["a"] > 0) | (FRAME.index % 20 == 0), 1))
    fit, without = zk.fit_joint(TWO, frame), zk.fit_joint({"a": POISSON, "b": POISSON}, frame)
    assert (fit.status, fit.params["a:pi_0"], "a:pi_0" in fit.message) == ("boundary", 0, True)
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-9)
    np.testing.assert_allclose(fit.se().dropna(), without.se(), rtol=1e-4)
    assert fit.confint(method="profile").loc["a:pi_0", "lower"] == 0
    assert fit.test("a:pi_0", "lr").pvalue == 1


@pytest.mark.parametrize(
    ("second", "changes", "status", "words"),
    [
        (ZIP, {"b": FRAME["a"]}, "no_finite_mle", "rho:a:b runs to 1"),
        (zk.Model(zk.Binomial(1)), {"b": FRAME["a"].eq(0).astype(int)}, "no_finite_mle", "rho:a:b runs to -1"),
        (POISSON, {"a": 0}, "not_identified", "a: every count is 0"),
    ],
    ids=["equal", "exclusive", "zeros"],
)
def test_a_fit_without_a_maximum_says_so_and_has_no_estimates(second, changes, status, words):
    models = {"a": ZIP, "b": second}
    with pytest.warns(zk.FitWarning, match=words):
        fit = zk.fit_joint(models, FRAME.assign(**changes))
    assert (fit.status, fit.ok, words in " ".join(fit.summary().split())) == (status, False, True)
    assert np.isnan([*fit.params, *fit.se(), fit.loglik, fit.correlation(), fit.probability({"a": 0, "b": 0})]).all()
    with pytest.raises(zk.InputError, match="no estimates"):
        fit.simulate()


def test_counts_that_vary_too_little_get_the_higher_of_two_maxima():
    """Under Poisson margins, binomial counts have a maximum on either side of 0."""
    # In the last three, the counts' own correlation has the sign of the lower one.
    counts = np.random.default_rng(0).binomial(5, 0.6, (400, 30, 2))[[0, 1, 2, 297, 344, 366]]
    fits = zk.fit_joint({"a": POISSON, "b": POISSON}, counts)
    assert fits.ok.all()
    for rows, loglik in zip(counts, fits.loglik):

        def loss(params, rows=rows):
            cdfs = [stats.poisson.cdf([y - 1, y], mean) for y, mean in zip(rows.T, params)]
            return -pair_logs(*cdfs, params[2]).sum()

        bounds = [(2, 4), (2, 4), (-0.9, 0.9)]
        ends = [optimize.minimize(loss, [*rows.mean(0), rho], bounds=bounds) for rho in (-0.6, 0.6)]
        assert loglik == pytest.approx(-min(end.fun for end in ends), abs=1e-5)


@pytest.mark.slow
def test_a_separated_margin_keeps_the_estimates_of_its_limit():
    frame = FRAME.assign(none=(FRAME.index < 40).astype(int))
    frame.loc[frame["none"] == 1, "b"] = 0
    with pytest.warns(zk.FitWarning, match="b:none"):
        fit = zk.fit_joint(TWO, frame, {"b": "~ none"})
    assert list(fit.params.index[~fit.identified]) == ["b:none"]

    def logs(params):
        lam, mass, intercept, rho = params
        a = frame["a"][:40].to_numpy()
        alone = np.log(mass * (a == 0) + (1 - mass) * stats.poisson.pmf(a, lam))
        return np.append(alone, two_logs([lam, mass, np.exp(intercept), rho], frame[40:]))

    estimates = fit.params.dropna().to_numpy()
    assert fit.loglik == pytest.approx(logs(estimates).sum(), abs=1e-6)
    np.testing.assert_allclose(row_slopes(logs, estimates).sum(1), 0, atol=1e-4)
    information = -peer.hessian(lambda at: logs(at).sum(), estimates, 2e-4)
    np.testing.assert_allclose(fit.se().dropna(), errors_from(information), rtol=1e-3)
    np.testing.assert_allclose(fit.probability({"b": 0}, new={"none": [1]}), 1, atol=1e-8)


@pytest.mark.slow
def test_an_incomplete_new_row_does_not_spoil_the_others():
    """With 0 in place of the year, the mean would be far too large to sum over."""
    frame = frame_of(slope=0.3)
    fit = zk.fit_joint(TWO, frame.assign(year=frame["x"] + 100), {"b": "~ year"})
    correlations = fit.correlation(new={"year": [100, np.nan]})
    np.testing.assert_allclose(correlations, [fit.correlation(new={"year": [100]}).item(), np.nan])


def test_every_form_of_a_table_gives_the_same_fit():
    expected = zk.fit_joint(TWO, FRAME).params
    crossed = pd.crosstab(FRAME["a"], FRAME["b"])
    cells = FRAME.value_counts(["a", "b"])
    array = np.zeros((12, 12))
    np.add.at(array, (FRAME["a"], FRAME["b"]), 1)
    fits = [zk.fit_joint(TWO, frequencies=table) for table in (crossed, crossed.T, cells, cells.to_dict(), array)]
    fits += [zk.fit_joint(TWO, FRAME[["a", "b"]].to_numpy()), zk.fit_joint(TWO, FRAME.to_dict("list"))]
    fits.append(zk.fit_joint(TWO, cells.reset_index(), weights="count"))
    for fit in fits:
        np.testing.assert_allclose(fit.params, expected, rtol=1e-9)
        assert fit.n == 300


def test_a_row_that_one_response_lacks_is_left_out_of_both():
    frame = frame_of(slope=0.3).astype(float).assign(z=lambda rows: rows["x"])
    holes = frame.copy()
    holes.loc[3, "a"] = holes.loc[5, "b"] = holes.loc[8, "z"] = np.nan
    formulas = {"formula": {"a": "a ~ x", "b": "z"}, "inflation": {"a": {0: "~ x"}}}
    fit = zk.fit_joint(TWO, holes, **formulas)
    np.testing.assert_allclose(fit.params, zk.fit_joint(TWO, frame.drop([3, 5, 8]), **BOTH_PARTS).params, rtol=1e-9)
    assert (fit.dropped, list(fit.predict().index[:5])) == (3, [0, 1, 2, 4, 6])
    assert list(zk.fit_joint(TWO, frame[["a", "b", "x"]], "~ .", inflation="~ .").params.index[:2]) == [
        "a:Intercept",
        "a:x",
    ]


def test_a_batch_equals_its_single_fits_and_keeps_a_bad_dataset_apart():
    frames = {
        "first": FRAME,
        "bad": FRAME.assign(b=-1),
        "short": frame_of(90, -0.4, seed=1),
        "zeros": FRAME.assign(a=0),
    }
    batch = zk.fit_joint(TWO, frames)
    assert list(batch.status) == ["converged", "invalid", "converged", "not_identified"]
    assert batch["bad"].message.startswith("b: the count -1")
    single = zk.fit_joint(TWO, frames["short"])
    pd.testing.assert_frame_equal(batch.tidy().loc["short"], single.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(batch[2].tidy("sandwich"), single.tidy("sandwich"), rtol=1e-6)
    assert batch.independence_test().pvalue[2] == pytest.approx(single.independence_test().pvalue)
    assert batch.probability({"a": 0, "b": 1})["short"] == pytest.approx(single.probability({"a": 0, "b": 1}))
    assert batch.correlation()["short"] == pytest.approx(single.correlation())
    assert list(batch[batch.ok].summary().index) == ["first", "short"]
    long = pd.concat(frames, names=["name", None]).reset_index("name")
    pd.testing.assert_frame_equal(
        zk.fit_joint(TWO, long, by="name").params.loc[list(frames)], batch.params, check_names=False
    )
    assert list(zk.fit_joint(TWO, frequencies=[np.zeros((3, 3)), [[9, 2, 1], [2, 3, 1], [1, 2, 4]]]).n) == [0, 25]


@pytest.mark.slow
def test_compiled_kernels_give_what_the_interpreter_does(monkeypatch):
    """The first response is evaluated by row, and the second on a grid."""
    frames = [frame_of(60, rho, seed) for seed, rho in enumerate([0.9, -0.5, 0.2])]
    interpreted = zk.fit_joint(TWO, frames, {"a": "~ x"}).tidy()
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    pd.testing.assert_frame_equal(zk.fit_joint(TWO, frames, {"a": "~ x"}).tidy(), interpreted, rtol=1e-7)


def test_a_coefficient_that_rests_on_one_cluster_is_named():
    fit = zk.fit_joint(TWO, FRAME.assign(lone=FRAME["site"] == 3), {"b": "~ lone"})
    with pytest.warns(zk.FitWarning, match="b:lone.* a certain cluster"):
        fit.se(cluster="site")


def test_sampling_weights_have_no_scale_and_no_likelihood_ratio():
    frame = FRAME.assign(w=1 + FRAME["site"] % 3)
    fit = zk.fit_joint(TWO, frame, sampling_weights=7.5 * frame["w"])
    np.testing.assert_allclose(fit.params, zk.fit_joint(TWO, frame, weights="w").params, rtol=1e-8)
    point, weight = fit.params.to_numpy(), frame["w"].to_numpy()
    information = -peer.hessian(lambda at: weight @ two_logs(at, frame), point, 2e-4)
    moves = np.linalg.solve(information, weight[None] * row_slopes(lambda at: two_logs(at, frame), point))
    np.testing.assert_allclose(fit.cov(), moves @ moves.T * 300 / 299, rtol=1e-3)
    assert fit.independence_test().name == "Wald test"
    with pytest.raises(zk.InputError, match="sampling_weights"):
        fit.independence_test("lr")


@pytest.mark.parametrize(
    ("models", "arguments", "words"),
    [
        ({"a": ZIP}, {}, "at least two"),
        ([ZIP, ZIP], {}, "a dict from each response"),
        ({"a": ZIP, "c": ZIP}, {}, "c: unknown column 'c'"),
        (TWO, {"formula": "a ~ x"}, "shared formula takes no response"),
        (TWO, {"formula": {"c": "~ x"}}, "unknown response in formula"),
        (TWO, {"formula": {"a": "~ b"}}, "response 'b' among its covariates"),
        (TWO, {"formula": "~ (1 | site)"}, "cluster='site'"),
        (TWO, {"formula": "~ x + I(2 * x)"}, r"a: .*I\(2 \* x\)"),
        (TWO, {"by": FRAME["site"]}, "by takes a column's name"),
        (TWO, {"dispersion": "~ x"}, "none of the models"),
        (TWO, {"inflation": {"b": "~ x"}}, "b: .*no masses"),
        (TWO, {"data": FRAME.assign(b=0.5)}, "b: .*0.5 at row 0"),
        ({"a": zk.Model(support=(1, None)), "b": ZIP}, {}, "a: .*outside the support"),
        (TWO, {"data": pd.crosstab(FRAME["a"], FRAME["b"])}, "frequencies="),
        (TWO, {"data": {(0, 0): 3}}, "frequencies="),
        (TWO, {"data": np.ones((4, 4))}, "rows by 2 responses"),
        (TWO, {"frequencies": [[1, 2], [3, 4]]}, "either as data or as frequencies"),
        (TWO, {"data": None, "frequencies": [[1, np.nan], [3, 4]]}, "whole numbers"),
        (TWO, {"data": None, "frequencies": [1, 2]}, "an axis for each"),
        (TWO, {"data": None, "frequencies": pd.crosstab(FRAME["a"], FRAME["b"], margins=True)}, "totals 'All'"),
        (TWO, {"data": None, "frequencies": FRAME}, "as data="),
        (TWO, {"data": None, "frequencies": [[1, 2], [3, 4]], "formula": "~ x"}, "choose from: a, b$"),
    ],
)
def test_bad_input_is_named(models, arguments, words):
    with pytest.raises(zk.InputError, match=words):
        zk.fit_joint(models, **{"data": FRAME, **arguments})
