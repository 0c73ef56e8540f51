"""The terms of a formula that stand for random effects, such as `(1 + x | site)`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from zkjax.data.formulas.text import is_factor, words_of
from zkjax.errors import InputError

_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\(\s*(`[^`]*`|[\w.]+)\s*\)")
_COLUMN = re.compile(r"`[^`]*`|[\w.]+")
_COVARIANCE_STRUCTURE = re.compile(r"(?:us|diag|cs|toep|ar1|ou|exp|gau|mat|rr)\([^()|]*\|[^()|]*\)")


class RandomTerm(NamedTuple):
    """One term in brackets with a bar."""

    effects: str
    """The formula of the columns whose coefficients vary by group."""
    factor: tuple[str, ...]
    """The columns whose combinations are the groups."""
    is_correlated: bool
    """False for a double bar."""


def _bracketed(words: list[str]) -> Iterator[slice]:
    """Yield where each outermost pair of brackets lies, with the brackets."""
    depth = start = 0
    for position, word in enumerate(words):
        if word == "(" and not depth:
            start = position
        depth += (word == "(") - (word == ")")
        if word == ")" and not depth:
            yield slice(start, position + 1)


def _factor_of(words: list[str], term: str) -> tuple[str, ...]:
    """Return the columns that the right side of a bar names, or raise `InputError`."""
    written = [word for word in words if not word.isspace()]
    if {"/", "%in%"} & set(written):
        raise InputError(
            f"{term} has nested grouping factors, and zkjax fits one: keep the outer one, or give the inner one alone "
            "as (1 | outer:inner) with the outer one as a fixed term"
        )
    if {"+", "*"} & set(written):
        raise InputError(f"{term} has crossed grouping factors, and zkjax fits one: make the others fixed terms")
    names = [match[1] if (match := _AS_CATEGORY.fullmatch(word)) else word for word in written[::2]]
    are_columns = all(is_factor(name) and _COLUMN.fullmatch(name) for name in names)
    if len(written) % 2 == 0 or not are_columns or set(written[1::2]) - {":"}:
        raise InputError(f"in {term}, a column's name must follow the bar, as in (1 | site)")
    return tuple(name.strip("`") for name in names)


def _random_term(words: list[str]) -> RandomTerm:
    """Return the term that these words spell, from one bracket to the other, or raise `InputError`."""
    term = "".join(words)
    bar = words.index("|")
    is_double = words[bar + 1] == "|"
    before, after = words[1:bar], words[bar + 1 + is_double : -1]
    effects = "".join(before).strip()
    if not effects or "|" in after or before.count("(") != before.count(")"):
        raise InputError(f"{term} is no random effect: write each as a term of its own, as in (1 + x | site)")
    if any(word.startswith("offset(") for word in before):
        raise InputError(f"an offset has no coefficient that could vary by group: take it out of {term}")
    return RandomTerm(effects, _factor_of(after, term), is_correlated=not is_double)


def split_random_terms(terms: str) -> tuple[str, list[RandomTerm]]:
    """Return a formula's right side without its random effects, and those, or raise `InputError`."""
    words = words_of(terms)
    if structure := next(filter(_COVARIANCE_STRUCTURE.fullmatch, words), None):
        raise InputError(
            f"{structure} names a covariance structure: write (1 + x | site) for correlated effects, or "
            "(1 + x || site) for independent ones"
        )
    kept = list(words)
    found = []
    for place in _bracketed(words):
        if "|" not in words[place]:
            continue
        earlier = [position for position in range(place.start) if not words[position].isspace()]
        following = next((word for word in words[place.stop :] if not word.isspace()), "+")
        if (earlier and words[earlier[-1]] != "+") or following not in ("+", "-"):
            raise InputError(f"a random effect is a term of its own, as in 'x + (1 | site)', unlike that of {terms!r}")
        found.append(_random_term(words[place]))
        start = earlier[-1] if earlier else place.start
        kept[start : place.stop] = [""] * (place.stop - start)
        kept[start] = "" if earlier else "1"
    return "".join(kept).strip(), found
