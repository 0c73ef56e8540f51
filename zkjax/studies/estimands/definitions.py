"""`Estimand`: a checked entry of a study's `estimands`, which is a user's function or one of the usual quantities."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from zkjax.errors import InputError, is_number, require_choice, whole_number
from zkjax.runtime.settings import in_float64
from zkjax.studies.describing import Json, plain
from zkjax.studies.estimands.view import CovariateValue, ModelView
from zkjax.studies.own.fingerprints import fingerprint

EstimandFunction = Callable[[ModelView], ArrayLike]
TrueValue: TypeAlias = float | Callable[[dict[str, float]], float]
"""A number, or a function of a scenario's `params`."""
EstimandArgument: TypeAlias = EstimandFunction | str | Mapping[str, object]
Range = tuple[float, float]

_CONTRASTS = ("difference", "ratio", "log_ratio")
# The keys that each of the usual estimands has for itself.
_KEYS = {
    "mean": (),
    "variance": (),
    "probability": ("k",),
    **dict.fromkeys(_CONTRASTS, ("covariate", "from", "to")),
}
_PROBABILITY = re.compile(r"\s*P\(\s*[yY]\s*==?\s*(\d+)\s*\)\s*")


@dataclass(frozen=True)
class UsualEstimand:
    """An estimand that a design file can name."""

    kind: str
    at: tuple[tuple[str, CovariateValue], ...]
    k: int = 0
    covariate: str = ""
    values: tuple[CovariateValue, CovariateValue] = (0, 1)
    """Those of the covariate that a contrast goes from, and to."""

    def __call__(self, model: ModelView) -> Float[Array, ""]:
        """Return its value in a model."""
        at = dict(self.at)
        if self.kind == "mean":
            return model.mean(**at)
        if self.kind == "variance":
            return model.variance(**at)
        if self.kind == "probability":
            return model.pmf(self.k, **at)
        before, after = (model.mean(**at, **{self.covariate: value}) for value in self.values)
        if self.kind == "difference":
            return after - before
        return after / before if self.kind == "ratio" else jnp.log(after / before)


@dataclass(frozen=True, eq=False)
class Estimand:
    """A quantity to estimate. No two are equal, so each has its function traced anew."""

    name: str
    function: EstimandFunction | None
    """None if only the user's own methods estimate it."""
    truth: TrueValue | None = None
    """None if the function gives it."""
    range: Range | None = None
    fingerprint: Json = None
    """That of the function, when this estimand was last made `current`."""

    def current(self) -> "Estimand":
        """Return the estimand, or a new one if what its function reads has changed, so that no old code is run."""
        function = self.function
        now = plain(asdict(function)) if isinstance(function, UsualEstimand) else fingerprint(function)
        return self if now == self.fingerprint else replace(self, fingerprint=now)

    def given_truth(self, params: Mapping[str, float]) -> float | None:
        """Return the true value that was given for a scenario, with the estimand or among a generator's `params`."""
        if not callable(self.truth):
            return params.get(self.name) if self.truth is None else self.truth
        try:
            with in_float64():
                value = float(self.truth(dict(params)))
        except (KeyError, TypeError) as error:
            raise InputError(
                f"the truth of the estimand {self.name!r} must be a function that takes {params} and returns one "
                f"number, but it raises {error!r}"
            ) from error
        if not math.isfinite(value):
            raise InputError(f"the true value of the estimand {self.name!r} is {value} at {params}")
        return value


def _usual_estimand(what: str, entry: Mapping[str, object]) -> UsualEstimand:
    """Return the estimand that a dict's key "estimand" names, or raise `InputError` for a wrong or missing key."""
    kind = str(entry["estimand"])
    if match := _PROBABILITY.fullmatch(kind):
        kind = "probability"
        entry = {**entry, "k": int(match[1])}
    require_choice(f"kind of {what}:", kind, [*_KEYS, "P(Y = 0)"])
    for key in entry:
        require_choice(f"key of {what}:", key, ["estimand", *_KEYS[kind], "at", "truth", "range"])
    at = entry.get("at", {})
    if not isinstance(at, Mapping):
        raise InputError(f"in {what}, 'at' gives covariates their values, as in {{'age': 50}}")
    settings = tuple(sorted(at.items()))
    if kind == "probability":
        return UsualEstimand(kind, settings, k=whole_number(f"k of {what}", entry.get("k")))
    if kind not in _CONTRASTS:
        return UsualEstimand(kind, settings)
    covariate = entry.get("covariate")
    if not isinstance(covariate, str) or covariate in at:
        raise InputError(f"{what} needs the key 'covariate', with the name of one that 'at' does not set")
    values = entry.get("from", 0), entry.get("to", 1)
    return UsualEstimand(kind, settings, covariate=covariate, values=values)  # type: ignore[arg-type]  # see ModelView


def _checked_range(what: str, ends: object) -> Range | None:
    """Return the ends of an optional range, or raise `InputError` unless they are two rising numbers."""
    match ends:
        case None:
            return None
        case [lowest, highest] if is_number(lowest) and is_number(highest) and lowest < highest:
            return float(lowest), float(highest)
    raise InputError(f"the range of {what} must be its least and its greatest value, not {ends!r}")


def checked_estimand(name: str, argument: object) -> Estimand:
    """Return the estimand for an `EstimandArgument`, or raise `InputError`."""
    what = f"the estimand {name!r}"
    if isinstance(argument, str):
        argument = {"estimand": argument}
    elif callable(argument):
        argument = {"function": argument}
    if not isinstance(argument, Mapping) or not argument:
        raise InputError(f"{what} must be a function such as lambda m: m.mean(), a name such as 'mean', or a dict")
    if "estimand" in argument:
        function = _usual_estimand(what, argument)
        ends = argument.get("range", (0, math.inf) if function.kind == "ratio" else None)
    else:
        for key in argument:
            require_choice(f"key of {what}:", key, ["estimand", "function", "truth", "range"])
        function = argument.get("function")  # type: ignore[assignment]
        ends = argument.get("range")
    truth = argument.get("truth")
    if function is not None and not callable(function):
        raise InputError(f"the function of {what} must be one such as lambda m: m.mean(), not {function!r}")
    if not (truth is None or callable(truth) or (is_number(truth) and math.isfinite(truth))):
        raise InputError(f"the truth of {what} must be a finite number, or a function of params, not {truth!r}")
    return Estimand(name, function, truth, _checked_range(what, ends)).current()
