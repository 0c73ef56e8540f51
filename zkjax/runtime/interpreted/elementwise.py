"""JAX's elementwise primitives in NumPy, with XLA's results where the two libraries differ. No JAX."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zkjax.runtime.interpreted.program import Value

_SLOW = 6
_SPECIAL = 40


class Elementwise(NamedTuple):
    """A function that broadcasts its arrays."""

    function: Callable[..., object]
    work: float = 1
    """For each element."""
    settings: tuple[str, ...] = ()
    """The primitive's parameters, which it takes after the arrays."""


def _truncated_quotient(left: Value, right: Value) -> Value:
    """Return the quotient of integers, rounded towards 0; all bits are set if the divisor is 0."""
    quotient = np.floor_divide(np.subtract(left, np.fmod(left, right)), right)
    return np.where(right == 0, np.invert(np.zeros((), left.dtype)), quotient)[()]


def _integer_remainder(left: Value, right: Value) -> Value:
    """Return the remainder with the dividend's sign, which is the dividend if the divisor is 0."""
    return np.where(right == 0, left, np.fmod(left, right))[()]


def _integer_power(base: Value, exponent: int) -> Value:
    """Return the power by repeated squaring, which is many times faster than `np.power`."""
    if exponent < 0:
        return np.reciprocal(_integer_power(base, -exponent))
    if exponent < 2:
        return base if exponent else np.ones_like(base)[()]
    even_power = np.square(_integer_power(base, exponent // 2))
    return even_power * base if exponent % 2 else even_power


def _power(base: Value, exponent: Value) -> Value:
    """Return the power in the base's type, even if the exponent is an integer."""
    return np.power(base, exponent.astype(base.dtype))


def _one_minus_square(x: Value) -> Value:
    """Return 1 - x^2, in the form that keeps its digits near 1."""
    return np.add(1, x) * np.subtract(1, x)


def _rsqrt(x: Value) -> Value:
    """Return one over the root."""
    return 1 / np.sqrt(x)


def _logistic(x: Value) -> Value:
    """Return the inverse of the logit."""
    return 1 / (1 + np.exp(np.negative(x)))


def _round(x: Value, ties_to_even: int) -> Value:
    """Return the nearest whole number. A tie goes to the even one, or else away from 0."""
    if ties_to_even:
        return np.rint(x)
    whole = np.trunc(x)
    return whole + np.copysign(np.abs(x - whole) >= 0.5, x)


def _place_in_order(x: Value) -> Value:
    """Return integers that rise with the values in a sort's order, in which NaN comes last and -0 before 0."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)[()]


def _sorts_before(left: Value, right: Value) -> Value:
    """Return whether a sort puts `left` first."""
    return np.less(_place_in_order(left), _place_in_order(right))


def _sorts_no_later(left: Value, right: Value) -> Value:
    """Return whether a sort may put `left` first."""
    return np.less_equal(_place_in_order(left), _place_in_order(right))


def _clamp(lower: Value, x: Value, upper: Value) -> Value:
    """Return the nearest value between the bounds."""
    return np.minimum(np.maximum(x, lower), upper)


def _select(which: Value, *cases: Value) -> Value:
    """Return for each element the case that `which` numbers."""
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])[()]
    return np.choose(np.asarray(which), list(map(np.asarray, cases)), mode="clip")[()]


def pick(which: np.bool_, if_false: Value, if_true: Value) -> Value:
    """Return `_select` for a single condition and two cases of one shape."""
    return if_true if which else if_false


def _converted(x: Value, dtype: np.dtype) -> Value:
    """Return the values in another type. As integers, floats stop at the ends of the range, and NaN is 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    ends = np.iinfo(dtype)
    is_above = np.greater_equal(x, float(ends.max))
    inside = np.where(np.isnan(x) | is_above, 0, np.maximum(x, ends.min)).astype(dtype)
    return np.where(is_above, dtype.type(ends.max), inside)[()]


def _of_scipy(name: str, *arguments: Value) -> Value:
    """Return a special function. SciPy is slow to import, and few kernels need it."""
    from scipy import special

    return getattr(special, name)(*arguments).astype(arguments[0].dtype)


def _lgamma(x: Value) -> Value:
    """Return the log of the size of the gamma function."""
    return _of_scipy("gammaln", np.where(np.isinf(x), np.abs(x), x)[()])


def _digamma(x: Value) -> Value:
    """Return the slope of `_lgamma`."""
    return _of_scipy("psi", x)


def _polygamma(order: Value, x: Value) -> Value:
    """Return a derivative of `_digamma`."""
    return np.where(order == 0, _digamma(x), _of_scipy("polygamma", order, x))[()]


def _erf(x: Value) -> Value:
    """Return the error function."""
    return _of_scipy("erf", x)


def _erfc(x: Value) -> Value:
    """Return 1 less the error function."""
    return _of_scipy("erfc", x)


def _erf_inv(x: Value) -> Value:
    """Return the inverse of the error function."""
    return _of_scipy("erfinv", x)


# Python's operators take a tenth of the time of NumPy's functions on scalars.
ELEMENTWISE = {
    "add": Elementwise(operator.add),
    "add_any": Elementwise(operator.add),
    "sub": Elementwise(operator.sub),
    "mul": Elementwise(operator.mul),
    "div": Elementwise(operator.truediv),
    "rem": Elementwise(np.fmod, _SLOW),
    "neg": Elementwise(operator.neg),
    "abs": Elementwise(operator.abs),
    "sign": Elementwise(np.sign),
    "max": Elementwise(np.maximum),
    "min": Elementwise(np.minimum),
    "clamp": Elementwise(_clamp, 2),
    "eq": Elementwise(operator.eq),
    "ne": Elementwise(operator.ne),
    "lt": Elementwise(operator.lt),
    "le": Elementwise(operator.le),
    "gt": Elementwise(operator.gt),
    "ge": Elementwise(operator.ge),
    "lt_to": Elementwise(_sorts_before, _SLOW),
    "le_to": Elementwise(_sorts_no_later, _SLOW),
    "and": Elementwise(operator.and_),
    "or": Elementwise(operator.or_),
    "xor": Elementwise(operator.xor),
    "not": Elementwise(operator.invert),
    "select_n": Elementwise(_select, 2),
    "is_finite": Elementwise(np.isfinite),
    "floor": Elementwise(np.floor),
    "ceil": Elementwise(np.ceil),
    "round": Elementwise(_round, 2, ("rounding_method",)),
    "nextafter": Elementwise(np.nextafter, _SLOW),
    "convert_element_type": Elementwise(_converted, 1, ("new_dtype",)),
    "square": Elementwise(np.square),
    "one_minus_square": Elementwise(_one_minus_square, 3),
    "integer_pow": Elementwise(_integer_power, 2, ("y",)),
    "pow": Elementwise(_power, 2 * _SLOW),
    "sqrt": Elementwise(np.sqrt, 2),
    "rsqrt": Elementwise(_rsqrt, 3),
    "cbrt": Elementwise(np.cbrt, _SLOW),
    "exp": Elementwise(np.exp, _SLOW),
    "exp2": Elementwise(np.exp2, _SLOW),
    "expm1": Elementwise(np.expm1, _SLOW),
    "log": Elementwise(np.log, _SLOW),
    "log1p": Elementwise(np.log1p, _SLOW),
    "logistic": Elementwise(_logistic, _SLOW),
    "sin": Elementwise(np.sin, _SLOW),
    "cos": Elementwise(np.cos, _SLOW),
    "tan": Elementwise(np.tan, _SLOW),
    "atan": Elementwise(np.arctan, _SLOW),
    "sinh": Elementwise(np.sinh, _SLOW),
    "cosh": Elementwise(np.cosh, _SLOW),
    "tanh": Elementwise(np.tanh, _SLOW),
    "lgamma": Elementwise(_lgamma, _SPECIAL),
    "digamma": Elementwise(_digamma, _SPECIAL),
    "polygamma": Elementwise(_polygamma, 10 * _SPECIAL),
    "erf": Elementwise(_erf, _SPECIAL),
    "erfc": Elementwise(_erfc, _SPECIAL),
    "erf_inv": Elementwise(_erf_inv, _SPECIAL),
}
ON_INTEGERS = {"div": Elementwise(_truncated_quotient, _SLOW), "rem": Elementwise(_integer_remainder, _SLOW)}
"""These replace the entries of `ELEMENTWISE` if the result is an integer."""
