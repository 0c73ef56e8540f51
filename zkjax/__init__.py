"""Inflated, deflated and truncated count models in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from zkjax.data import datasets as datasets
    from zkjax.data.reading import read as read
    from zkjax.data.table import Table as Table
    from zkjax.distributions.base import Base as Base
    from zkjax.distributions.base import Parameter as Parameter
    from zkjax.distributions.binomial import Binomial as Binomial
    from zkjax.distributions.model import Model as Model
    from zkjax.distributions.power_series import PowerSeries as PowerSeries
    from zkjax.engine.status import Status as Status
    from zkjax.errors import FitWarning as FitWarning
    from zkjax.errors import InputError as InputError
    from zkjax.fitting import plot as plot
    from zkjax.fitting.choice import choose_k as choose_k
    from zkjax.fitting.choice import compare as compare
    from zkjax.fitting.choice import find_inflation as find_inflation
    from zkjax.fitting.choice import standardised_differences as standardised_differences
    from zkjax.fitting.entry import fit as fit
    from zkjax.fitting.entry import fit_batch as fit_batch
    from zkjax.fitting.results import BatchFit as BatchFit
    from zkjax.fitting.results import Fit as Fit
    from zkjax.fitting.testing import gradient_test as gradient_test
    from zkjax.fitting.testing import lr_test as lr_test
    from zkjax.fitting.testing import score_test as score_test
    from zkjax.fitting.testing import theta_power as theta_power
    from zkjax.fitting.testing import theta_test as theta_test
    from zkjax.fitting.testing import vuong_test as vuong_test
    from zkjax.fitting.testing import wald_test as wald_test
    from zkjax.fitting.traceable import solve as solve
    from zkjax.studies.result import StudyResult as StudyResult
    from zkjax.studies.study import Study as Study

# Names load on first use, so that the command line can print its help without importing JAX.
_HOMES = {
    "data.reading": ["read"],
    "data.table": ["Table"],
    "distributions.base": ["Base", "Parameter"],
    "distributions.binomial": ["Binomial"],
    "distributions.model": ["Model"],
    "distributions.power_series": ["PowerSeries"],
    "engine.status": ["Status"],
    "errors": ["FitWarning", "InputError"],
    "fitting.choice": ["choose_k", "compare", "find_inflation", "standardised_differences"],
    "fitting.entry": ["fit", "fit_batch"],
    "fitting.results": ["BatchFit", "Fit"],
    "fitting.testing": [
        "gradient_test",
        "lr_test",
        "score_test",
        "theta_power",
        "theta_test",
        "vuong_test",
        "wald_test",
    ],
    "fitting.traceable": ["solve"],
    "studies.result": ["StudyResult"],
    "studies.study": ["Study"],
}
_MODULES = {"datasets": "data.datasets", "plot": "fitting.plot"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f"zkjax.{_MODULES[name]}")
    elif name in _HOME_OF:
        value = getattr(import_module(f"zkjax.{_HOME_OF[name]}"), name)
    else:
        raise AttributeError(f"module 'zkjax' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
