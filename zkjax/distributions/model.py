"""`Model`: a base, perhaps truncated, with its own mass at a few counts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.distributions import evaluation
from zkjax.distributions.arrays import Elementwise, NamedValues, Values
from zkjax.distributions.base import Base
from zkjax.distributions.bases.binomial import require_fixed_trials
from zkjax.distributions.bases.registry import NAMED, resolve_base
from zkjax.distributions.evaluation import Family, as_float
from zkjax.distributions.mixture import Mixture
from zkjax.distributions.truncation import TruncatedBase
from zkjax.distributions.validation import checked_points, checked_support, why_invalid
from zkjax.errors import InputError
from zkjax.runtime.devices.forks import require_own_process
from zkjax.runtime.settings import standard_jax

Result = TypeVar("Result")


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Return whether an array of this shape broadcasts to the target."""
    last_axes = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(size in (1, target_size) for size, target_size in last_axes)


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """A count distribution with a mass pi_k of its own at each of a few points k.

        P(Y = y) = sum over k of pi_k [y = k] + (1 - sum of pi_k) f(y)

    A model holds no values of its parameters. It is immutable and hashable, and its arguments are its attributes.

    Methods are pure JAX functions in the caller's precision, and broadcast their arguments. Invalid
    parameters raise `InputError`, or give NaN (-1 from `sample`) under `jit`, `vmap` or `grad`.

    Args:
        base: The base f: "poisson", "negbin", "negbin1", "genpoisson", "geometric", "cmp", "cmp_mean",
            "poisson_lindley" or "logseries", or an instance of `Binomial`, `PowerSeries` or another subclass of `Base`.
        inflate: Counts whose mass is at least 0.
        modify: Counts whose mass may be negative, down to P(Y = k) = 0. It does not go with `inflate`.
        support: The lowest and the highest count, to which the base is truncated. The highest may be None.

    Raises:
        InputError: If the base is unknown, or a point is repeated, is no count or lies outside the support.

    Examples:
        >>> import zkjax as zk
        >>> zk.Model("poisson", inflate=[3, 0])
        Model('poisson', inflate=[0, 3])
        >>> zk.Model("negbin", modify=[1], support=(1, None)).parameter_names
        ('lam', 'alpha', 'pi_1')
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
        # The class is frozen, so plain assignment would raise.
        vars(self).update(
            base=resolve_base(base),
            inflate=checked_points("inflate", inflate),
            modify=checked_points("modify", modify),
            support=checked_support(support),
        )
        if self.inflate and self.modify:
            raise InputError("a model has inflate or modify, not both")
        if self._truncated.lower >= self._truncated.upper:
            raise InputError(f"support {self.support} leaves the base fewer than two counts")
        self._require_points_in_support()

    @property
    def points(self) -> tuple[int, ...]:
        """The counts that have a mass, in order: those of `inflate` or of `modify`.

        Examples:
            >>> import zkjax as zk
            >>> zk.Model("poisson", inflate=[3, 0]).points
            (0, 3)
        """
        return self.inflate or self.modify

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the base's parameters, and then of the masses.

        Examples:
            >>> import zkjax as zk
            >>> zk.Model("poisson", inflate=[0, 3]).parameter_names
            ('lam', 'pi_0', 'pi_3')
        """
        base_names = [parameter.name for parameter in self.base.parameters]
        mass_names = [f"pi_{point}" for point in self.points]
        return (*base_names, *mass_names)

    def __repr__(self) -> str:
        """Return the call that builds the model."""
        arguments = [repr(self.base.name) if self.base in NAMED.values() else repr(self.base)]
        if self.inflate:
            arguments.append(f"inflate={list(self.inflate)}")
        if self.modify:
            arguments.append(f"modify={list(self.modify)}")
        if self.support:
            arguments.append(f"support={self.support}")
        return f"Model({', '.join(arguments)})"

    # Probabilities

    def logpmf(self, y: Values, params: NamedValues) -> Elementwise:
        """Return log P(Y = y).

        Args:
            y: Counts.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The log-probabilities; minus infinity for a value outside the support, or one that is not whole.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.logpmf(0, {"lam": 2, "pi_0": 0.25})), 3)
            -1.046
        """
        return self._evaluate(Mixture.logpmf, params, y)

    def pmf(self, y: Values, params: NamedValues) -> Elementwise:
        """Return P(Y = y).

        Args:
            y: Counts.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The probabilities; 0 for a value outside the support, or one that is not whole.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> [round(float(p), 3) for p in model.pmf([0, 1, 2, 3], {"lam": 2, "pi_0": 0.25})]
            [0.352, 0.203, 0.203, 0.135]
        """
        return jnp.exp(self.logpmf(y, params))

    @standard_jax()
    def loglik(self, params: NamedValues, y: Values, weights: Values | None = None) -> Float[Array, ""]:
        """Return the log-likelihood: the sum of the weights times `logpmf`.

        Args:
            params: A value, or an array of them, for each of `parameter_names`.
            y: Counts.
            weights: A weight for each count; the default is 1. A count of weight 0 adds nothing, even if invalid.

        Returns:
            The sum over all elements.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.loglik({"lam": 2, "pi_0": 0.25}, [0, 1, 2, 3], weights=[4, 3, 2, 1])), 2)
            -14.15
        """
        if weights is None:
            return self.logpmf(y, params).sum()
        row_weights = as_float(weights)
        counts = jnp.where(row_weights != 0, as_float(y), self._safe_count)
        return (row_weights * self.logpmf(counts, params)).sum()

    def cdf(self, y: Values, params: NamedValues) -> Elementwise:
        """Return P(Y <= y).

        Args:
            y: Numbers, which need not be whole.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The probabilities.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.cdf(1, {"lam": 2, "pi_0": 0.25})), 4)
            0.5545
        """
        return self._evaluate(Mixture.cdf, params, y)

    def sf(self, y: Values, params: NamedValues) -> Elementwise:
        """Return P(Y > y), which is accurate in the far tail where 1 - `cdf` is not.

        Args:
            y: Numbers, which need not be whole.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The probabilities.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> print(f"{model.sf(20, {'lam': 2, 'pi_0': 0.25}):.1e}")
            4.6e-15
        """
        return self._evaluate(Mixture.sf, params, y)

    def quantile(self, q: Values, params: NamedValues) -> Elementwise:
        """Return the smallest count whose cdf is at least `q`.

        Args:
            q: Probabilities.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The counts, as floats. At q = 1 it is the end of the support, which may be infinite.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> model.quantile([0.25, 0.5, 0.95], {"lam": 2, "pi_0": 0.25}).tolist()
            [0.0, 1.0, 4.0]
        """
        return self._evaluate(Mixture.quantile, params, q)

    # Moments and generating functions

    def mean(self, params: NamedValues) -> Elementwise:
        """Return E Y = sum of k pi_k + (1 - sum of pi_k) times the mean of the base.

        Args:
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The mean, in the shape of the parameters.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.mean({"lam": 2, "pi_0": 0.25})), 4)
            1.5
        """
        mean, _ = self._evaluate(Mixture.moments, params)
        return mean

    def variance(self, params: NamedValues) -> Elementwise:
        """Return the variance of Y.

        Args:
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The variance, in the shape of the parameters.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.variance({"lam": 2, "pi_0": 0.25})), 4)
            2.25
        """
        _, variance = self._evaluate(Mixture.moments, params)
        return variance

    def dispersion_index(self, params: NamedValues) -> Elementwise:
        """Return the variance over the mean, which is 1 for a Poisson.

        Args:
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The index, in the shape of the parameters.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.dispersion_index({"lam": 2, "pi_0": 0.25})), 4)
            1.5
        """
        mean, variance = self._evaluate(Mixture.moments, params)
        return variance / mean

    def mgf(self, t: Values, params: NamedValues) -> Elementwise:
        """Return the moment generating function, E exp(t Y).

        Args:
            t: Real numbers.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The expectations; infinite where the series diverges.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.mgf(0.5, {"lam": 2, "pi_0": 0.25})), 3)
            2.995
        """
        return self._evaluate(Mixture.mgf, params, t)

    def pgf(self, z: Values, params: NamedValues) -> Elementwise:
        """Return the probability generating function, E z^Y.

        Args:
            z: Real numbers, which may be negative.
            params: A value, or an array of them, for each of `parameter_names`.

        Returns:
            The expectations.

        Examples:
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> round(float(model.pgf(0.5, {"lam": 2, "pi_0": 0.25})), 4)
            0.5259
        """
        return self._evaluate(Mixture.pgf, params, z)

    # Draws

    @standard_jax()
    def sample(self, key: Array, params: NamedValues, shape: int | tuple[int, ...] | None = None) -> Int[Array, "..."]:
        """Return exact random draws.

        Args:
            key: A JAX random key.
            params: A value, or an array of them, for each of `parameter_names`.
            shape: The shape of the draws, to which the parameters broadcast. The default is their own shape.

        Returns:
            The counts, as integers.

        Raises:
            InputError: If the parameters do not broadcast to `shape`, or a draw is too large for the integer type.

        Examples:
            >>> import jax
            >>> import zkjax as zk
            >>> model = zk.Model("poisson", inflate=[0])
            >>> draws = model.sample(jax.random.key(0), {"lam": 2, "pi_0": 0.25}, 10_000)
            >>> draws.shape, round(float(draws.mean()), 1)
            ((10000,), 1.5)
        """
        values = self._ordered(params)
        params_shape = jnp.broadcast_shapes(*(value.shape for value in values))
        shape = params_shape if shape is None else tuple(int(size) for size in np.atleast_1d(shape))
        if not _broadcasts_to(params_shape, shape):
            raise InputError(f"parameters of shape {params_shape} do not broadcast to the shape {shape}")
        require_own_process()
        draws, valid = evaluation.draw(self._family, key, values, shape)
        self._refuse_unless(valid, values)
        if not isinstance(draws, jax.core.Tracer) and np.any(np.asarray(draws) < 0):
            raise InputError(f"a draw from {self} is too large for {draws.dtype}, or its support is too wide")
        return draws

    # The support

    @cached_property
    def _truncated(self) -> TruncatedBase:
        """The base on the model's support."""
        return TruncatedBase.of(self.base, self.support)

    def _describe_support(self) -> str:
        """Return the support in words."""
        if self._truncated.upper == math.inf:
            return f"{self._truncated.lower:.0f} and above"
        return f"{self._truncated.lower:.0f} to {self._truncated.upper:.0f}"

    def _require_points_in_support(self) -> None:
        """Raise `InputError` if a point lies where it can have no mass."""
        # Inflation below a base's own first count is fine: the zero-inflated log series has it.
        lowest_inflated = self.support[0] if self.support else 0
        lowest = self._truncated.lower if self.modify else lowest_inflated
        for point in self.points:
            if not lowest <= point <= self._truncated.upper:
                raise InputError(f"the point {point} lies outside the support, {self._describe_support()}")

    @property
    def _safe_count(self) -> float:
        """A count of positive probability under all parameters."""
        count = self._truncated.lower
        while count in self.modify:
            count += 1
        return min(count, self._truncated.upper)

    # Evaluation

    @cached_property
    def _family(self) -> Family:
        """The model, as `evaluation` takes it."""
        return Family(self._truncated, self.points, signed=bool(self.modify))

    def _ordered(self, params: NamedValues) -> list[Elementwise]:
        """Return the values in the order of `parameter_names`, or raise `InputError` if the names differ."""
        require_fixed_trials(self.base, "a model's own methods")
        names = self.parameter_names
        given_names = list(params.keys()) if hasattr(params, "keys") else None
        if given_names is None or set(given_names) != set(names):
            raise InputError(f"{self} takes the parameters {list(names)}, not {given_names or params!r}")
        return [as_float(params[name]) for name in names]

    @standard_jax()
    def _evaluate(self, method: Callable[..., Result], params: NamedValues, *arguments: Values) -> Result:
        """Return the result of a method of `Mixture` at these parameters."""
        values = self._ordered(params)
        require_own_process()
        result, valid = evaluation.apply(self._family, method, values, [as_float(argument) for argument in arguments])
        self._refuse_unless(valid, values)
        return result

    def _refuse_unless(self, valid: Bool[Array, "..."], values: list[Elementwise]) -> None:
        """Raise `InputError` for the first invalid parameters. Traced ones have no values to check."""
        is_traced = any(isinstance(array, jax.core.Tracer) for array in (valid, *values))
        if is_traced or np.all(valid):
            return
        *arrays, is_valid = np.broadcast_arrays(*values, valid)
        first_invalid = [float(array[~is_valid][0]) for array in arrays]
        raise InputError(why_invalid(self._family, self.parameter_names, first_invalid))
