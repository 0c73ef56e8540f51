"""Numbers rounded to their standard errors, as a paper's table shows them."""

import math
from collections.abc import Collection

# Past so many digits before or after the point, an entry gets an exponent.
_MOST_DIGITS = 8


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


def with_errors(values: Collection[float], errors: Collection[float]) -> list[str]:
    """Return each value with its error in brackets, as in "0.946 (0.005)". A missing value is empty.

    All get the decimals at which the least error shows one digit, except that no error shows more than two.
    """
    own_decimals = [_decimals_for(error) if 0 < error < math.inf else None for error in errors]
    usable = [decimals for decimals in own_decimals if decimals is not None and decimals <= _MOST_DIGITS]
    common = max(usable, default=3)
    entries = []
    for value, error, decimals in zip(values, errors, own_decimals):
        if not math.isfinite(value) or not math.isfinite(error):
            entries.append("" if math.isnan(value) else f"{value:.3g}")
        elif decimals is None or (usable and decimals > _MOST_DIGITS):
            entries.append(_entry(value, error, common))
        else:
            entries.append(_entry(value, error, min(max(common, decimals), decimals + 1) if usable else decimals))
    return entries
