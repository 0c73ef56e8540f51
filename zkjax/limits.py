"""Sizes past which zkjax refuses a job at once, instead of running out of memory or time."""

from zkjax.errors import InputError

COUNT = 10**12
POINTS = 64
SERIES_TERMS = 2**22
SUPPORT_WIDTH = 2**22
COLUMNS = 1000
RESPONSES = 16
RANDOM_EFFECTS = 3
NODES_FOR_AN_EFFECT = 150
NODES = 10**4
GROUP_ROWS_BY_NODES = 2 * 10**7
ARRAY_CELLS = 5 * 10**8
SAMPLE_SIZE = 10**12
REPLICATES = 10**9
RESAMPLES = 10**7
SCENARIOS = 10**5
FILE_BYTES = 2**31
WORKBOOK_BYTES = 2**29


def require_within(what: str, size: float, limit: int, advice: str = "") -> None:
    """Raise `InputError`, with the advice if there is any, if `size` is past the limit."""
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, past the limit of {limit:,}{'; ' if advice else ''}{advice}")
