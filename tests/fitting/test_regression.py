"""Regression against SciPy, statsmodels and equivalent formulations."""

import warnings

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
from scipy import special, stats
from support import POISSON, ZIP, T, numeric_hessian, reference_data, regression_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("regression")
FRAME = regression_frame()
X = np.column_stack([np.ones(len(FRAME)), FRAME.x])


@pytest.fixture(scope="module")
def fit():
    return zk.fit(ZIP, FRAME, formula="y ~ x", inflation="~ z")


def parts(theta, frame=FRAME):
    theta = np.asarray(theta)
    return np.exp(theta[0] + theta[1] * frame.x.to_numpy()), special.expit(theta[2] + theta[3] * frame.z.to_numpy())


def zip_loglik(theta):
    lam, pi = parts(theta)
    return np.log(pi * (FRAME.y == 0) + (1 - pi) * stats.poisson.pmf(FRAME.y, lam)).sum()


def gradient(function, theta):
    return np.array([(function(theta + h) - function(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])


def test_covariates_on_the_base_and_the_mass(fit):
    theta = fit.params.to_numpy()
    assert list(fit.params.index) == ["Intercept", "x", "pi_0:Intercept", "pi_0:z"]
    assert fit.loglik == pytest.approx(zip_loglik(theta), rel=1e-12)
    np.testing.assert_allclose(gradient(zip_loglik, theta), 0, atol=1e-5)
    np.testing.assert_allclose(fit.cov(), np.linalg.inv(-numeric_hessian(zip_loglik, theta, 1e-3)), rtol=1e-3)
    np.testing.assert_allclose(fit.se("louis"), fit.se("hessian"), rtol=1e-8)


@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_all_solvers_agree(fit, method):
    other = zk.fit(ZIP, FRAME, formula="y ~ x", inflation="~ z", method=method)
    np.testing.assert_allclose(other.params, fit.params, rtol=1e-7)


def test_polars_and_plain_arrays(fit):
    frame = polars.from_pandas(FRAME)
    np.testing.assert_allclose(zk.fit(ZIP, frame, formula="y ~ x", inflation="~ z").params, fit.params)
    arrays = zk.fit(ZIP, FRAME.y.to_numpy(), X=X, inflation=np.column_stack([X[:, 0], FRAME.z]))
    np.testing.assert_allclose(arrays.params, fit.params)
    np.testing.assert_allclose(arrays.predict(X[:3], inflation=[[1, z] for z in FRAME.z[:3]]), fit.predict()[:3])


def test_an_intercept_alone_is_the_table_fit():
    fit = zk.fit(ZIP, pd.DataFrame({"y": list(T), "w": list(T.values())}), formula="y ~ 1", weights="w")
    assert [*fit.params, *fit.se(), fit.loglik] == pytest.approx(
        [np.log(0.94441859), 0.27998029, 0.12821186 / 0.94441859, 0.08216241, -223.44373362], abs=1e-7
    )


def test_rand_health_data_against_statsmodels():
    data = sm.datasets.randhie.load_pandas()
    design = sm.add_constant(data.exog)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.ZeroInflatedPoisson(data.endog, design, exog_infl=design[["const", "idp"]]).fit(
            maxiter=500, gtol=1e-8, disp=0
        )
    fit = zk.fit(ZIP, data.endog, X=design, inflation=design[["const", "idp"]])
    assert fit.loglik >= peer.llf - 1e-8
    np.testing.assert_allclose(fit.params, np.roll(peer.params, -2), atol=1e-5)


def test_categories_splines_exposure_and_sandwich_against_statsmodels():
    fit = zk.fit(POISSON, FRAME, formula="y ~ g * x + bs(z, df=4)", exposure="t")
    peer = sm.GLM(FRAME.y, fit._state.dataset.designs["base"].values[0].T, sm.families.Poisson(), exposure=FRAME.t)
    clusters = np.arange(len(FRAME)) // 8
    np.testing.assert_allclose(fit.params, peer.fit(tol=1e-13).params, atol=1e-9)
    np.testing.assert_allclose(fit.se("sandwich"), peer.fit(cov_type="HC0", tol=1e-13).bse, rtol=1e-6)
    grouped = peer.fit(cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": False}, tol=1e-13)
    np.testing.assert_allclose(fit.se("sandwich", cluster=clusters), grouped.bse * np.sqrt(50 / 49), rtol=1e-6)


def test_a_hurdle_is_a_logit_and_a_truncated_fit():
    fit = zk.fit(zk.Model(modify=[0]), FRAME, formula="y ~ x", inflation="~ z")
    logit = sm.Logit(FRAME.y == 0, sm.add_constant(FRAME.z)).fit(disp=0)
    positive = sm.TruncatedLFPoisson(FRAME.y[FRAME.y > 0], X[FRAME.y > 0]).fit(method="newton", disp=0)
    assert list(fit.params.index[2:]) == ["p_0:Intercept", "p_0:z"]
    np.testing.assert_allclose(
        [*fit.params, fit.loglik], [*positive.params, *logit.params, positive.llf + logit.llf], rtol=1e-6
    )
    lam, p = parts(fit.params)
    np.testing.assert_allclose(fit.predict(), (1 - p) * lam / -np.expm1(-lam), rtol=1e-10)


def test_a_censored_response():
    def loglik(theta):
        lam = np.exp(X @ theta)
        return np.where(FRAME.y >= 4, stats.poisson.logsf(3, lam), stats.poisson.logpmf(FRAME.y, lam)).sum()

    fit = zk.fit(POISSON, FRAME.assign(y=[y if y < 4 else "4+" for y in FRAME.y]), formula="y ~ x")
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), rel=1e-12)
    np.testing.assert_allclose(gradient(loglik, fit.params.to_numpy()), 0, atol=1e-5)
    same = zk.fit(POISSON, FRAME.y.clip(upper=4), X=X, upper=FRAME.y.astype(float).where(FRAME.y < 4, np.inf))
    np.testing.assert_allclose(same.params, fit.params)


@pytest.mark.slow
def test_a_constant_mass_beside_a_varying_one_with_covariates_on_dispersion():
    rng = np.random.default_rng(1)
    frame = regression_frame(2000)
    drawn = rng.poisson(np.exp(1.2 + 0.4 * frame.x) * rng.gamma(2, 0.5, 2000))
    frame["y"] = np.where(rng.random(2000) < 0.15, 3, np.where(rng.random(2000) < special.expit(frame.z - 1), 0, drawn))
    fit = zk.fit(zk.Model("negbin", inflate=[0, 3]), frame, formula="y ~ x", dispersion="~ z", inflation={0: "~ z"})

    def loglik(t):
        lam, alpha, zero = (
            np.exp(t[0] + t[1] * frame.x),
            np.exp(t[2] + t[3] * frame.z),
            special.expit(t[4] + t[5] * frame.z),
        )
        inner = zero * (frame.y == 0) + (1 - zero) * stats.nbinom.pmf(frame.y, 1 / alpha, 1 / (1 + alpha * lam))
        return np.log(t[6] * (frame.y == 3) + (1 - t[6]) * inner).sum()

    assert list(fit.params.index[2:]) == ["alpha:Intercept", "alpha:z", "pi_0:Intercept", "pi_0:z", "pi_3"]
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), rel=1e-12)
    np.testing.assert_allclose(gradient(loglik, fit.params.to_numpy()), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("column", "words"), [(FRAME.x * 2, "'w' is collinear with 'x'"), (7.0, "'w' is constant.*'Intercept'")]
)
def test_a_redundant_column_is_named(column, words):
    with pytest.raises(ValueError, match=words):
        zk.fit(ZIP, FRAME.assign(w=column), formula="y ~ x + w")


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 2020), (1e-6, 0)])
def test_the_scale_of_a_column_changes_only_its_coefficient(fit, scale, shift):
    moved = zk.fit(ZIP, FRAME.assign(x=FRAME.x * scale + shift), formula="y ~ x", inflation="~ z")
    np.testing.assert_allclose(moved.params[1:] * [scale, 1, 1], fit.params[1:], rtol=1e-7)
    np.testing.assert_allclose(moved.se()[1:] * [scale, 1, 1], fit.se()[1:], rtol=1e-7)


