"""The error and the warning that zkjax raises, and the checks of arguments that every layer shares."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import TypeGuard


class InputError(ValueError):
    """The input cannot be used. The message names the cause.

    Examples:
        >>> import zkjax as zk
        >>> try:
        ...     zk.fit(zk.Model("poisson"), [3, -1, 2])
        ... except zk.InputError as error:
        ...     print(error)
        the count -1 at position 1 is negative
    """


class UnknownKeyword(InputError, TypeError):
    """A keyword that a function does not take. Python's own error for one is a `TypeError`."""


class FitWarning(UserWarning):
    """A fit, or a result derived from it, is not sound. The message names the cause.

    Examples:
        >>> import warnings
        >>> import zkjax as zk
        >>> with warnings.catch_warnings(record=True, action="always", category=zk.FitWarning) as caught:
        ...     fit = zk.fit(zk.Model("poisson", inflate=[0]), [0, 0, 0, 0])
        >>> print(caught[-1].message)
        not_identified: every count is 0, so nothing tells the masses from the base
    """


def warn_of_fit(message: str) -> None:
    """Give a `FitWarning`."""
    warn_at_callers_line(message, FitWarning)


def warn_at_callers_line(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the caller's own line, however deep inside zkjax it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("zkjax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: list[str], most: int) -> str:
    """Return the items with commas between them, and "..." in place of all after the first `most`."""
    return ", ".join(items if len(items) <= most else [*items[:most], "..."])


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Raise `InputError` unless the value is among `choices`, and suggest the nearest one."""
    choices = list(choices)
    if value in choices:
        return
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(value), names, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise InputError(f"unknown {what} {value!r}{hint}; choose from: {', '.join(names) or 'nothing here'}")


def is_number(value: object) -> TypeGuard[float]:
    """Return whether the value is a real number, of Python or NumPy, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(what: str, value: object, least: int = 0, most: float = math.inf) -> int:
    """Return the value as an int, or raise `InputError` unless it is a whole number from `least` to `most`."""
    if not is_number(value) or not float(value).is_integer() or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{what} is {int(value):,}, past the limit of {int(most):,}")
    return int(value)


def probability(what: str, value: object) -> float:
    """Return the value as a float, or raise `InputError` unless it lies strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}")
    return float(value)
