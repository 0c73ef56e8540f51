"""`Model`: a base, perhaps truncated, with its own mass at a few counts."""

from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from zkjax import limits
from zkjax.distributions import sampling
from zkjax.distributions.base import Base
from zkjax.distributions.bases.registry import NAMED, resolve_base
from zkjax.distributions.mixture import Mixture
from zkjax.distributions.truncation import TruncatedBase
from zkjax.errors import InputError, is_number, whole_number

Named = Mapping[str, Any]


def _points(what: str, given: Any) -> tuple[int, ...]:
    given = () if given is None else [given] if is_number(given) else given
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{what} must be a list of counts, not {given!r}")
    given = given if isinstance(given, Sized) else list(given)
    limits.require_within(f"the number of points in {what}", len(given), limits.POINTS)
    points = [whole_number(f"the point at position {i} of {what}", k, 0, limits.COUNT) for i, k in enumerate(given)]
    for position, point in enumerate(points):
        if point in points[:position]:
            raise InputError(f"{what} repeats the point {point}, at position {position}")
    return tuple(sorted(points))


def _support(given: Any) -> tuple[int, int | None] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"support must be a pair (lowest, highest), not {given!r}")
    low = whole_number("the lower end of support", given[0], 0, limits.COUNT)
    if given[1] is None or given[1] == float("inf"):
        return low, None
    return low, whole_number("the upper end of support", given[1], low + 1, limits.COUNT)


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """P(Y = y) = sum over k of pi_k [y = k] + (1 - sum of pi_k) f(y).

    `inflate` lists counts whose mass pi_k is at least 0. `modify` lists counts whose mass may be negative,
    down to P(Y = k) = 0. `support=(lowest, highest)` truncates the base f; `highest` may be None.

    Methods are pure JAX functions in the caller's precision, and broadcast their arguments. Invalid
    parameters raise `InputError`, or give NaN (-1 from `sample`) under `jit`, `vmap` or `grad`.

    >>> round(float(Model("poisson", inflate=[0, 3]).mean({"lam": 2, "pi_0": 0.2, "pi_3": 0.3})), 4)
    1.9
    """

    base: Base
    inflate: tuple[int, ...]
    modify: tuple[int, ...]
    support: tuple[int, int | None] | None

    def __init__(
        self,
        base: str | Base = "poisson",
        *,
        inflate: Iterable[int] | None = None,
        modify: Iterable[int] | None = None,
        support: tuple[int, int | None] | None = None,
    ) -> None:
        vars(self).update(
            base=resolve_base(base),
            inflate=_points("inflate", inflate),
            modify=_points("modify", modify),
            support=_support(support),
        )
        if self.inflate and self.modify:
            raise InputError("a model has inflate or modify, not both")
        if self._truncated.lower >= self._truncated.upper:
            raise InputError(f"support {self.support} leaves the base fewer than two counts")
        # A mass below a base's own first count is fine: the zero-inflated log series has one.
        lowest = self._truncated.lower if self.modify else (self.support or (0,))[0]
        for point in self.points:
            if not lowest <= point <= self._truncated.upper:
                raise InputError(f"the point {point} lies outside the support, {self._describe_support()}")

    @cached_property
    def _truncated(self) -> TruncatedBase:
        return TruncatedBase.of(self.base, self.support)

    def _describe_support(self) -> str:
        low, high = self._truncated.lower, self._truncated.upper
        return f"{low:.0f} and above" if high == float("inf") else f"{low:.0f} to {high:.0f}"

    @property
    def points(self) -> tuple[int, ...]:
        return self.inflate or self.modify

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (*(p.name for p in self.base.parameters), *(f"pi_{k}" for k in self.points))

    def __repr__(self) -> str:
        parts = [repr(self.base.name) if self.base in NAMED.values() else repr(self.base)]
        parts += [f"{what}={list(getattr(self, what))}" for what in ("inflate", "modify") if getattr(self, what)]
        return f"Model({', '.join(parts + ([f'support={self.support}'] if self.support else []))})"

    def logpmf(self, y: ArrayLike, params: Named) -> Array:
        return self._evaluate(Mixture.logpmf, params, y)

    def pmf(self, y: ArrayLike, params: Named) -> Array:
        return jnp.exp(self.logpmf(y, params))

    def loglik(self, params: Named, y: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """The sum of weights times `logpmf`. Rows of weight 0 add nothing, whatever their count."""
        if weights is None:
            return self.logpmf(y, params).sum()
        weights = _as_float(weights)
        used = weights != 0
        return (weights * self.logpmf(jnp.where(used, _as_float(y), self._safe_count), params)).sum()

    def cdf(self, y: ArrayLike, params: Named) -> Array:
        return self._evaluate(Mixture.cdf, params, y)

    def sf(self, y: ArrayLike, params: Named) -> Array:
        """P(Y > y), accurate in the far tail."""
        return self._evaluate(Mixture.sf, params, y)

    def quantile(self, q: ArrayLike, params: Named) -> Array:
        """The smallest count whose cdf is at least `q`."""
        return self._evaluate(Mixture.quantile, params, q)

    def mean(self, params: Named) -> Array:
        return self._evaluate(Mixture.moments, params)[0]

    def variance(self, params: Named) -> Array:
        return self._evaluate(Mixture.moments, params)[1]

    def dispersion_index(self, params: Named) -> Array:
        """The variance over the mean."""
        mean, variance = self._evaluate(Mixture.moments, params)
        return variance / mean

    def mgf(self, t: ArrayLike, params: Named) -> Array:
        """E exp(t Y); infinite where it diverges."""
        return self._evaluate(Mixture.mgf, params, t)

    def pgf(self, z: ArrayLike, params: Named) -> Array:
        """E z^Y."""
        return self._evaluate(Mixture.pgf, params, z)

    def sample(self, key: Array, params: Named, shape: int | tuple[int, ...] | None = None) -> Array:
        """Exact draws. The parameters broadcast to `shape`, which defaults to theirs."""
        values = self._ordered(params)
        own = jnp.broadcast_shapes(*(value.shape for value in values))
        shape = own if shape is None else tuple(int(size) for size in np.atleast_1d(shape))
        if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):
            raise InputError(f"parameters of shape {own} do not broadcast to the shape {shape}")
        draws, valid = _sample(self, key, values, shape)
        self._refuse_unless(valid, values)
        if not isinstance(draws, jax.core.Tracer) and np.any(np.asarray(draws) < 0):
            raise InputError(f"a draw from {self} is too large for {draws.dtype}, or its support is too wide")
        return draws

    @property
    def _safe_count(self) -> float:
        """A count of positive probability under all parameters."""
        free = (y for y in range(len(self.modify) + 1) if self._truncated.lower + y not in self.modify)
        return min(self._truncated.lower + next(free), self._truncated.upper)

    def _ordered(self, params: Named) -> list[Array]:
        names = self.parameter_names
        given = list(params.keys()) if hasattr(params, "keys") else None
        if given is None or set(given) != set(names):
            raise InputError(f"{self} takes the parameters {list(names)}, not {given or params!r}")
        return [_as_float(params[name]) for name in names]

    def _evaluate(self, method: Callable[..., Any], params: Named, *arguments: ArrayLike) -> Any:
        values = self._ordered(params)
        result, valid = _apply(self, method, values, [_as_float(a) for a in arguments])
        self._refuse_unless(valid, values)
        return result

    def _refuse_unless(self, valid: Array, values: list[Array]) -> None:
        if any(isinstance(a, jax.core.Tracer) for a in (valid, *values)) or np.all(valid):
            return
        *arrays, good = np.broadcast_arrays(*values, valid)
        raise InputError(self._fault([float(a[~good][0]) for a in arrays]))

    def _fault(self, values: list[float]) -> str:
        """Why these parameters are invalid."""
        for parameter, value in zip(self.base.parameters, values):
            if not parameter.admits(value):
                kind = "between 0 and 1" if parameter.range == "unit" else f"{parameter.range} and finite"
                return f"{parameter.name} must be {kind}, not {value:g}"
        shown = ", ".join(f"{name} = {value:g}" for name, value in zip(self.parameter_names, values))
        masses = values[len(self.base.parameters) :]
        if not sum(masses) <= 1 or (self.inflate and min(masses) < 0):
            return f"the masses must sum to at most 1, and those of inflate cannot be negative: {shown}"
        reasons = ["a mass makes P(Y = k) negative"] if self.modify else []
        if self._truncated.needs_normaliser:
            reasons.append("the base's series diverges or lies past the range that can be summed")
        return f"{', or '.join(reasons)} at {shown}"