@pytest.mark.parametrize(
    ("count", "options", "term"),
    [(0, {"formula": "y ~ g"}, r"g\[T.c\]"), (3, {"formula": "y ~ 1", "inflation": "~ g"}, r"pi_3:g\[T.c\]")],
)
def test_separation_names_its_term(count, options, term):
    frame = FRAME.assign(y=FRAME.y.mask((FRAME.g == "c") | (FRAME.index % 5 == 0), count))
    with pytest.warns(zk.FitWarning, match=f"separation.*rising as {term} runs to .inf\\."):
        fit = zk.fit(zk.Model(inflate=[count]), frame, **options)
    assert fit.status == "no_finite_mle"
    assert fit.se().isna().sum() == 1


def test_missing_values_are_dropped_from_all_parts():
    frame = FRAME.assign(z=FRAME.z.mask(FRAME.index < 3), y=FRAME.y.mask(FRAME.index == 9))
    fit = zk.fit(ZIP, frame, formula="y ~ x", inflation="~ z")
    np.testing.assert_allclose(fit.params, zk.fit(ZIP, frame.dropna(), formula="y ~ x", inflation="~ z").params)
    assert (fit.n, fit.dropped) == (396, 4)
    assert "4 rows were dropped" in fit.summary()
    with pytest.raises(ValueError, match="not on the same data"):
        zk.lr_test(zk.fit(ZIP, frame, formula="y ~ x"), fit)


