"""Covariates that are drawn inside a kernel."""

from collections.abc import Mapping
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float, Int, Shaped

from zkjax.distributions.counter.generator import uniforms
from zkjax.likelihood.drawing.device import Counter, fetched, key_of
from zkjax.runtime.array_kinds import EitherArray
from zkjax.runtime.hints import compute_once
from zkjax.runtime.padding import padded_length
from zkjax.studies.covariates import Settings


class Normal(NamedTuple, Generic[EitherArray]):
    """A normal covariate."""

    mean: Float[EitherArray, "*#datasets"]
    sd: Float[EitherArray, "*#datasets"]


class Uniform(NamedTuple, Generic[EitherArray]):
    """A uniform covariate."""

    low: Float[EitherArray, "*#datasets"]
    width: Float[EitherArray, "*#datasets"]


class Discrete(NamedTuple, Generic[EitherArray]):
    """A covariate whose values are drawn from a list."""

    cumulative: Float[EitherArray, "*#datasets others"]
    """The cumulative probability of each level but the last."""


class Given(NamedTuple, Generic[EitherArray]):
    """A covariate that is the same in all replicates."""

    number: Float[EitherArray, "*#datasets rows"]
    level: Int[EitherArray, "*#datasets rows"]


CovariateLaw = Normal[EitherArray] | Uniform[EitherArray] | Discrete[EitherArray] | Given[EitherArray]


class Covariate(NamedTuple):
    """One covariate of a dataset."""

    number: Float[Array, " rows"] | None
    """None if it is drawn from a list."""
    level: Int[Array, " rows"] | None
    """The position of each value in `levels_of`; None if it is continuous."""


def levels_of(settings: Settings) -> Shaped[np.ndarray, " levels"] | None:
    """Return the values that a covariate can take, or None if it is continuous."""
    match settings["distribution"]:
        case "bernoulli":
            return np.arange(2)
        case "categorical":
            return np.array(list(settings["levels"])).astype(str).astype(object)
        case "values":
            return pd.factorize(settings["values"], use_na_sentinel=False)[1]
        case _:
            return None


def has_numbers(settings: Settings) -> bool:
    """Return whether a kernel gets the covariate's own numbers."""
    if settings["distribution"] == "values":
        return settings["values"].dtype.kind in "iuf"
    return settings["distribution"] in ("normal", "uniform")


def _law_of(settings: Settings, length: int) -> CovariateLaw[np.ndarray]:
    """Return one covariate's law for `length` rows, as a shared argument."""
    match settings["distribution"]:
        case "normal":
            return Normal(np.array([settings["mean"]], float), np.array([settings["sd"]], float))
        case "uniform":
            return Uniform(np.array([settings["low"]], float), np.array([settings["high"] - settings["low"]], float))
        case "bernoulli":
            return Discrete(np.array([[1 - settings["p"]]], float))
        case "categorical":
            given = settings["probabilities"]
            cumulative = np.cumsum(np.ones(len(settings["levels"])) if given is None else given, dtype=float)
            return Discrete(cumulative[None, :-1] / cumulative[-1])
        case _:
            levels = pd.factorize(settings["values"], use_na_sentinel=False)[0].astype(np.int32)
            numbers = settings["values"].astype(float) if has_numbers(settings) else np.zeros(1)
            return Given(np.resize(numbers, (1, length)), np.resize(levels, (1, length)))


def laws_of(recipe: Mapping[str, Settings], length: int) -> tuple[CovariateLaw[np.ndarray], ...]:
    """Return the covariates' laws, in the order of their names."""
    return tuple(_law_of(recipe[name], length) for name in sorted(recipe))


def _draw(law: CovariateLaw[Array], u: Float[Array, " rows"]) -> Covariate:
    """Return the covariate at these uniform numbers."""
    if isinstance(law, Normal):
        return Covariate(law.mean + law.sd * ndtri(u), None)
    if isinstance(law, Uniform):
        return Covariate(law.low + law.width * u, None)
    if isinstance(law, Discrete):
        return Covariate(None, (law.cumulative[:, None] <= u[None]).sum(0, dtype=jnp.int32))
    return Covariate(law.number, law.level)


def draw_covariates(length: int, laws: tuple[CovariateLaw[Array], ...], counter: Counter[Array]) -> list[Covariate]:
    """Return `length` rows of each of a dataset's covariates."""
    drawn = [_draw(law, uniforms(key_of(counter, variable), length)) for variable, law in enumerate(laws, start=1)]
    return compute_once(drawn)


def fetch_covariates(
    recipe: Mapping[str, Settings], n: int, counter: Counter[np.ndarray], workload: int
) -> dict[str, Shaped[np.ndarray, "datasets rows"]]:
    """Return the covariates of a batch of counters, as their own numbers or labels."""
    length = padded_length(n, 1, fine=True)
    drawn = fetched(draw_covariates, length, (laws_of(recipe, length), counter), workload, length)
    columns = {}
    for name, covariate in zip(sorted(recipe), drawn):
        levels = levels_of(recipe[name])
        columns[name] = covariate.number[:, :n] if levels is None else levels[covariate.level[:, :n]]
    return columns
