"""Numbers rounded to their standard errors, as a paper's table shows them."""

import math
from collections.abc import Collection

# Past so many digits before or after the point, an entry gets an exponent.
_MOST_DIGITS = 8
_DECIMALS_IF_EXACT = 3


def _decimals_for(error: float) -> int:
    """Return the number of decimals at which an error shows one digit. It is negative for an error of 10 or more."""
    return -int(f"{error:.0e}".partition("e")[2])


def _entry(value: float, error: float, decimals: int) -> str:
    """Return a value and its error in brackets, both with so many decimals."""
    if abs(decimals) > _MOST_DIGITS or abs(value) >= 10**_MOST_DIGITS:
        size = math.floor(math.log10(abs(value))) if value else -decimals
        digits = min(max(size + decimals, 0), 15)
        return f"{value:.{digits}e} ({error:.0e})"
    shown = max(decimals, 0)
    return f"{round(value, decimals):z.{shown}f} ({round(error, decimals):.{shown}f})"


def _decimals_beside(error: float, common: int | None) -> int:
    """Return an entry's decimals, given the `common` ones. There are none if all errors are 0 or tiny."""
    if common is None:
        return _decimals_for(error) if error else _DECIMALS_IF_EXACT
    return min(common, _decimals_for(error) + 1) if error else common


def with_errors(values: Collection[float], errors: Collection[float]) -> list[str]:
    """Return each value with its error in brackets, as in "0.946 (0.005)". A missing value is empty.

    All get the decimals at which the least error shows one digit, except that no error shows more than two.
    """
    needed = [_decimals_for(error) for error in errors if 0 < error < math.inf]
    common = max((decimals for decimals in needed if decimals <= _MOST_DIGITS), default=None)
    entries = []
    for value, error in zip(values, errors):
        if math.isfinite(value) and math.isfinite(error):
            entries.append(_entry(value, error, _decimals_beside(error, common)))
        else:
            entries.append("" if math.isnan(value) else f"{value:.3g}")
    return entries
