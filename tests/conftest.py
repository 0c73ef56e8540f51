import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# No test may read or write the cache in the home folder.
os.environ["ZKJAX_CACHE_DIR"] = ""
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of a test's time. The runtime sets its own level for each kernel, so it is tested as it runs.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SAMPLED_BASES = ("negbin1", "genpoisson", "cmp_mean")
SAMPLE = {
    "test_distribution[genpoisson-inflate]",
    "test_fitting[interpreted-negbin1-modify]",
    "test_fitting[interpreted-genpoisson-support]",
    "test_fitting[interpreted-cmp_mean-inflate]",
    "test_fitting[interpreted-cmp_mean-support]",
    "test_a_regression_needs_no_compiler[negbin1-modify]",
    "test_a_regression_needs_no_compiler[genpoisson-support]",
    "test_a_regression_needs_no_compiler[cmp_mean-modify]",
}


def pytest_collection_modifyitems(config, items):
    # Compiling every combination for these bases would take longer than CI may.
    if os.environ.get("ZKJAX_TEST_EVERY_FAMILY"):
        return
    left_out = [item for item in items if _is_beyond_the_sample(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def _is_beyond_the_sample(item):
    """Return whether a test is one of a sampled base's combinations that run only on request."""
    is_combination = item.path.name == "test_conformance.py" or "every_combination" in item.name
    return is_combination and any(base in item.name for base in SAMPLED_BASES) and item.name not in SAMPLE


@pytest.fixture(autouse=True)
def _no_history():
    # Whether a kernel is compiled must not depend on which tests this process ran before.
    from zkjax.runtime import batching

    yield
    batching._job_for.cache_clear()
    batching._account_of.cache_clear()


@pytest.fixture(params=["never", "always"], ids=["interpreted", "compiled"])
def engine(request, monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", request.param)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_code(monkeypatch):
    # Optimising is most of the time of a study's large kernel.
    from zkjax.runtime import planning

    monkeypatch.setattr(planning, "_effort_for", lambda *_, **__: planning.Effort.QUICK)