def test_the_lung_regression_finds_the_highest_maximum():
    for method in ("auto", "em", "lbfgs"):
        fit = zk.fit(
            zk.Model(inflate=[0, 1, 2]), reference_data("lung_rows"), formula="ph.ecog ~ age + sex", method=method
        )
        assert fit.loglik == pytest.approx(-239.806, abs=5e-4)


def test_predictions(fit):
    new = FRAME.iloc[[5, 2, 40]]
    lam, pi = parts(fit.params, new)
    zero = pi + (1 - pi) * np.exp(-lam)
    expected = {
        ("mean", None): (1 - pi) * lam,
        ("variance", None): (1 - pi) * lam * (1 + pi * lam),
        ("base_mean", None): lam,
        ("masses", None): pi,
        ("pmf", 0): zero,
        ("cdf", 2): pi + (1 - pi) * stats.poisson.cdf(2, lam),
        ("quantile", 0.9): stats.poisson.ppf((0.9 - pi) / (1 - pi), lam),
        ("posterior", None): np.where(new.y == 0, pi / zero, 0),
    }
    for (which, at), values in expected.items():
        found = fit.predict(new, which, at=at)
        assert list(found.index) == [5, 2, 40]
        np.testing.assert_allclose(np.ravel(found), values, rtol=1e-10)
    slope = gradient(lambda theta: (1 - parts(theta, new)[1]) * parts(theta, new)[0], fit.params.to_numpy())
    table = fit.predict(new, level=0.95)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(slope.T @ fit.cov().to_numpy() @ slope)), rtol=1e-6)
    np.testing.assert_allclose(table["upper"], table["estimate"] * np.exp(1.959964 * table["se"] / table["estimate"]))


def test_predicting_needs_exposure_and_known_levels():
    fit = zk.fit(ZIP, FRAME, formula="y ~ g", exposure="t")
    new = pd.DataFrame({"g": ["a", "a"], "t": [1.0, 3]})
    assert fit.predict(new).tolist() == pytest.approx(
        np.array([1, 3]) * np.exp(fit.params.iloc[0]) * (1 - fit.params["pi_0"])
    )
    for frame, words in (
        (new[["g"]], "need theirs"),
        (new.assign(g="q"), "never saw.*q"),
        (new.assign(t=0), "exposure must be positive"),
    ):
        with pytest.raises(ValueError, match=words):
            fit.predict(frame)
    with pytest.raises(ValueError, match="exposure must be positive, but is 0 at row 7"):
        zk.fit(ZIP, FRAME.assign(t=FRAME.t.mask(FRAME.index == 7, 0)), formula="y ~ g", exposure="t")
    effects = fit.marginal_effects()["estimate"]
    assert effects["g[b - a]"] == pytest.approx(
        (fit.predict(FRAME.assign(g="b")) - fit.predict(FRAME.assign(g="a"))).mean()
    )


def test_marginal_effects(fit):
    def effects(theta):
        lam, pi = parts(theta)
        return np.array([((1 - pi) * lam).mean() * theta[1], -(pi * (1 - pi) * lam).mean() * theta[3]])

    found, slope = fit.marginal_effects(), gradient(effects, fit.params.to_numpy())
    np.testing.assert_allclose(found["estimate"], effects(fit.params.to_numpy()), rtol=1e-7)
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(slope.T @ fit.cov().to_numpy() @ slope)), rtol=1e-6)


def test_simulated_counts_follow_the_fit(fit):
    draws = fit.simulate(100, seed=1)
    z = (draws.mean(0) - fit.predict()) / np.sqrt(fit.predict(which="variance") / 100)
    assert stats.chi2.sf((z**2).sum(), len(z)) > 1e-4
    assert np.array_equal(draws[:100], fit.simulate(100, seed=1))


def test_every_form_of_a_batch_equals_a_loop():
    frames = [regression_frame(seed=seed) for seed in range(3)]
    counts, designs = (
        np.array([f.y for f in frames], float),
        np.array([np.column_stack([X[:, 0], f.x]) for f in frames]),
    )

    def check(batch, pairs):
        for b, (y, design) in enumerate(pairs):
            solo = zk.fit(ZIP, y, X=design)
            np.testing.assert_allclose([*batch.params.iloc[b], batch.n[b]], [*solo.params, solo.n], rtol=1e-8)

    check(zk.fit_batch(ZIP, counts, X=X), [(y, X) for y in counts])
    check(zk.fit_batch(ZIP, counts, X=designs), zip(counts, designs))
    ragged = [(y[:n], design[:n]) for y, design, n in zip(counts, designs, (400, 290, 333))]
    check(zk.fit_batch(ZIP, [y for y, _ in ragged], X=[d for _, d in ragged]), ragged)
    long = pd.concat([f[:n].assign(gene=name) for f, n, name in zip(frames, (400, 290, 333), "pqr")]).sample(
        frac=1, random_state=0
    )
    grouped = zk.fit_batch(ZIP, long, by="gene", formula="y ~ x")
    check(grouped, ragged)
    assert len(grouped.predict().loc["q"]) == len(grouped["q"].residuals("pearson")) == 290
    counts[1, 4], counts[2, 0] = np.nan, -1
    hurt = zk.fit_batch(ZIP, counts, X=designs)
    check(hurt, zip(counts[:2], designs))
    assert (hurt.status[2], hurt.dropped.tolist()) == ("invalid", [0, 1, 0])


