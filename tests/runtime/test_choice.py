"""When a kernel is compiled, and that neither results nor a seed's data depend on it."""

import logging
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from support import POISSON, ZINB, ZIP, CompileCounter, both_ways

import zkjax as zk
from zkjax.runtime import threads
from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.choice import Watch, without_history
from zkjax.runtime.compiled import waiting
from zkjax.runtime.planning import Cost


@pytest.fixture(autouse=True)
def _default_rule(monkeypatch):
    monkeypatch.delenv("ZKJAX_COMPILE", raising=False)


def counting_kernel():
    """Return a new kernel, which has no history."""
    return Kernel(lambda n: lax.fori_loop(0, n, lambda k, total: total + k, 0), (), Cost(32, 32, 32))


def is_interpreted(kernel, n=10, datasets=1):
    with Watch() as watch:
        assert run(kernel, (np.full(datasets, n),)).tolist() == [n * (n - 1) // 2] * datasets
    return watch.saw_interpreter


def test_a_loop_is_compiled_at_the_same_call_every_time():
    first, second = ([is_interpreted(kernel) for _ in range(200)] for kernel in (counting_kernel(), counting_kernel()))
    assert first == second == sorted(first, reverse=True)
    assert 20 < sum(first) < 200


def test_a_large_batch_and_a_call_that_proves_long_are_compiled():
    assert is_interpreted(counting_kernel(), datasets=1000)
    assert not is_interpreted(counting_kernel(), datasets=10_000)
    kernel = counting_kernel()
    assert not is_interpreted(kernel, n=10**7)
    assert not is_interpreted(kernel)


@pytest.mark.parametrize("cores", [1, 3])
def test_parallel_tasks_choose_alike_and_their_work_counts_afterwards(cores, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    kernel = counting_kernel()
    assert all(threads.in_parallel(lambda _: is_interpreted(kernel), range(200)))
    assert not is_interpreted(kernel)


def test_a_block_of_a_study_has_a_history_of_its_own():
    kernel = counting_kernel()

    @without_history()
    def block(_=None):
        return [is_interpreted(kernel) for _ in range(60)]

    first = block()
    assert 0 < sum(first) < 60
    assert not is_interpreted(kernel, n=10**7)
    assert [block(), *threads.in_parallel(block, range(2))] == [first] * 3


def test_an_unknown_rule_is_refused(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "sometimes")
    with pytest.raises(zk.InputError, match="ZKJAX_COMPILE"):
        is_interpreted(counting_kernel())


def test_a_base_with_an_unknown_operation_is_compiled():
    class Factored(zk.Base):
        parameters = (zk.Parameter("p", "unit"),)

        def log_pmf(self, y, p):
            root = jnp.linalg.cholesky((p**2)[..., None, None])[..., 0, 0]
            return jnp.log(root) + y * jnp.log1p(-p)

        def start(self, mean, variance):
            return (1 / (2 + mean),)

    with Watch() as watch:
        fit = zk.fit(zk.Model(Factored()), {0: 50, 1: 30, 3: 20})
    assert not watch.saw_interpreter
    p = 1 / 1.9
    assert (fit.params["p"], fit.se()["p"]) == pytest.approx((p, np.sqrt(p**2 * (1 - p) / 100)), rel=1e-9)


def visits():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=700), "z": rng.normal(size=700), "g": rng.choice(list("abc"), 700)})
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * frame["x"])))
    return frame.assign(y=np.where(rng.random(700) < 0.3, 0, counts))


def analysis(models):
    """Return the numbers of a notebook's usual steps."""
    frame = visits()
    fits = [zk.fit(model, frame, formula="y ~ x + g", inflation="~ x" if model.points else None) for model in models]
    smaller = zk.fit(models[-1], frame.iloc[:600], formula="y ~ x + g + z", inflation="~ x")
    return [
        *(fit.tidy()[["estimate", "se"]] for fit in [*fits, smaller]),
        [smaller.test("g", method).statistic for method in ("wald", "lr")],
        zk.compare(fits)[["aic", "abe", "chi_square"]],
        smaller.predict(frame.head(), level=0.95),
        smaller.residuals(),
        smaller.se("sandwich"),
        smaller.delta(lambda params: params["x"] / params["Intercept"]),
        smaller.marginal_effects().select_dtypes(float),
    ]


HURDLE = zk.Model("negbin", modify=[0])


def test_a_whole_analysis_compiles_nothing():
    with without_history(), CompileCounter() as counter:
        results = analysis([POISSON, HURDLE, ZINB])
    assert counter.count == 0
    assert results[0].loc["x", "estimate"] == pytest.approx(0.4, abs=0.1)


@pytest.mark.slow
def test_a_whole_analysis_is_the_same_both_ways():
    for by_numpy, compiled in zip(*both_ways(lambda: analysis([POISSON, HURDLE, ZINB]))):
        np.testing.assert_allclose(by_numpy, compiled, rtol=1e-9, atol=1e-12)


def test_a_seed_draws_the_same_where_a_fitted_value_is_round():
    # NumPy's binomial sampler branches at a probability of 1/2 and at a mean of 30, and rows at a whole mode.
    tables = [{0: zeros, 1: 9 + shift, 2: 13 - shift, 4: 8} for zeros in (30, 45) for shift in range(10)]
    groups = [pd.DataFrame({"g": list("aabbcc"), "y": [k, k + 2, 1, 3, k + 3, k + 7]}) for k in range(8)]

    def draws():
        batch = zk.fit_batch(ZIP, frequencies=[[table.get(y, 0) for y in range(5)] for table in tables])
        fits = [*(zk.fit(ZIP, table) for table in tables), *batch]
        simulated = [zk.fit(POISSON, frame, formula="y ~ g").simulate(5) for frame in groups]
        return [fit.bootstrap(4).to_numpy() for fit in fits], simulated

    (resampled, simulated), (compiled_resampled, compiled_simulated) = both_ways(draws)
    np.testing.assert_array_equal(simulated, compiled_simulated)
    np.testing.assert_allclose(resampled, compiled_resampled, rtol=1e-9, atol=1e-12)


def test_a_long_wait_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "_wait", waiting._Wait())
    with waiting.announcing_a_long_wait():
        pass
    assert not caplog.records

    # No wait is too short now, and no pause ends it.
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(waiting, "_PAUSE_SECONDS", np.inf)
    with waiting.announcing_a_long_wait():
        for _ in range(1000):
            if not caplog.records:
                time.sleep(0.01)
    with waiting.announcing_a_long_wait():
        time.sleep(0.05)
    assert [(record.name, record.levelno) for record in caplog.records] == [("zkjax", logging.WARNING)]
    assert "compiling" in caplog.text
