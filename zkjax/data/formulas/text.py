"""The text of a formula: its words, its two sides, and the mistakes that would lose a term."""

import re
from collections.abc import Hashable, Sequence

from zkjax.errors import InputError

PIECE = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|%\w+%|[\w.]+|.""", re.DOTALL)
"""A quoted name, a string, an operator such as %in%, a name or number, or any other character."""

_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_FACTOR_START = re.compile(r"[`{]|(?![\d.]+$)[\w.]")
_OFFSET = re.compile(r"offset\((.*)\)", re.DOTALL)
_SUCCESSES_OF_TRIALS = re.compile(r"cbind\(\s*([\w.]+)\s*,\s*([\w.]+)\s*-\s*\1\s*\)")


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


def split_offsets(terms: str) -> tuple[str, str | None]:
    """Return the terms without those in `offset(...)`, and a formula with a column for each of these, if any."""
    words = words_of(terms)
    written = [position for position, word in enumerate(words) if not word.isspace()]
    offsets = []
    kept = list(words)
    for before, position, after in zip([None, *written], written, [*written[1:], None]):
        match = _OFFSET.fullmatch(words[position])
        if match is None:
            continue
        is_bracketed = words[:position].count("(") > words[:position].count(")")
        is_added = before is None or words[before] == "+"
        ends_its_term = after is None or words[after] in ("+", "-")
        if is_bracketed or not is_added or not ends_its_term or not match[1].strip():
            raise InputError(f"an offset is a term of its own, as in 'x + offset(np.log(t))', unlike that of {terms!r}")
        offsets.append(f"{{{match[1]}}}")
        kept[position] = "1" if before is None else ""
        if before is not None:
            kept[before] = ""
    return ("".join(kept).strip(), " + ".join(["0", *offsets])) if offsets else (terms, None)


def require_no_cbind(response: str) -> None:
    """Raise `InputError` for R's response of successes and failures, with the words that replace it."""
    if not response.startswith("cbind("):
        return
    match = _SUCCESSES_OF_TRIALS.fullmatch(response)
    successes, trials = match.groups() if match else ("successes", "trials")
    column = "" if match else ", where the column trials holds the successes plus the failures"
    raise InputError(
        f"in place of {response}, write the formula '{successes} ~ ...' and use the base zkjax.Binomial({trials!r}) "
        f"(or --base binomial --trials {trials}){column}"
    )


def require_one_part(text: str) -> None:
    """Raise `InputError` if the formula has a second part, as R's have, or an offset that was not split off."""
    words = words_of(text)
    if "|" in words:
        before = words[: words.index("|")]
        if before.count("(") > before.count(")"):
            raise InputError(f"the formula {text!r} can have no random effect here, or its brackets do not match")
        raise InputError(f"the formula {text!r} has two parts: give the second as inflation='~ ...'")
    if "~" in words:
        raise InputError(f"the formula {text!r} has more than one '~'")
    if any(word.startswith("offset(") for word in words):
        raise InputError(
            "only the formulas of a fit take offset(): in a study, the base has the arguments offset and exposure, "
            "and a mass or a dispersion can have no offset"
        )