def _as_float(value: Any) -> Array:
    if not isinstance(value, Array):
        value = jax.tree.map(lambda v: v if isinstance(v, Array) else np.asarray(v, float), value)
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _with_rank(array: Array, rank: int, dtype: Any) -> Array:
    return array.astype(dtype).reshape((1,) * (rank - array.ndim) + array.shape)


def _mixture(model: Model, values: list[Array], rank: int, dtype: Any) -> tuple[Mixture, Array]:
    """The distribution at these values, and where they are valid."""
    values = jnp.broadcast_arrays(*(_with_rank(value, rank, dtype) for value in values))
    count = len(model.base.parameters)
    masses = jnp.stack(values[count:]) if model.points else jnp.zeros((0, *values[0].shape), dtype)
    slack = 64 * jnp.finfo(dtype).eps
    mixture = Mixture(
        model._truncated, jnp.array(model.points, dtype), tuple(values[:count]), masses, 1 - masses.sum(0)
    )
    valid = (mixture.base_weight >= -slack) & jnp.isfinite(mixture.normaliser)
    for parameter, value in zip(model.base.parameters, values):
        valid &= parameter.admits(value)
    floor = mixture.at_points() + slack * (1 + jnp.abs(masses)) if model.modify else masses
    return mixture, valid & (floor >= 0).all(0)


@partial(jax.jit, static_argnums=(0, 1))
def _apply(model: Model, method: Callable[..., Any], values: list[Array], arguments: list[Array]) -> Any:
    rank = max(a.ndim for a in values + arguments)
    dtype = max((a.dtype for a in values + arguments), key=lambda kind: kind.itemsize)
    mixture, valid = _mixture(model, values, rank, dtype)
    result = method(mixture, *(_with_rank(a, rank, dtype) for a in arguments))
    return jax.tree.map(lambda a: a * jnp.where(valid, 1, jnp.nan), result), valid


@partial(jax.jit, static_argnums=(0, 3))
def _sample(model: Model, key: Array, values: list[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    dtype = max((a.dtype for a in values), key=lambda kind: kind.itemsize)
    mixture, valid = _mixture(model, values, len(shape), dtype)
    return jnp.where(valid, sampling.sample(mixture, key, shape, bool(model.modify)), -1), valid
