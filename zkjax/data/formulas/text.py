"""The text of a formula: its words, its two sides, and the mistakes that would lose a term."""

import re
from collections.abc import Hashable, Sequence

from zkjax.errors import InputError

PIECE = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|%\w+%|[\w.]+|.""", re.DOTALL)
"""A quoted name, a string, an operator such as %in%, a name or number, or any other character."""

_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_FACTOR_START = re.compile(r"[`{]|(?![\d.]+$)[\w.]")


def is_factor(word: str) -> bool:
    """Return whether a word is a name or a piece of code, and not an operator, a bracket or a number."""
    return bool(_FACTOR_START.match(word))


def _continues(word: str, piece: str) -> bool:
    """Return whether the piece belongs to the factor before it, as its arguments, index or method."""
    is_method = piece.startswith(".") and word[-1] in ")]`"
    return is_factor(word) and (piece in ("(", "[") or is_method)


def words_of(text: str) -> list[str]:
    """Return the text cut into words, so that each factor is one word. Joined, they are the text again."""
    words: list[str] = []
    depth = 0
    for piece in PIECE.findall(text):
        if depth or (words and _continues(words[-1], piece)):
            words[-1] += piece
            depth += _DEPTH_CHANGE.get(piece, 0)
        else:
            words.append(piece)
            depth = int(piece == "{")
    return words


def split(formula: object) -> tuple[str, str | None]:
    """Return the response and the terms; the terms are None if there is no "~"."""
    if not isinstance(formula, str):
        raise InputError(f"a formula is text, such as 'y ~ age', not {formula!r}")
    words = words_of(formula)
    if "~" not in words:
        return formula.strip(), None
    tilde = words.index("~")
    return "".join(words[:tilde]).strip(), "".join(words[tilde + 1 :]).strip()


def with_every_column(terms: str, names: Sequence[Hashable]) -> str:
    """Return the terms with all of `names` in place of a lone ".", quoted so that none is evaluated."""
    words = words_of(terms)
    if "." not in words:
        return terms
    for name in names:
        if not isinstance(name, str) or "`" in name or "\\" in name:
            raise InputError(f"the column {name!r} cannot stand in a formula: rename it")
    every_column = " + ".join(f"`{name}`" for name in names)
    return "".join(f"({every_column or '1'})" if word == "." else word for word in words)


def require_one_part(text: str) -> None:
    """Raise `InputError` if the formula has a second part or an offset, as R's have; each is an argument here."""
    words = words_of(text)
    if "|" in words:
        before = words[: words.index("|")]
        if before.count("(") > before.count(")"):
            raise InputError(f"the formula {text!r} has a random effect, which zkjax does not fit: see cluster= of se")
        raise InputError(f"the formula {text!r} has two parts: give the second as inflation='~ ...'")
    if "~" in words:
        raise InputError(f"the formula {text!r} has more than one '~'")
    if any(word.startswith("offset(") for word in words):
        raise InputError("a formula takes no offset(): use the argument offset or exposure")
