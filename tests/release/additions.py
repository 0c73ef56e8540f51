"""What a result may have that its record lacks: another layout of a summary, further columns, and a remark."""

import re
from decimal import Decimal

_HEADER = re.compile(r"\s+estimate\s+se\s.*")


def without_added_columns(actual, expected):
    """Return a plain frame without its last columns `z` and `p`, if the recorded one lacks them."""
    if "columns" in expected and actual.get("columns") == [*expected["columns"], "z", "p"]:
        return {**actual, "columns": actual["columns"][:-2], "values": actual["values"][:-2]}
    return actual


def without_added_remark(text):
    """Return a table's source without the remark that its first line could be a header."""
    return text.replace("line 1 is read as data (if it is a header, as pandas writes, give --header); ", "")


def is_summary(lines):
    """Return whether a plain value is the text of a fit's summary."""
    return isinstance(lines, list) and any(isinstance(line, str) and _HEADER.fullmatch(line) for line in lines)


def _numbers(row, columns):
    """Return a row's numerals by column. Only a coefficient has `z` and `p`."""
    numerals = row.split()[1:]
    if len(numerals) < len(columns):
        columns = [name for name in columns if name not in ("z", "p")]
    return dict(zip(columns, numerals))


def _shows(shown, recorded):
    """Return whether a numeral is the recorded one, rounded."""
    if shown.startswith("<"):
        return Decimal(recorded) < Decimal(shown[1:])
    rounding = sum(
        Decimal(10) ** Decimal(numeral).as_tuple().exponent / 2 for numeral in (shown, recorded) if "." in numeral
    )
    return abs(Decimal(shown) - Decimal(recorded)) <= rounding


def summary_differences(actual, expected, place):
    """Yield a line for each recorded line or number that a summary no longer shows."""
    if not is_summary(actual):
        yield f"{place}: {actual!r} is no summary"
        return
    columns = next(line for line in actual if _HEADER.fullmatch(line)).split()
    rows = {line.split()[0]: line for line in actual if line}
    start = next(number for number, line in enumerate(expected) if _HEADER.fullmatch(line))
    end = [*expected, ""].index("", start)
    for line in expected[:start] + expected[end:]:
        if line not in actual:
            yield f"{place}: the line {line!r} is gone"
    for row in expected[start + 1 : end]:
        shown = _numbers(rows.get(row.split()[0], ""), columns)
        for column, recorded in _numbers(row, expected[start].split()).items():
            if column not in shown or not _shows(shown[column], recorded):
                yield f"{place}: {column} is {shown.get(column)} in place of that in {row!r}"