def test_equal_rows_are_merged_and_change_nothing():
    frame = regression_frame(3000)
    fit = zk.fit(ZIP, frame, formula="y ~ g")
    grouped = zk.fit(ZIP, frame.value_counts(["y", "g"]).reset_index(), formula="y ~ g", weights="count")
    assert fit._state.fitted.problem.merged_rows.length == len(frame.value_counts(["y", "g"]))
    np.testing.assert_allclose(
        [*fit.params, *fit.se(), fit.bic], [*grouped.params, *grouped.se(), grouped.bic], rtol=1e-9
    )


@pytest.mark.slow
def test_a_large_cmp_regression_with_an_outlier():
    rng = np.random.default_rng(0)
    x, counts = rng.uniform(-1, 1, 45_000), np.arange(200)
    log_terms = (0.88 + 0.05 * x)[:, None] * counts - 0.3 * special.gammaln(counts + 1)
    y = (special.softmax(log_terms, 1).cumsum(1) < rng.random((45_000, 1))).sum(1)
    y[0] = 5000
    fit = zk.fit(zk.Model("cmp"), y, X=np.column_stack([np.ones(45_000), x]))
    eta, nu = fit.params["x0"] + fit.params["x1"] * x, fit.params["nu"]
    log_terms = eta[:, None] * np.arange(300) - nu * special.gammaln(np.arange(300) + 1)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(
        (eta * y - nu * special.gammaln(y + 1) - special.logsumexp(log_terms, 1)).sum(), rel=1e-11
    )
    assert (special.softmax(log_terms, 1) @ np.arange(300)).sum() == pytest.approx(y.sum(), rel=1e-9)


def test_a_columns_name_is_never_evaluated(tmp_path):
    name = f"open({str(tmp_path / 'made')!r}, 'w')"
    fit = zk.fit(ZIP, FRAME[["y", "x"]].rename(columns={"x": name}), formula="y ~ .")
    assert list(fit.params.index) == ["Intercept", name, "pi_0"]
    assert not list(tmp_path.iterdir())
    assert "&lt;b&gt;" in zk.fit(ZIP, FRAME.y, X=pd.DataFrame(X, columns=["one", "<b>"]))._repr_html_()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.se("sandwich", cluster=FRAME.g[::-1]), "index of cluster differs"),
        (lambda _: zk.fit(ZIP, FRAME.y, X=FRAME[["x"]][::-1]), "index of the covariates"),
        (lambda _: zk.fit(ZIP, FRAME.y, weights=FRAME.t[::-1]), "index of weights differs"),
        (lambda _: zk.fit(ZIP, FRAME.y.value_counts()), "looks like frequencies"),
        (lambda _: zk.fit(ZIP, FRAME.groupby("y").size()), "looks like frequencies"),
        (lambda _: zk.fit(ZIP, FRAME, formula="y ~ x | z"), "inflation="),
        (lambda _: zk.fit(ZIP, FRAME, formula="y ~ x * offset(t)"), "a term of its own"),
        (lambda fit: fit.predict(FRAME.astype({"x": str})), "'x' was numeric"),
    ],
)
def test_input_that_could_be_misread_is_refused(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)


def test_a_prediction_at_a_bin_covers_its_whole_range(fit):
    lam, pi = (values[:3] for values in parts(fit.params))
    new = FRAME.head(3)
    pmf = fit.predict(new, "pmf", at=[1, "0-2", "2+"])
    up_to_two = pi + (1 - pi) * stats.poisson.cdf(2, lam)
    assert list(pmf.columns) == [1, "0-2", "2+"]
    expected = [(1 - pi) * stats.poisson.pmf(1, lam), up_to_two, (1 - pi) * stats.poisson.sf(1, lam)]
    np.testing.assert_allclose(pmf.T, expected, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(new, "cdf", at=["1-2", "2+"]).T, [up_to_two, np.ones(3)], rtol=1e-10)
    np.testing.assert_allclose(fit.predict(new, "posterior", at="0-2")["pi_0"], pi / up_to_two, rtol=1e-10)
