"""From what a user's method returns to the columns of a block."""

from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Bool

from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import critical_value
from zkjax.studies.blocks import Block, Key
from zkjax.studies.own.definitions import OwnMethod
from zkjax.studies.performance.moments import Values

FIELDS = ("estimate", "se", "lower", "upper", "pvalue")
_EXAMPLE = "{'mean': {'estimate': 1.9, 'se': 0.2}}"


def _checked_fields(
    method: OwnMethod, parameter: object, given: object, levels: Sequence[float], xp: ModuleType
) -> dict[str, Values]:
    """Return what a method gives for one parameter as vectors, or raise `InputError` unless it is numbers by field."""
    if not isinstance(parameter, str) or not hasattr(given, "items"):
        raise InputError(f"{method.label} must return a dict such as {_EXAMPLE}, but gives {parameter!r} as {given!r}")
    fields = {}
    for field, value in given.items():
        if field not in FIELDS:
            require_choice(f"result of {method.label}:", field, FIELDS)
        if value is None:
            continue
        try:
            fields[field] = xp.asarray(value, float).reshape(-1)
        except (TypeError, ValueError):
            raise InputError(f"the {field} of {parameter!r} by {method.label} is no number, but {value!r}") from None
        is_by_level = field in ("lower", "upper") and len(fields[field]) == len(levels)
        if len(fields[field]) != 1 and not is_by_level:
            raise InputError(f"the {field} of {parameter!r} by {method.label} is {len(fields[field])} numbers, not one")
    return fields


def _limits(fields: Mapping[str, Values], levels: Sequence[float], xp: ModuleType) -> Iterator[tuple[Values, Values]]:
    """Yield the limits at the first levels: the method's own, or else Wald's, if it has an estimate and an error."""
    if "lower" in fields or "upper" in fields:
        endless = xp.full(len(levels), np.inf)
        for lower, upper in zip(fields.get("lower", -endless), fields.get("upper", endless)):
            is_missing = xp.isnan(lower) | xp.isnan(upper)
            yield xp.where(is_missing, np.nan, lower), xp.where(is_missing, np.nan, upper)
    elif "estimate" in fields and "se" in fields:
        for level in levels:
            margin = critical_value(level) * fields["se"][0]
            yield fields["estimate"][0] - margin, fields["estimate"][0] + margin


def values_by_key(method: OwnMethod, output: object, levels: Sequence[float], xp: ModuleType) -> dict[Key, Values]:
    """Return one replicate's output under the keys of a block, or raise `InputError` if it has the wrong form."""
    if not isinstance(output, Mapping):
        raise InputError(f"{method.label} must return a dict such as {_EXAMPLE}, not {type(output).__name__}")
    name = method.name
    values: dict[Key, Values] = {}
    for parameter, given in output.items():
        fields = _checked_fields(method, parameter, given, levels, xp)
        for field in ("estimate", "se"):
            if field in fields:
                fields[field] = xp.where(xp.isfinite(fields[field]), fields[field], np.nan)
                values[field, name, name, parameter] = fields[field][0]
        for level, (lower, upper) in zip(levels, _limits(fields, levels, xp)):
            values["lower", name, name, level, parameter] = lower
            values["upper", name, name, level, parameter] = upper
        if "pvalue" in fields:
            values["pvalue", name, parameter] = fields["pvalue"][0]
    return values


def _impossible(columns: Block) -> Iterator[tuple[Bool[np.ndarray, " datasets"], str]]:
    """Yield the replicates that have each kind of value that cannot be right, with words for it."""
    for (kind, *rest), column in columns.items():
        if kind == "se":
            yield column < 0, f"the se of {rest[-1]!r} is negative"
        elif kind == "pvalue":
            yield (column < 0) | (column > 1), f"the pvalue of {rest[-1]!r} is no probability"
        elif kind == "lower":
            yield column > columns["upper", *rest], f"the lower limit of {rest[-1]!r} lies above the upper one"


def with_failures(method: OwnMethod, columns: Block, errors: Mapping[int, str], datasets: int) -> Block:
    """Return a method's columns, with one that marks its failures and one that holds the first one's message.

    A replicate has failed if it is among the `errors`, or has an impossible value or none. Then none of it counts.
    """
    messages = dict(errors)
    has_value = np.zeros(datasets, bool)
    for column in columns.values():
        has_value |= ~np.isnan(column)
    for is_wrong, message in [*_impossible(columns), (~has_value, "it returns no value")]:
        for position in np.flatnonzero(is_wrong).tolist():
            messages.setdefault(position, message)
    failed = np.isin(np.arange(datasets), list(messages))
    first_message = np.full(datasets, "", object)
    if messages:
        first_message[min(messages)] = messages[min(messages)]
    sound = {key: np.where(failed, np.nan, column) for key, column in columns.items()}
    return {("failed", method.name): failed, ("message", method.name): first_message, **sound}
