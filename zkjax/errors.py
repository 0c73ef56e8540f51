"""The error and the warning that zkjax raises, and the checks of arguments that every layer shares."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit, or a result derived from it, is not sound. The message names the cause."""


def require_choice(what: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest one."""
    choices = list(choices)
    if value in choices:
        return
    names = [str(choice) for choice in choices]
    near = difflib.get_close_matches(str(value), names, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    raise InputError(f"unknown {what} {value!r}{hint}; choose from: {', '.join(names) or 'nothing here'}")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(what: str, value: Any, least: int = 0, most: float = float("inf")) -> int:
    if not is_number(value) or not float(value).is_integer() or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{what} is {int(value):,}, past the limit of {int(most):,}")
    return int(value)


def probability(what: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}")
    return float(value)
