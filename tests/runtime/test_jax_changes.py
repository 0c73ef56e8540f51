"""A change in the parts of JAX that are not stable may cost speed, but stops no fit."""

import sys

import jax
import numpy as np
import pytest
from jax.extend import core
from jax.stages import Lowered, Traced

import zkjax as zk
from zkjax.runtime import planning
from zkjax.runtime.choice import Watch
from zkjax.runtime.compiled import compiling
from zkjax.runtime.devices.hardware import Hardware, planning_for

ARM = np.arange(40) % 2
COUNTS = np.random.default_rng(0).poisson(2 + ARM, (2, 40))


def assert_a_new_model_is_fitted():
    class Own(zk.Base):  # no code has been made for a new class
        parameters = (zk.Parameter("lam"),)

        def log_pmf(self, y, lam):
            return y * jax.numpy.log(lam) - lam - jax.scipy.special.gammaln(y + 1)

        def start(self, mean, variance):
            return (mean,)

    batch = zk.fit_batch(zk.Model(Own()), COUNTS, X=np.eye(2)[ARM])
    totals = COUNTS @ np.eye(2)[ARM]
    np.testing.assert_allclose(batch.params, np.log(totals / 20))
    np.testing.assert_allclose(batch.se(), totals**-0.5)


@pytest.fixture
def _in_taylor_mode():
    """Here the slower route may be taken."""


@pytest.fixture
def optimising(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    monkeypatch.setattr(planning, "_effort_for", lambda *_, **__: planning.Effort.BALANCED)
    monkeypatch.setattr(compiling, "_refused_options", set(compiling._refused_options))


def test_without_the_interpreters_form_of_a_trace_a_small_fit_is_compiled(monkeypatch):
    # JAX's own lowering reads it too, and would know the new name.
    def renamed(traced, lojax=Traced.lojax):
        if sys._getframe(1).f_globals["__name__"].startswith("zkjax"):
            raise AttributeError("lojax")
        return lojax.__get__(traced)

    monkeypatch.setattr(Traced, "lojax", property(renamed))
    monkeypatch.setenv("ZKJAX_COMPILE", "never")
    with Watch() as watch:
        assert_a_new_model_is_fitted()
    assert not watch.saw_interpreter


def test_an_option_with_an_unknown_value_is_dropped_alone(optimising, monkeypatch):
    monkeypatch.setitem(compiling._OPTIMISED, "xla_cpu_experimental_ynn_fusion_type", "RENAMED")
    assert_a_new_model_is_fitted()
    options = compiling.compiler_options(planning.Effort.BALANCED)
    assert "xla_cpu_experimental_ynn_fusion_type" not in options
    assert "xla_disable_hlo_passes" in options


def test_options_that_break_the_compiler_are_all_dropped(optimising, monkeypatch):
    def compile_plainly(lowered, options=None, real=Lowered.compile):
        if options:
            raise jax.errors.JaxRuntimeError("INTERNAL: a pass is missing")
        return real(lowered)

    monkeypatch.setattr(Lowered, "compile", compile_plainly)
    assert_a_new_model_is_fitted()


def test_without_jaxs_extensions_a_fit_runs_even_in_an_accelerators_plan(monkeypatch, tmp_path):
    monkeypatch.setenv("ZKJAX_CACHE_DIR", str(tmp_path / "cache"))
    for module in ("zkjax.runtime.interpreted.translation", "zkjax.runtime.compiled.rewriting"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    for module in ("jax.experimental.serialize_executable", "jax.extend.mlir"):
        monkeypatch.setitem(sys.modules, module, None)
    for name in ("Literal", "Var", "jaxprs_in_params"):
        monkeypatch.delattr(core, name)
    with planning_for(Hardware(1, 2**24)):
        assert_a_new_model_is_fitted()


def test_with_this_jax_a_logarithm_cancels_its_exponential():
    plan = planning.Plan(1, 1, 1, 1, planning.Effort.FAST, accelerator_rows=1)
    lowered = compiling.lowered_for(plan, lambda x: jax.numpy.log(jax.numpy.exp(x)) * x, 3.0)
    assert "stablehlo.multiply %arg0, %arg0" in lowered.as_text()
