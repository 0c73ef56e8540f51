"""The contract that a base distribution fulfils."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Derivatives, Params, pairs, partials, value_only
from zkjax.distributions.links import IDENTITY, LOG, LOGIT, Link
from zkjax.errors import require_choice
from zkjax.runtime.hints import Tree

Statistics = tuple[Elementwise, ...]
"""The functions of a count that a base's kernel needs."""
RelativeTo = Callable[[Elementwise], Derivatives]
"""Gives the terms of a block of counts, along a first axis, less those at an anchor."""

_LINKS = {"positive": LOG, "nonnegative": IDENTITY, "unit": LOGIT, "real": IDENTITY}
_BOUNDS = {"positive": (0, math.inf), "nonnegative": (0, math.inf), "unit": (0, 1), "real": (-math.inf, math.inf)}


def with_block_axis(tree: Tree) -> Tree:
    """Return the arrays with a first axis of length 1, so that they broadcast against a block of counts."""
    return jax.tree.map(lambda array: array[None] if array.ndim else array, tree)


class Tails(NamedTuple):
    """The logs of the probabilities on the two sides of a value. Each is accurate however small it is."""

    below: Elementwise
    """log P(Y <= y)."""
    above: Elementwise
    """log P(Y > y)."""


@dataclass(frozen=True)
class Parameter:
    """A parameter of a base.

    Args:
        name: Its name in `params` and in results.
        range: "positive", "nonnegative" (0 is a valid estimate), "unit" (between 0 and 1) or "real".

    Examples:
        >>> import zkjax as zk
        >>> zk.Model("negbin").base.parameters
        (Parameter(name='lam', range='positive'), Parameter(name='alpha', range='nonnegative'))
    """

    name: str
    range: str = "positive"

    def __post_init__(self) -> None:
        """Raise `InputError` unless the range is a known one."""
        require_choice("parameter range", self.range, _LINKS)

    @property
    def reaches_zero(self) -> bool:
        """Whether 0 is a boundary on which an estimate may lie.

        Examples:
            >>> import zkjax as zk
            >>> zk.Parameter("alpha", "nonnegative").reaches_zero
            True
        """
        return self.range == "nonnegative"

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper ends of the range.

        Examples:
            >>> import zkjax as zk
            >>> zk.Parameter("p", "unit").bounds
            (0, 1)
        """
        return _BOUNDS[self.range]

    def admits(
        self, value: float | Float[np.ndarray, "..."] | Elementwise
    ) -> bool | Bool[np.ndarray, "..."] | Bool[Array, "..."]:
        """Return whether a value lies in the range. The ends do not, except the 0 of "nonnegative".

        Args:
            value: A number, or an array of them.

        Returns:
            A boolean for each number. It is false for NaN.

        Examples:
            >>> import zkjax as zk
            >>> p = zk.Parameter("p", "unit")
            >>> p.admits(0.3), p.admits(1.0)
            (True, False)
        """
        low, high = self.bounds
        above_low = value >= low if self.reaches_zero else value > low
        return above_low & (value < high)


class Base:
    """A count distribution f that masses, truncation and regression build on.

    A subclass sets `parameters` and writes `log_pmf` and `start`. Everything else has a default that works from
    those. Methods are elementwise JAX functions, and take the parameters in their order. Attributes must be hashable.

    Attributes:
        parameters: A `Parameter` for each parameter.
        normalised: False if `log_pmf` leaves out the normalising constant, which is then summed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import zkjax as zk
        >>> class Failures(zk.Base):
        ...     parameters = (zk.Parameter("p", "unit"),)
        ...
        ...     def log_pmf(self, y, p):
        ...         return jnp.log(p) + y * jnp.log1p(-p)
        ...
        ...     def start(self, mean, variance):
        ...         return (1 / (1 + mean),)
        >>> model = zk.Model(Failures(), inflate=[0])
        >>> round(float(model.pmf(0, {"p": 0.5, "pi_0": 0.2})), 4)
        0.6
    """

    parameters: ClassVar[tuple[Parameter, ...]]
    normalised: ClassVar[bool] = True
    _linear: ClassVar[bool] = False
    """True if the kernel is affine in the statistics, so that their means stand for a whole sample."""
    _exact_at_zero: ClassVar[bool] = False
    """True if log f(0) keeps its relative precision as it nears 0, so that 1 - f(0) can be had by subtraction."""
    _holds_series: ClassVar[bool] = False
    """True if the base is `normalised` only because it sums a series itself."""
    _meanings: ClassVar[Mapping[str, str]] = {}
    """What each parameter is, by its name, for a summary."""
    _regressed: ClassVar[str | None] = None
    """What covariates on the base act on, if that is not the link of its first parameter."""
    _largest_mean: ClassVar[float | None] = None
    """Counts with a larger mean are not fitted, because the fitted distribution could not be summed."""

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        """Return log f(y), perhaps without its normalising constant if `normalised` is false.

        Args:
            y: Counts within `support`, as floats.
            *params: The parameters, in their order.

        Returns:
            A log-probability for each element.

        Examples:
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> round(float(zk.Binomial(4).log_pmf(jnp.array(2.0), jnp.array(0.5))), 3)
            -0.981
        """
        raise NotImplementedError

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[float | Elementwise, ...]:
        """Return valid parameters for a sample with these moments. A fit starts from them, so rough ones do.

        Args:
            mean: The sample's mean, which is positive.
            variance: The sample's variance, which is positive.

        Returns:
            A value for each parameter, in their order.

        Examples:
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> (p,) = zk.Binomial(4).start(jnp.array(1.0), jnp.array(0.75))
            >>> float(p)
            0.25
        """
        raise NotImplementedError

    @property
    def support(self) -> tuple[int, int | None]:
        """The lowest and the highest count; the highest is None if there is no end.

        Examples:
            >>> import zkjax as zk
            >>> zk.Binomial(4).support, zk.Model("logseries").base.support
            ((0, 4), (1, None))
        """
        return (0, None)

    @property
    def name(self) -> str:
        """The name in messages and results. The default is the name of the class.

        Examples:
            >>> import zkjax as zk
            >>> zk.Binomial(4).name
            'binomial'
        """
        return type(self).__name__

    def mode(self, *params: Elementwise) -> Elementwise | None:
        """Return a count near the most likely one. Sums over the counts start there.

        Args:
            *params: The parameters, in their order.

        Returns:
            A number for each element, which need not be whole. The default is None: the mode is then searched for.

        Examples:
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> int(zk.Binomial(4).mode(jnp.array(0.5)))
            2
        """
        return None

    def tail_ratio(self, *params: Elementwise) -> float | Elementwise:
        """Return the limit of f(y + 1) / f(y), which bounds the tail of a sum if the ratio rises towards it.

        Args:
            *params: The parameters, in their order.

        Returns:
            The limit for each element. The default, 0, serves any base whose ratio falls.

        Examples:
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> float(zk.Model("geometric").base.tail_ratio(jnp.array(3.0)))
            0.75
        """
        return 0.0

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise] | None:
        """Return the mean and the variance, if they have a closed form.

        Args:
            *params: The parameters, in their order.

        Returns:
            The mean and the variance of each element. The default is None: they are then summed.

        Examples:
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> [float(moment) for moment in zk.Binomial(4).moments(jnp.array(0.5))]
            [2.0, 1.0]
        """
        return None

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."] | None:
        """Return exact draws, if the base has a sampler of its own.

        Args:
            key: A JAX random key.
            *params: The parameters, in their order, each with the shape of the draws.

        Returns:
            One draw for each element. The default is None: the pmf is then inverted.

        Examples:
            >>> import jax
            >>> import jax.numpy as jnp
            >>> import zkjax as zk
            >>> zk.Model("poisson").base.sample(jax.random.key(0), jnp.full(5, 2.0)).shape
            (5,)
        """
        return None

    # What the likelihood uses. It splits log f(y) into a kernel, which holds the parameters, and a constant.

    def _link(self, index: int) -> Link:
        """Return the scale on which a parameter without a formula is searched."""
        return _LINKS[self.parameters[index].range]

    def _statistics(self, y: Elementwise) -> Statistics:
        """Return what the kernel needs of a count. It is computed once, outside the solver's loop."""
        return (y,)

    def _constant(self, y: Elementwise) -> Elementwise:
        """Return the part of the log-pmf that no parameter enters."""
        return jnp.zeros_like(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        """Return the log-pmf less `_constant`."""
        return self.log_pmf(statistics[0], *params)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel's derivatives: in the parameter itself if it can be 0, otherwise on its link scale."""

        def kernel(*values: Elementwise) -> Elementwise:
            return self._kernel(statistics, *values)

        def kernel_and_score(*values: Elementwise) -> tuple[Elementwise, Elementwise]:
            return partials(kernel, values)

        shape = jnp.broadcast_shapes(statistics[0].shape, *(jnp.shape(param) for param in params))
        broadcast_params = [jnp.broadcast_to(param, shape) for param in params]
        (value, score), (_, hessian) = partials(kernel_and_score, broadcast_params)
        derivatives = Derivatives(value, tuple(score), {pair: hessian[pair] for pair in pairs(len(params))})
        for index, parameter in enumerate(self.parameters):
            link = IDENTITY if parameter.reaches_zero else self._link(index)
            derivatives = derivatives.chained(index, *link.slopes(params[index]))
        return derivatives

    def _terms(self, y: Elementwise, params: Params, derive: bool) -> Derivatives:
        """Return the log-pmf, with its derivatives if `derive`."""
        if not derive:
            return value_only(self.log_pmf(y, *params))
        kernel = self._derivatives(self._statistics(y), *params)
        return kernel._replace(value=kernel.value + self._constant(y))

    def _terms_from(self, y: Elementwise, anchor: Elementwise, at_anchor: Derivatives, params: Params) -> Derivatives:
        """Return the terms at `y` relative to those at `anchor`, with derivatives if those have any."""
        return self._terms(y, params, derive=bool(at_anchor.score)).minus(at_anchor)

    def _terms_about(self, anchor: Elementwise, params: Params, derive: bool) -> tuple[Derivatives, RelativeTo]:
        """Return the terms at the anchor of a sum, and a function for the others. What they share is done here."""
        at_anchor = self._terms(anchor, params, derive)
        shared = with_block_axis((anchor, at_anchor, params))
        return at_anchor, lambda y: self._terms_from(y, *shared)

    def _m_step(self, newton_step: Elementwise) -> Elementwise:
        """Return EM's update of a lone parameter on its link scale. A closed form may beat the Newton step."""
        return newton_step

    def __eq__(self, other: object) -> bool:
        """Return whether the class and the attributes are the same. Equal bases share their traced functions."""
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        """Return a hash of the class and the attributes."""
        return hash((type(self), tuple(vars(self).items())))

    def __repr__(self) -> str:
        """Return the class's name with its attributes."""
        attributes = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({attributes})"


class HandDerived(Base):
    """A built-in base: `_derivatives` gives the kernel too, and uses no autodiff."""

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        return self._kernel(self._statistics(y), *params) + self._constant(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        return self._derivatives(statistics, *params).value


class ClosedTails(HandDerived):
    """A built-in base whose tails need no sum over the counts."""

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails at counts of the support other than its last."""
        raise NotImplementedError

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        """Return log f(y) for y of at least 1, which need not be whole, in a form that keeps its digits at any size."""
        return self.log_pmf(y, *params)
