"""The covariates of a study: named distributions, given values, or a function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Required, TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from zkjax.data.arguments import Frame, SupportsArray
from zkjax.data.frames import as_frame
from zkjax.errors import InputError, require_choice
from zkjax.studies.describing import Json, plain

CovariateValues = SupportsArray | Iterable[float | str]
CovariateArgument = str | Mapping[str, str | float | CovariateValues] | CovariateValues
"""The name of a distribution, a dict of `distribution` and its settings, or values."""
CovariateFunction = Callable[[np.random.Generator, int], Mapping[str, CovariateValues] | pd.DataFrame]
CovariatesArgument: TypeAlias = Mapping[str, CovariateArgument] | Frame | CovariateFunction

_DEFAULT_SETTINGS: dict[str, dict[str, object]] = {
    "normal": {"mean": 0, "sd": 1},
    "uniform": {"low": 0, "high": 1},
    "bernoulli": {"p": 0.5},
    "categorical": {"levels": None, "probabilities": None},
    "values": {"values": None},
}


class Settings(TypedDict, total=False):
    """One covariate's distribution, with the keys that `_DEFAULT_SETTINGS` lists for it."""

    distribution: Required[str]
    mean: float
    sd: float
    low: float
    high: float
    p: float
    levels: Sequence[str]
    probabilities: Sequence[float] | None
    values: Shaped[np.ndarray, " values"]


def _draw_column(settings: Settings, generator: np.random.Generator, n: int) -> Shaped[np.ndarray, " rows"]:
    """Return n values of one covariate. Given values are repeated to that length."""
    match settings["distribution"]:
        case "normal":
            return generator.normal(settings["mean"], settings["sd"], n)
        case "uniform":
            return generator.uniform(settings["low"], settings["high"], n)
        case "bernoulli":
            return generator.binomial(1, settings["p"], n)
        case "categorical":
            levels = generator.choice(list(settings["levels"]), n, p=settings["probabilities"])
            return levels.astype(str).astype(object)
        case _:
            return np.resize(settings["values"], n)


def _checked_settings(name: str, argument: object) -> Settings:
    """Return one covariate's settings with their defaults, or raise `InputError` unless values can be drawn."""
    if isinstance(argument, Mapping):
        chosen = argument
    elif isinstance(argument, str):
        chosen = {"distribution": argument}
    else:
        chosen = {"values": argument}
    distribution = chosen.get("distribution", "values")
    require_choice(f"distribution of the covariate {name!r}:", distribution, _DEFAULT_SETTINGS)
    defaults = _DEFAULT_SETTINGS[distribution]
    for key in chosen:
        require_choice(f"setting of the covariate {name!r}:", key, ["distribution", *defaults])
    settings = cast(Settings, {"distribution": distribution, **defaults, **chosen})
    try:
        if distribution == "values":
            settings["values"] = np.array(list(settings["values"]))
            pd.Series(settings["values"]).iloc[0]  # fails unless they are one column, with at least one value
        _draw_column(settings, np.random.default_rng(0), 3)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the covariate {name!r} has invalid settings: {error}") from None
    return settings


def _distribution_label(settings: Settings) -> str:
    """Return text such as "normal(mean=0, sd=1)"."""
    hidden = ("distribution", "values")
    shown = [f"{key}={value}" for key, value in settings.items() if key not in hidden and value is not None]
    return f"{settings['distribution']}({', '.join(shown)})"


@dataclass(frozen=True, eq=False)
class Covariates:
    """How the covariates of a scenario come about."""

    recipe: dict[str, Settings] | CovariateFunction
    """It is part of what seeds the scenario's data, so its form must not change."""
    plain_recipe: Json
    """The recipe as plain data, made where the study is. A worker may not be able to read a function's source."""

    @classmethod
    def of(cls, argument: CovariatesArgument) -> "Covariates":
        """Return the checked covariates for a dict, a frame, or a function of a NumPy generator and n."""
        if callable(argument):
            return cls(argument, plain(argument))
        columns = argument if isinstance(argument, Mapping) else as_frame(argument)
        recipe = {name: _checked_settings(name, column) for name, column in columns.items()}
        return cls(recipe, plain(recipe))

    @property
    def is_given(self) -> bool:
        """Whether all are given values, so that nothing is random."""
        if callable(self.recipe):
            return False
        return all(settings["distribution"] == "values" for settings in self.recipe.values())

    def draw(self, generator: np.random.Generator, n: int) -> dict[str, Shaped[np.ndarray, " rows"]]:
        """Return n values of each covariate."""
        if callable(self.recipe):
            columns = {name: np.asarray(column) for name, column in self.recipe(generator, n).items()}
            if any(column.shape != (n,) for column in columns.values()):
                raise InputError(f"the covariates function must return columns of length n = {n}")
            return columns
        # Sorted, so that the order in which they are written changes no data.
        return {name: _draw_column(self.recipe[name], generator, n) for name in sorted(self.recipe)}

    def label(self) -> str:
        """Return the text that stands for these covariates in the table of scenarios."""
        if callable(self.recipe):
            return getattr(self.recipe, "__name__", "function")
        return ", ".join(f"{name} ~ {_distribution_label(settings)}" for name, settings in self.recipe.items())
