"""The contract that a base distribution fulfils."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.derivatives import Derivatives, pairs, partials, value_only
from zkjax.distributions.links import IDENTITY, LOG, LOGIT, Link
from zkjax.errors import require_choice

Params = tuple[Array, ...]
Statistics = tuple[Array, ...]

_LINKS = {"positive": LOG, "nonnegative": IDENTITY, "unit": LOGIT, "real": IDENTITY}
_BOUNDS = {
    "positive": (0, float("inf")),
    "nonnegative": (0, float("inf")),
    "unit": (0, 1),
    "real": (-float("inf"), float("inf")),
}


@dataclass(frozen=True)
class Parameter:
    """A parameter of a base. `range` is "positive", "nonnegative" (0 is a valid estimate), "unit" or "real"."""

    name: str
    range: str = "positive"

    def __post_init__(self) -> None:
        require_choice("parameter range", self.range, _LINKS)

    @property
    def reaches_zero(self) -> bool:
        return self.range == "nonnegative"

    @property
    def bounds(self) -> tuple[float, float]:
        return _BOUNDS[self.range]

    def admits(self, value: Any) -> Any:
        low, high = self.bounds
        return ((value >= low) if self.reaches_zero else (value > low)) & (value < high)


class Base:
    """A count distribution that masses, truncation and regression build on.

    A subclass sets `parameters` and writes `log_pmf` and `start`. Everything else has a default that
    works from those. Methods are elementwise JAX functions, and take the parameters in their order.
    """

    parameters: ClassVar[tuple[Parameter, ...]]
    normalised: ClassVar[bool] = True
    """False if `log_pmf` leaves out the normalising constant, which is then summed."""
    _linear: ClassVar[bool] = False
    """True if the kernel is affine in the statistics, so that their means stand for a whole sample."""

    def log_pmf(self, y: Array, *params: Array) -> Array:
        raise NotImplementedError

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        """Valid parameters for a sample with these moments, both of which are positive."""
        raise NotImplementedError

    @property
    def support(self) -> tuple[int, int | None]:
        return (0, None)

    @property
    def name(self) -> str:
        return type(self).__name__

    def mode(self, *params: Array) -> Array | None:
        """A count near the most likely one. Without it the mode is searched for."""
        return None

    def tail_ratio(self, *params: Array) -> Any:
        """The limit of f(y + 1) / f(y), needed if the ratio rises towards it."""
        return 0.0

    def moments(self, *params: Array) -> tuple[Array, Array] | None:
        """The mean and variance. Without them they are summed."""
        return None

    def sample(self, key: Array, *params: Array) -> Array | None:
        """One draw for each element of the parameters. Without it the pmf is inverted."""
        return None

    def _link(self, index: int) -> Link:
        """The scale on which a parameter without a formula is searched."""
        return _LINKS[self.parameters[index].range]

    def _statistics(self, y: Array) -> Statistics:
        """What the kernel needs of a count; computed once, outside the solver's loop."""
        return (y,)

    def _constant(self, y: Array) -> Array:
        """The part of the log-pmf that no parameter enters."""
        return jnp.zeros_like(y)

    def _kernel(self, statistics: Statistics, *params: Array) -> Array:
        return self.log_pmf(statistics[0], *params)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        """The kernel's derivatives: in the parameter itself if it can be 0, otherwise on its link scale."""
        shape = jnp.broadcast_shapes(statistics[0].shape, *(jnp.shape(p) for p in params))
        links = [IDENTITY if p.reaches_zero else self._link(i) for i, p in enumerate(self.parameters)]
        (value, score), (_, hessian) = partials(
            lambda *outer: partials(lambda *inner: self._kernel(statistics, *inner), outer),
            [jnp.broadcast_to(p, shape) for p in params],
        )
        result = Derivatives(value, tuple(score), {pair: hessian[pair] for pair in pairs(len(params))})
        for index, link in enumerate(links):
            result = result.chained(index, *link.slopes(params[index]))
        return result

    def _terms(self, y: Array, params: Params, derive: bool) -> Derivatives:
        """The log-pmf, with its derivatives if `derive`."""
        if not derive:
            return value_only(self.log_pmf(y, *params))
        kernel = self._derivatives(self._statistics(y), *params)
        return kernel._replace(value=kernel.value + self._constant(y))

    def _terms_from(self, y: Array, anchor: Array, at_anchor: Derivatives, params: Params) -> Derivatives:
        """The terms at `y` relative to those at `anchor`."""
        return self._terms(y, params, bool(at_anchor.score)).minus(at_anchor)

    def _m_step(self, newton_step: Array) -> Array:
        """EM's update of a lone parameter on its link scale, where a closed form beats the Newton step."""
        return newton_step

    # Equal bases share compiled code.
    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), tuple(vars(self).items())))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class HandDerived(Base):
    """A built-in base: one formula gives the kernel, and its derivatives use no autodiff."""

    def log_pmf(self, y: Array, *params: Array) -> Array:
        return self._kernel(self._statistics(y), *params) + self._constant(y)

    def _kernel(self, statistics: Statistics, *params: Array) -> Array:
        return self._derivatives(statistics, *params).value
