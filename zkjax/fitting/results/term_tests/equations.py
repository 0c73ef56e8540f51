"""Linear equations in named parameters, read from text."""

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from zkjax.data.formulas.text import words_of
from zkjax.errors import InputError

_STAND_IN = re.compile(r"_name(\d+)_")
_MOST_NAMED = 12

Equation = Float[np.ndarray, " _parameters"]
"""A coefficient for each parameter, and then the value of their sum."""


def texts_of(given: str | Sequence[str]) -> list[str]:
    """Return one hypothesis or several as a list, or raise `InputError` unless each is text."""
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f"a hypothesis is text, such as 'age' or 'a = 2 * b', or a list of such, not {given!r}")
    return list(map(str, texts))


def all_zero(names: list[str]) -> str:
    """Return the statement that these parameters are 0, shortened if they are many."""
    shown = names if len(names) <= _MOST_NAMED else [*names[: _MOST_NAMED - 1], "...", names[-1]]
    return " = ".join([*shown, "0"])


def _spellings(names: Sequence[str], aliases: Mapping[str, int]) -> dict[str, int]:
    """Return the position of each parameter by each way to write it, the longest first."""
    spellings = dict(aliases)
    for position, name in enumerate(names):
        spellings[f"`{name}`"] = position
        # A name that reads as a number needs its backticks.
        if not re.fullmatch(r"[\d.]+", name):
            spellings[name] = position
    return dict(sorted(spellings.items(), key=lambda item: -len(item[0])))


def _pattern_of(spelling: str) -> str:
    """Return the pattern of a name with any spacing, in which a power may also be written with ^."""
    tokens = re.findall(r"\*\*|[\w.]+|\S", spelling)
    return r"\s*".join(r"(?:\*\*|\^)" if token == "**" else re.escape(token) for token in tokens)


def _linear(node: ast.expr, positions: list[int], size: int) -> Equation:
    """Return the coefficients and the constant of an expression, or raise `ValueError` unless it is linear."""
    match node:
        case ast.Name(id=name) if stand_in := _STAND_IN.fullmatch(name):
            return np.eye(1, size + 1, positions[int(stand_in[1])])[0]
        case ast.Constant(value=int(number) | float(number)):
            return number * np.eye(1, size + 1, size)[0]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _linear(operand, positions, size)
        case ast.BinOp():
            left, right = _linear(node.left, positions, size), _linear(node.right, positions, size)
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else left[-1] * right
            if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
                return left / right[-1]
    raise ValueError


class MaskedText:
    """The text of a hypothesis, with a stand-in for each parameter's name, since a name may hold any character."""

    def __init__(self, text: str, parameters: Sequence[str], aliases: Mapping[str, int]) -> None:
        """`aliases` gives the positions of parameters by further names."""
        self._names = parameters
        spellings = _spellings(parameters, aliases)
        names = "|".join(f"({_pattern_of(spelling)})" for spelling in spellings)
        self._matches: list[re.Match[str]] = []
        self._text = re.sub(rf"(?<![\w.])(?:{names})(?![\w.])", self._stand_in, text)
        by_group = list(spellings.values())
        # Two names may differ only in their spacing.
        self._positions = [spellings.get(match[0], by_group[(match.lastindex or 1) - 1]) for match in self._matches]

    def _stand_in(self, match: re.Match[str]) -> str:
        self._matches.append(match)
        return f"_name{len(self._matches) - 1}_"

    def unmasked(self, text: str) -> str:
        """Return a part of the text as it was written."""
        return _STAND_IN.sub(lambda stand_in: self._matches[int(stand_in[1])][0], text).strip()

    def clauses(self) -> list[str]:
        """Return the parts between commas. A sum of terms is a clause for each."""
        clauses = []
        for clause in _split_at(",", self._text):
            clauses += [clause] if {"=", "-"} & set(words_of(clause)) else _split_at("+", clause)
        return clauses

    def equations(self, clause: str) -> list[Equation]:
        """Return the equations of a clause such as "a = 2 * b" or "a = b = 0", or raise `InputError`."""
        size = len(self._names)
        try:
            nodes = [ast.parse(side.strip(), mode="eval").body for side in re.split("==?", clause)]
            sides = [_linear(node, self._positions, size) for node in nodes]
        except (SyntaxError, ValueError):
            raise InputError(
                f"{self.unmasked(clause)!r} is no linear equation in the parameters, such as 'a = 2 * b'; "
                "for a whole term give its name alone, and for other functions use delta. "
                f"The parameters are: {', '.join(self._names)}"
            ) from None
        differences = np.diff(sides, axis=0)
        differences[:, -1] *= -1
        return list(differences)


def _split_at(separator: str, text: str) -> list[str]:
    """Return the pieces of the text between the separators that no bracket encloses."""
    pieces = [""]
    depth = 0
    for word in words_of(text):
        depth += (word == "(") - (word == ")")
        if word == separator and not depth:
            pieces.append("")
        else:
            pieces[-1] += word
    return pieces
