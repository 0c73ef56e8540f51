"""A study's estimands as one JAX function of a model. A dry run finds the covariates that they set."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.errors import InputError, is_number
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.random_effects import RandomEffects
from zkjax.likelihood.rowwise import quantity
from zkjax.likelihood.structure import Structure
from zkjax.runtime.settings import in_float64
from zkjax.studies.estimands.definitions import Estimand, Range
from zkjax.studies.estimands.population import population_quantity
from zkjax.studies.estimands.view import Average, LacksParameter, ModelView, Settings

# A tail and its derivatives cost more than so many single counts.
_MOST_SUMMED = 64
_NO_ENDS = (-math.inf, math.inf)
_RANGES = {"mean": (0, math.inf), "variance": (0, math.inf), "pmf": (0, 1), "cdf": (0, 1)}


def _value_of(estimand: Estimand, parameters: tuple[str, ...], params: Vector, average: Average) -> object:
    """Return what an estimand's function gives for a model with these parameters."""
    assert estimand.function, "only an estimand with a function is traced"
    return estimand.function(ModelView(dict(zip(parameters, params)), average))


class DryRun(NamedTuple):
    """What an estimand asks of a model."""

    settings: list[Settings]
    range: Range
    """That of a mean or a probability, if the estimand is just that."""
    lacking: str | None
    """A parameter that it needs, and that the model does not have."""


@lru_cache(maxsize=256)
def dry_run(estimand: Estimand, parameters: tuple[str, ...]) -> DryRun:
    """Return what an estimand asks of a model with these parameters, or raise `InputError` if JAX cannot trace it."""
    settings: list[Settings] = []
    implied_range: Range = _NO_ENDS

    def traced(params: Vector) -> Array:
        nonlocal implied_range
        answers = []

        def average(which: str, y: ArrayLike, asked: Settings) -> Array:
            settings.append(asked)
            # Any traced value of the right shape will do.
            answer = jnp.asarray(y, float) + params[0]
            answers.append((answer, _RANGES[which]))
            return answer

        value = _value_of(estimand, parameters, params, average)
        implied_range = next((ends for answer, ends in answers if answer is value), _NO_ENDS)
        return jnp.asarray(value, float)

    what = f"the estimand {estimand.name!r}"
    try:
        with in_float64():
            result = jax.eval_shape(traced, jax.ShapeDtypeStruct((len(parameters),), float))
    except LacksParameter as error:
        return DryRun([], _NO_ENDS, error.args[0])
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX differentiates {what}, so write it with jax.numpy: jnp.log in place of np.log or math.log, "
            "and jnp.where in place of if"
        ) from error
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{what} must take a model and return one number, but: {error}") from error
    if result.size != 1:
        raise InputError(f"{what} must return one number, not an array of shape {result.shape}: name each apart")
    return DryRun(settings, estimand.range or implied_range, None)


def _average_over(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    which: str,
    counts: ArrayLike,
) -> Float[Array, "..."]:
    """Return a quantity's average over the rows, at each of the counts."""
    if which == "cdf" and is_number(counts) and 0 <= counts < _MOST_SUMMED:
        return _average_over(structure, rows, points, params, "pmf", np.arange(int(counts) + 1)).sum()
    y = jnp.asarray(counts, float)
    if structure.is_table:
        return quantity(structure, which, Rows(y.ravel(), jnp.ones(y.size)), points, params).reshape(y.shape)

    quantity_of = population_quantity if structure.random else quantity

    def at_count(count: Float[Array, ""]) -> Float[Array, ""]:
        by_row = quantity_of(structure, which, rows._replace(count=jnp.full(rows.length, count)), points, params)
        return (rows.weight * by_row).sum() / rows.weight.sum()

    return jax.lax.map(at_count, y.ravel()).reshape(y.shape) if y.ndim else at_count(y)


@dataclass(frozen=True)
class EstimandsOfModel:
    """The estimands that one model defines, as a `DerivedFunction`."""

    estimands: tuple[Estimand, ...]
    parameters: tuple[str, ...]
    settings: tuple[Settings, ...]
    """Those under which the function takes the rows, after the rows as they are."""
    random: RandomEffects | None = None
    """The effects to average over. The structure that the function is called with lacks them."""

    @classmethod
    def of(cls, estimands: list[Estimand], parameters: list[str]) -> "EstimandsOfModel":
        """Return those of the estimands that have a function, and need no other parameters than these."""
        runs = {estimand: dry_run(estimand, tuple(parameters)) for estimand in estimands if estimand.function}
        defined = {estimand: run for estimand, run in runs.items() if run.lacking is None}
        settings = dict.fromkeys(asked for run in defined.values() for asked in run.settings if asked)
        return cls(tuple(defined), tuple(parameters), tuple(settings))

    @property
    def names(self) -> list[str]:
        """The estimands' names, in the order of the function's values."""
        return [estimand.name for estimand in self.estimands]

    @property
    def ranges(self) -> list[Range]:
        """The least and the greatest value of each."""
        return [dry_run(estimand, self.parameters).range for estimand in self.estimands]

    def __call__(
        self,
        structure: Structure,
        rows: Rows[Array],
        points: Float[Array, " points"],
        params: Vector,
        *other_rows: Rows[Array],
    ) -> Float[Array, " values"]:
        """Return the estimands' values."""
        structure = replace(structure, random=self.random)
        rows_by_settings = {(): rows, **dict(zip(self.settings, other_rows))}

        def average(which: str, y: ArrayLike, settings: Settings) -> Array:
            return _average_over(structure, rows_by_settings[settings], points, params, which, y)

        values = [_value_of(estimand, self.parameters, params, average) for estimand in self.estimands]
        return jnp.stack([jnp.asarray(value, float).reshape(()) for value in values])
