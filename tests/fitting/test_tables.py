"""Hard tables and batches."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import POISSON, ZIP, ZKIP, CompileCounter, T, multi_start, oracle_pmf, quickly

import zkjax as zk

ROWS = np.repeat(list(T), list(T.values()))
METHODS = ["auto", "newton", "em", "lbfgs"]
ZMPL = zk.Model("poisson_lindley", modify=[0])


def test_zip_on_a_small_table():
    fit = zk.fit(ZIP, T)
    assert [*fit.params, *fit.se(), fit.loglik] == pytest.approx(
        [0.94441859, 0.27998029, 0.12821186, 0.08216241, -223.44373362], abs=1e-8
    )
    assert fit.confint(0.9).loc["lam"].tolist() == pytest.approx(0.94441859 + 0.12821186 * stats.norm.ppf([0.05, 0.95]))
    assert all(words in fit.summary() for words in ("converged", "0.9444", "0.1282", "-223.4437"))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (ROWS[::-1], {}),
        (pd.Series(ROWS, dtype="Int64"), {}),
        (list(T), {"weights": list(T.values())}),
        (pd.DataFrame({"y": list(T), "w": list(T.values())}), {"formula": "y", "weights": "w"}),
        (zk.Table(T).to_frame(), {}),
    ],
)
def test_every_form_of_a_table_gives_the_same(data, options):
    def results(fit, null):
        errors = [fit.se(method) for method in ("hessian", "opg", "jackknife")]
        return np.hstack(
            [fit.params, *errors, fit.bic, zk.lr_test(null, fit).pvalue, fit.abe(), np.sort(fit.residuals())]
        )

    expected = results(zk.fit(ZIP, T), zk.fit(POISSON, T))
    np.testing.assert_allclose(results(zk.fit(ZIP, data, **options), zk.fit(POISSON, T)), expected, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_mass_on_its_boundary_is_exactly_zero(method):
    fit = zk.fit(ZIP, dict(enumerate([46, 76, 24, 9, 1])), method=method)
    assert (fit.status, fit.ok, fit.params["pi_0"]) == ("boundary", True, 0)
    assert (fit.params["lam"], fit.se()["lam"]) == pytest.approx((0.99358974, 0.07980705), abs=1e-8)
    assert np.isnan(fit.se()["pi_0"])


@pytest.mark.parametrize(
    ("model", "data", "status", "cause"),
    [
        (POISSON, [0] * 9, "no_finite_mle", "one end of its range"),
        (ZIP, [0] * 9, "not_identified", "every count is 0"),
        (ZKIP, [0, 2, 2, 0, 0], "not_identified", "every count is an inflated point"),
        (ZIP, [3], "not_identified", "1 observation"),
        (zk.Model(inflate=[0, 1]), {0: 50, 1: 30, "2+": 20}, "not_identified", "cannot identify 3 parameters"),
        (ZMPL, {0: 20, 1: 15}, "no_finite_mle", "theta"),
        (zk.Model("cmp"), {3: 20, 4: 15}, "no_finite_mle", "nu"),
    ],
)
def test_a_table_without_an_estimate_says_why(model, data, status, cause):
    with pytest.warns(zk.FitWarning, match=cause):
        fit = zk.fit(model, data)
    assert (fit.status, fit.ok) == (status, False)
    assert fit.params.isna().all()
    assert cause in fit.summary().lower()


def test_bad_datasets_change_nothing_for_the_rest():
    counts = np.random.default_rng(0).poisson(1.5, (3000, 40)) * (
        np.random.default_rng(1).random((3000, 40)) > 0.2
    ).astype(float)
    clean = zk.fit_batch(ZIP, counts)
    counts[5], counts[7, 3], counts[9, 0], counts[11, 0] = 0, np.nan, -1, 1e9
    batch, others = zk.fit_batch(ZIP, counts), np.delete(np.arange(3000), [5, 7, 9, 11])
    assert batch.status[[5, 7, 9, 11]].tolist() == ["not_identified", "invalid", "invalid", "converged"]
    assert "position 3 is missing" in batch[7].message
    assert batch.se().iloc[[5, 7, 9]].isna().all(axis=None)
    np.testing.assert_allclose(batch.params.iloc[others], clean.params.iloc[others], rtol=1e-10)
    for b in (0, 6, 11, 2999):
        solo = zk.fit(ZIP, counts[b])
        np.testing.assert_allclose([*batch.params.iloc[b], *batch[b].se()], [*solo.params, *solo.se()], rtol=1e-9)


def test_ragged_and_labelled_batches():
    batch = zk.fit_batch(ZIP, {"rows": ROWS, "table": T, "short": [0, 0, 1, 3], "empty": [], "bad": [1, 2.5]})
    assert batch.status.tolist() == ["converged"] * 3 + ["invalid"] * 2
    assert batch["table"].params["lam"] == batch.params.loc["rows", "lam"] == pytest.approx(0.94441859)
    pd.testing.assert_frame_equal(batch.confint().loc["table"], batch["table"].confint())
    assert batch.summary().loc["short", "n"] == 4


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ([1, 2, -3], "-3 at position 2 is negative"),
        ([1, 2.5], "2.5 at position 1 is not a whole number"),
        ([np.inf, 1], "inf at position 0 is infinite"),
        ([1, None], "position 1 is missing"),
        (pd.Series([1, np.nan], ["a", "b"]), "row b is missing"),
        ([1, "two"], "'two' at position 1 is neither"),
        ([1, 10**13], "past the limit"),
        ([], "no data"),
        ({0: 0}, "no data"),
        ({0: 5, 1: -2}, "frequency -2 at the count 1"),
        ({"1-3": 5, "3+": 2}, "1-3 and 3\\+ overlap"),
        ([[1, 2], [3, 4]], "fit_batch"),
    ],
)
def test_invalid_counts_are_named(data, words):
    with pytest.raises(ValueError, match=words):
        zk.fit(ZIP, data)


def test_a_count_outside_the_support_is_named():
    with pytest.raises(ValueError, match="count 9 at row 2 lies outside the support, 0 to 4"):
        zk.fit(zk.Model(inflate=[0], support=(0, 4)), [0, 1, 9])


@pytest.mark.parametrize("method", METHODS)
def test_one_count_of_a_billion(method):
    fit = zk.fit(ZIP, T | {10**9: 1}, method=method)
    assert fit.params.tolist() == pytest.approx([(10**9 + ROWS.sum()) / 89, 112 / 201], rel=1e-9)
    assert fit._state.fitted.problem.rows.length == 6


def test_many_shapes_share_a_few_compilations(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    rng = np.random.default_rng(0)
    model = zk.Model("geometric", inflate=[0])
    with CompileCounter() as counter:
        for n in range(30, 330):
            zk.fit(model, rng.geometric(10 / n, n) * (rng.random(n) > 0.3)).se("louis")
    assert 2 <= counter.count <= 12


def test_the_global_precision_is_untouched():
    fit = zk.fit(ZIP, T)
    assert fit.se().dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(ValueError, match="enable_x64"):
        zk.solve(ZIP, ROWS)


@pytest.mark.parametrize("method", METHODS)
def test_the_solver_runs_under_the_callers_jit_and_vmap(method, x64):
    weights = np.array([list(T.values()), [46, 76, 24, 9, 1], [9, 0, 0, 0, 0], [1, -1, 1, 1, 1]])
    solved = quickly(jax.vmap(lambda w: zk.solve(ZIP, np.arange(5), w, method=method)))(weights)
    assert [list(zk.Status)[code] for code in solved.status] == ["converged", "boundary", "not_identified", "invalid"]
    np.testing.assert_allclose(solved.params["pi_0"], [0.27998029, 0, np.nan, np.nan], rtol=1e-7)


def small_tables(count):
    rng = np.random.default_rng(0)
    pmf = stats.poisson.pmf(np.arange(25), rng.uniform(0.5, 5, (count, 1)))
    pmf[:, :4] += rng.choice([0, 0, 0.02], (count, 4))
    return rng.multinomial(rng.integers(30, 101, count), pmf / pmf.sum(1, keepdims=True))


@pytest.mark.parametrize("points", [[0], [0, 2], pytest.param([0, 1, 2, 3], marks=pytest.mark.slow)])
def test_ten_thousand_small_tables_all_finish(points):
    model, tables = zk.Model(inflate=points), small_tables(10_000)
    batches = [
        zk.fit_batch(model, frequencies=tables, method=method) for method in METHODS[: 4 if len(points) == 4 else 1]
    ]
    for batch in batches:
        assert batch.status.tolist() == batches[0].status.tolist()
        np.testing.assert_allclose(batch.params, batches[0].params, rtol=0, atol=1e-6)
    assert np.array_equal(batch.ok, np.delete(tables, points, 1).any(1))
    assert "max_steps" not in batch.status
    for b in np.flatnonzero(batch.ok)[:12]:
        assert batch.loglik[b] == pytest.approx(multi_start(model, tables[b], 3), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (zk.Model("cmp", inflate=[0, 2]), [3, 1.5, 0.4, 0.1]),
        (zk.Model("negbin", inflate=[0, 2]), [3, 0.3, 0.3, 0.1]),
        (ZMPL, [1.5, -0.1]),
    ],
)
def test_other_bases_reach_the_highest_maximum(model, truth):
    tables = np.random.default_rng(0).multinomial(200, oracle_pmf(model, truth, 100), 5000)
    batch = zk.fit_batch(model, frequencies=tables)
    assert (batch.status == "max_steps").mean() < 0.001
    assert batch.ok.mean() > 0.99
    for b in range(20):
        assert batch.loglik[b] > multi_start(model, tables[b], 4) - 1e-6


def test_negbin_on_underdispersed_data_is_poisson():
    fit = zk.fit(zk.Model("negbin"), {1: 20, 2: 50, 3: 20})
    assert (fit.status, fit.params["alpha"]) == ("boundary", 0)
    assert (fit.params["lam"], fit.se("louis")["lam"]) == pytest.approx((2, np.sqrt(2 / 90)))


def test_a_bin_that_holds_an_inflated_point():
    frequencies = np.array([150, 40, 190, 25, 15])

    def loss(x):
        cells = np.add.reduceat(oracle_pmf(ZKIP, x), [0, 1, 2, 4, 5])
        return -frequencies @ np.log(cells)

    best = optimize.minimize(loss, [2.5, 0.2, 0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    fit = zk.fit(ZKIP, dict(zip([0, 1, "2-3", 4, ">4"], frequencies)))
    assert [*fit.params, fit.loglik] == pytest.approx([*best.x, -best.fun], abs=1e-6)
    assert fit.frequencies()["expected"].sum() == pytest.approx(frequencies.sum())


def test_modify_at_an_unobserved_point_is_the_truncated_fit():
    table = {1: 52, 2: 26, 3: 8, 4: 2}
    lam = optimize.brentq(lambda lam: lam / -np.expm1(-lam) - 136 / 88, 0.1, 5)
    for method in ("auto", "newton"):
        fit = zk.fit(zk.Model(modify=[0]), table, method=method)
        assert fit.status == "boundary"
        assert fit.params.tolist() == pytest.approx([lam, -1 / np.expm1(lam)])
        assert fit.se()["lam"] == pytest.approx(0.12821186)


def test_moment_estimates_solve_the_corrected_equations():
    table = zk.datasets.load("rabbit_lesions")
    m1, m2 = (np.average(table.lower**power, weights=table.frequency) for power in (1, 2))
    theta = (2 * m1 - m2 + np.sqrt(m2**2 + 2 * m1 * m2 - 2 * m1**2)) / (m2 - m1)
    fit = zk.fit(ZMPL, table, method="moments")
    assert fit.params.tolist() == pytest.approx([theta, 1 - theta * (theta + 1) * m1 / (theta + 2)], rel=1e-10)
    with pytest.raises(ValueError, match="for method='moments' use jackknife"):
        fit.se("hessian")
    truncated = zk.Model(inflate=[0], support=(0, 7))
    pmf = oracle_pmf(truncated, zk.fit(truncated, table, method="moments").params.tolist())
    assert [np.arange(400) ** power @ pmf for power in (1, 2)] == pytest.approx([m1, m2], rel=1e-10)


def test_the_conditional_estimate_ignores_the_inflated_counts():
    table = dict(enumerate([46, 76, 24, 9, 1]))
    lam = optimize.brentq(lambda lam: lam / -np.expm1(-lam) - 155 / 110, 0.1, 5)
    fit = zk.fit(ZIP, table, method="conditional")
    mean = 155 / 110
    assert fit.params.tolist() == pytest.approx([lam, 0])
    assert fit.se()["lam"] == pytest.approx(lam / np.sqrt(110 * mean * (1 + lam - mean)))


@given(st.lists(st.integers(0, 60), min_size=4, max_size=10).filter(lambda cells: cells[3] > 1))
def test_adding_a_mass_never_lowers_the_maximum(cells):
    values = [zk.fit(model, dict(enumerate([*cells, 1]))).loglik for model in (POISSON, ZIP, ZKIP)]
    assert np.diff(values).min() > -1e-9


def test_tables_recode_and_keep_their_credit():
    table = zk.datasets.load("er_visits")
    assert table.recode("lower").lower.tolist() == [0, 1, 2, 4, 6, 8, 10, 13]
    assert table.recode("rank").lower.tolist() == list(range(8))
    assert "Arora (2018)" in table.source
    assert zk.datasets.catalogue().loc[["sunburn", "pap_smear"], "n"].tolist() == [3917, 12014]
