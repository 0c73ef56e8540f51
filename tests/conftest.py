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

# Compiling the solvers for every family would take longer than CI may, so each base is compiled in one.
COMPILED_FAMILIES = (
    "poisson-inflate",
    "geometric-support",
    "negbin-inflate",
    "negbin1-modify",
    "genpoisson-inflate",
    "cmp_mean-modify",
    "cmp-support",
    "poisson_lindley-modify",
    "binomial-support",
    "logseries-inflate",
    "power_series-modify",
    "user-support",
)
COMPILING_TESTS = ("test_fitting[compiled-", "test_interpreted_and_compiled_fits_agree[", "test_lowers_for_cuda[")


def pytest_collection_modifyitems(config, items):
    if os.environ.get("ZKJAX_TEST_EVERY_FAMILY"):
        return
    left_out = [item for item in items if _compiles_a_further_family(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def _compiles_a_further_family(item):
    """Return whether a conformance test compiles the solvers for a family outside `COMPILED_FAMILIES`."""
    if item.path.name != "test_conformance.py":
        return False
    families = [item.name.removeprefix(start) for start in COMPILING_TESTS if item.name.startswith(start)]
    return any(family.removesuffix("]") not in COMPILED_FAMILIES for family in families)


@pytest.fixture(autouse=True)
def _no_history():
    # Whether a kernel is compiled must not depend on which tests this process ran before.
    from zkjax.runtime import batching

    yield
    batching._job_for.cache_clear()
    batching._account_of.cache_clear()


@pytest.fixture(autouse=True)
def _in_taylor_mode(monkeypatch):
    # After a fault there, `second_order` would take its slower route without a word.
    from zkjax.distributions import second_order

    def strictly(*arguments, jets_of=second_order._jets_of):
        try:
            return jets_of(*arguments)
        except Exception as error:
            pytest.fail(f"Taylor mode raised {error!r}")

    monkeypatch.setattr(second_order, "_jets_of", strictly)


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
