"""A caller's JAX settings are obeyed where they choose a device, and otherwise change no result."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import zkjax as zk
from bench.gpu import tour
from zkjax.runtime.devices import selection
from zkjax.runtime.settings import seeded_key

ZIP = zk.Model(inflate=[0])
STRICT = {
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_DISABLE_JIT": "1",
    "JAX_DEBUG_NANS": "1",
    "JAX_DEBUG_INFS": "1",
    "JAX_TRANSFER_GUARD": "disallow",
    "JAX_DEFAULT_MATMUL_PRECISION": "F32_F32_F32",
    "JAX_THREEFRY_PARTITIONABLE": "0",
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
    "JAX_RANDOM_SEED_OFFSET": "1",
}
MODES = {
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "no jit": jax.disable_jit,
    "debug NaNs": lambda: jax.debug_nans(True),
    "no transfers": lambda: jax.transfer_guard("disallow"),
}


def run_script(script, *arguments, **variables):
    finished = subprocess.run(
        [sys.executable, "-c", script, *arguments], env=os.environ | variables, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("mode", MODES)
def test_a_fit_is_the_same_in_every_mode(mode, engine):
    class Own(zk.Base):  # a new class is traced anew
        parameters = (zk.Parameter("lam"),)

        def log_pmf(self, y, lam):
            return jax.scipy.stats.poisson.logpmf(y, lam)

        def start(self, mean, variance):
            return (mean,)

    with MODES[mode]():
        batch = zk.fit_batch(zk.Model(Own()), [[0, 1, 2, 5], [0, -1, 0, 0]])
        found = [batch.params["lam"], batch.se()["lam"]]
    np.testing.assert_allclose(found, [[2, np.nan], [np.sqrt(2 / 4), np.nan]])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["strict promotion", "no jit"])
def test_a_models_methods_and_solve_work_in_the_callers_mode(mode, x64):
    model = zk.Model("negbin", inflate=[1])
    params = {"lam": 2.0, "alpha": 0.5, "pi_1": 0.25}
    y = np.arange(5)
    with MODES[mode]():
        pmf, cdf = model.pmf(y, params), model.cdf(y, params)
        slope = jax.grad(jax.jit(lambda mass: model.loglik(params | {"pi_1": mass}, y, y != 1)))(0.25)
        draws = model.sample(jax.random.key(0), params, 4000)
        solved = zk.solve(zk.Model(), jnp.arange(5))
    expected = 0.75 * stats.nbinom.pmf(y, 2, 0.5) + 0.25 * (y == 1)
    np.testing.assert_allclose([pmf, cdf], [expected, expected.cumsum()])
    assert (slope, solved.params["lam"]) == pytest.approx((-4 / 0.75, 2))
    assert np.mean(draws) == pytest.approx(1.75, abs=0.12)


@pytest.mark.parametrize("base", ["cmp", "cmp_mean"])
def test_a_summed_base_has_derivatives_outside_a_callers_jit_under_strict_promotion(base, x64):
    model = zk.Model(base)
    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.eval_shape(jax.grad(jax.jit(model.mean)), {"lam": 2.0, "nu": 1.2})
    assert sorted(slopes) == ["lam", "nu"]


_THE_TOUR = """
import pickle, sys, warnings
from bench.gpu import tour
warnings.simplefilter("ignore")
answers = [{name: tour.as_numbers(values) for name, values in job().items()} for job in tour.JOBS]
pickle.dump(answers, open(sys.argv[1], "wb"))
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_every_kernel_gives_the_same_with_all_the_modes_on(tmp_path):
    run_script(_THE_TOUR, tmp_path / "answers", **STRICT)
    for job, found in zip(tour.JOBS, np.load(tmp_path / "answers", allow_pickle=True), strict=True):
        for name, expected in job().items():
            np.testing.assert_allclose(found[name], tour.as_numbers(expected), 1e-8, 1e-8, err_msg=name)


_ON_THE_SECOND_OF_TWO = """
import jax, numpy as np, zkjax as zk
from zkjax.runtime import batching, threads

threads.cores = lambda: 2
used, real = set(), batching.executable

def watched(recipe):
    def call(*arrays):
        results = real(recipe)(*arrays)
        used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
        return results
    return call

def devices_used():
    used.clear()
    frequencies = np.random.default_rng(0).multinomial(50, [0.3, 0.4, 0.3], 5000)
    means = zk.fit_batch(zk.Model(), frequencies=frequencies).params["lam"]
    np.testing.assert_allclose(means, frequencies @ [0, 1, 2] / 50)
    zk.fit(zk.Model(), [1, 2, 3])
    zk.Study(zk.Model(), {"lam": [1, 2]}, 20, 50, se=[]).run()
    return sorted(used)

batching.executable = watched
first, second = jax.devices()
with jax.set_mesh(jax.make_mesh((2,), ("own",))):
    print(devices_used())
with jax.default_device(second):
    print(devices_used())
jax.config.update("jax_default_device", first)
print(devices_used())
"""


@pytest.mark.slow
def test_work_keeps_to_the_default_device_in_all_threads_and_from_the_cache(tmp_path):
    variables = {"JAX_NUM_CPU_DEVICES": "2", "ZKJAX_COMPILE": "always", "ZKJAX_CACHE_DIR": str(tmp_path / "cache")}
    for _ in range(2):
        assert run_script(_ON_THE_SECOND_OF_TWO, **variables).splitlines() == ["[0, 1]", "[1]", "[0]"]


def test_a_regression_ignores_a_lower_precision(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    design = np.eye(7)[np.arange(70) % 7]
    counts = np.arange(70)
    with jax.default_matmul_precision("BF16_BF16_F32"):
        errors = zk.fit(zk.Model(), counts, X=design).se()
    np.testing.assert_allclose(errors, (counts @ design) ** -0.5, rtol=1e-10)


@given(st.integers(0, 2**63 - 1))
def test_a_seeded_key_is_jaxs_default_one(seed):
    with jax.enable_x64(True):
        expected = jax.random.key(seed)
        with jax.default_prng_impl("rbg"):
            assert seeded_key(seed) == expected


def test_a_job_that_has_ruled_out_the_cpu_does_not_run_there():
    script = "import zkjax as zk; zk.fit(zk.Model(), [1, 2, 3])"
    variables = os.environ | {"JAX_PLATFORMS": "cuda", "CUDA_VISIBLE_DEVICES": ""}
    finished = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True)
    assert "cuda" in finished.stderr.splitlines()[-1]
    assert finished.returncode == 1


def test_a_platform_may_be_the_default_device():
    with jax.default_device("cpu"):
        assert zk.fit(zk.Model(), [1, 2, 3]).params["lam"] == pytest.approx(2)


@pytest.mark.parametrize(("named", "kept"), [("cuda", "cuda,cpu"), ("cpu,cuda", "cpu,cuda"), ("", "")])
def test_the_cpu_stays_at_hand(named, kept):
    before = jax.config.jax_platforms
    try:
        jax.config.update("jax_platforms", named)
        selection._keep_the_cpu()
        assert jax.config.jax_platforms == kept
    finally:
        jax.config.update("jax_platforms", before)


def test_drawing_without_a_cpu_names_the_remedy(monkeypatch):
    def no_cpu(backend=None, real=jax.local_devices):
        return real(backend=backend and "unknown")

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    monkeypatch.setattr(selection, "is_cpu", lambda: False)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        zk.Study(ZIP, {"lam": 2, "pi_0": 0.2}, 20).data(0)
