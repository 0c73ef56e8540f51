"""A formula's terms, each as the factors that it multiplies.

Formulaic never sees a name or a piece of code. It gets a stand-in for each factor, so any text is safe in either.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from zkjax.data.formulas.syntax import Code, code_of
from zkjax.data.formulas.text import is_factor, require_one_part, words_of
from zkjax.errors import InputError

_FACTOR = r"_factor\d+_"
_POWER = re.compile(r"(?:\*\*|\^)(?!1\b)(\d+)")
_NUMBER_TAKEN_AWAY = re.compile(r"-(?![01](?![\d.]))[\d.]+")
_FACTOR_TIMES_ITSELF = re.compile(rf"({_FACTOR})(?:\*|(?::{_FACTOR})*:)\1")


class Terms(NamedTuple):
    """The right side of a formula, parsed."""

    masked: str
    """Its text, with a stand-in for each factor."""
    codes: dict[str, Code]
    """Each factor, by its stand-in."""
    expanded: list[tuple[str, ...]]
    """The stand-ins and the numbers that each term multiplies, in the order of the design. The intercept is "1"."""

    @property
    def products(self) -> list[tuple[str, ...]]:
        """The stand-ins of each term's factors. The intercept has none."""
        return [tuple(word for word in term if word in self.codes) for term in self.expanded]

    @property
    def numbers(self) -> set[str]:
        """The numbers in the terms, as they were written."""
        return {word for term in self.expanded for word in term if word not in self.codes}

    @property
    def used(self) -> dict[str, Code]:
        """The factors that some term has."""
        return {key: code for key, code in self.codes.items() if any(key in term for term in self.expanded)}

    @property
    def idle(self) -> list[str]:
        """The labels of the factors that the formula only takes away, without ever having added them."""
        used = self.used
        return [code.label for key, code in self.codes.items() if key not in used and self.masked.count(key) == 1]

    def unmasked(self, text: str) -> str:
        """Return the text with each factor's label in place of its stand-in."""
        return re.sub(_FACTOR, lambda match: self.codes[match[0]].label if match[0] in self.codes else match[0], text)


def _last_operand(compact: str) -> str:
    """Return the factor or the bracketed group with which a text without spaces ends."""
    depth = 0
    for start in reversed(range(len(compact))):
        depth += (compact[start] == ")") - (compact[start] == "(")
        if not depth and (compact[start] == "(" or compact.startswith("_factor", start)):
            return compact[start:]
    return compact


def _require_no_arithmetic(terms: Terms) -> None:
    """Raise `InputError` for a power or a difference that a formula would silently reduce to the term itself."""
    compact = "".join(terms.masked.split())

    def lost_power(written: str, base: str, exponent: str) -> InputError:
        power = f"I({base.replace(':', '*')}**{exponent})"
        words = f"in a formula, {written} crosses a term with itself, which adds nothing: write {power} for the power"
        return InputError(terms.unmasked(words))

    for match in _POWER.finditer(compact):
        base = _last_operand(compact[: match.start()])
        if "+" not in base or len(set(re.findall(_FACTOR, base))) == 1:
            raise lost_power(base + match[0], base, match[1])
    if repeated := _FACTOR_TIMES_ITSELF.search(compact):
        raise lost_power(repeated[0], repeated[1], "2")
    if number := _NUMBER_TAKEN_AWAY.search(compact):
        raise InputError(f"in a formula, - takes terms away and subtracts nothing: write I(x {number[0]})")


@lru_cache(maxsize=128)
def terms_of(text: str, booleans: tuple[str, ...] = ()) -> Terms:
    """Return the terms of a formula's right side, or raise `InputError`. `booleans` is as in `code_of`."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    require_one_part(text)
    keys: dict[str, str] = {}
    codes = {}
    masked_words = []
    for word in words_of(text):
        if is_factor(word):
            code = code_of(word, booleans)
            word = keys.setdefault(code.label, f"_factor{len(keys)}_")
            codes[word] = code
        masked_words.append(f" {word} " if word in codes else word)
    terms = Terms("".join(masked_words), codes, [])
    _require_no_arithmetic(terms)
    try:
        parsed = Formula(terms.masked)
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        reason = terms.unmasked(str(error).splitlines()[0])
        raise InputError(f"the formula {text!r} cannot be used: {reason}") from None
    return terms._replace(expanded=[tuple(factor.expr for factor in term.factors) for term in parsed])
