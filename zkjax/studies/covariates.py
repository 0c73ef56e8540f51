"""The covariates of a study: named distributions, given values, or a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data.formulas import as_frame
from zkjax.errors import InputError, require_choice

_DISTRIBUTIONS: dict[str, tuple[dict[str, Any], Callable[..., np.ndarray]]] = {
    "normal": ({"mean": 0, "sd": 1}, lambda rng, n, mean, sd: rng.normal(mean, sd, n)),
    "uniform": ({"low": 0, "high": 1}, lambda rng, n, low, high: rng.uniform(low, high, n)),
    "bernoulli": ({"p": 0.5}, lambda rng, n, p: rng.binomial(1, p, n)),
    "categorical": (
        {"levels": None, "probabilities": None},
        lambda rng, n, levels, probabilities: rng.choice(list(levels), n, p=probabilities).astype(str).astype(object),
    ),
    "values": ({"values": None}, lambda rng, n, values: np.resize(values, n)),
}


def _settings(name: str, given: Any) -> dict[str, Any]:
    if isinstance(given, str):
        given = {"distribution": given}
    elif not isinstance(given, Mapping):
        given = {"values": given}
    kind = given.get("distribution", "values")
    require_choice(f"distribution of the covariate {name!r}:", kind, _DISTRIBUTIONS)
    defaults, draw = _DISTRIBUTIONS[kind]
    for key in given:
        require_choice(f"setting of the covariate {name!r}:", key, ["distribution", *defaults])
    settings = defaults | {key: value for key, value in given.items() if key != "distribution"}
    try:
        if kind == "values":
            settings["values"] = np.array(list(settings["values"]))
            pd.Series(settings["values"]).iloc[0]
        draw(np.random.default_rng(0), 3, **settings)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the covariate {name!r} has invalid settings: {error}") from None
    return {"distribution": kind, **settings}


@dataclass(frozen=True, eq=False)
class Covariates:
    recipe: Any
    """A dict of settings by name, or a function of a NumPy generator and n."""

    @classmethod
    def of(cls, given: Any) -> "Covariates":
        if callable(given):
            return cls(given)
        columns = given if isinstance(given, Mapping) else as_frame(given)
        return cls({name: _settings(name, column) for name, column in columns.items()})

    @property
    def is_given(self) -> bool:
        return not callable(self.recipe) and all(s["distribution"] == "values" for s in self.recipe.values())

    def draw(self, generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        if callable(self.recipe):
            columns = {name: np.asarray(column) for name, column in self.recipe(generator, n).items()}
            if any(column.shape != (n,) for column in columns.values()):
                raise InputError(f"the covariates function must return columns of length n = {n}")
            return columns
        # Sorted, so that the order in which they are written changes no data.
        return {name: self._draw_one(self.recipe[name], generator, n) for name in sorted(self.recipe)}

    @staticmethod
    def _draw_one(settings: dict[str, Any], generator: np.random.Generator, n: int) -> np.ndarray:
        names, draw = _DISTRIBUTIONS[settings["distribution"]]
        return draw(generator, n, **{name: settings[name] for name in names})

    def label(self) -> str:
        if callable(self.recipe):
            return getattr(self.recipe, "__name__", "function")
        shown = {
            n: [f"{k}={v}" for k, v in s.items() if k not in ("distribution", "values") and v is not None]
            for n, s in self.recipe.items()
        }
        return ", ".join(f"{name} ~ {s['distribution']}({', '.join(shown[name])})" for name, s in self.recipe.items())
