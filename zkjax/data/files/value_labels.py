"""What the value labels of Stata, SPSS and R say about a column's codes: categories, counts, bins or non-answers."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from zkjax.data.counts import label, parse_bin
from zkjax.data.files import fields
from zkjax.data.files.source import ValueLabels
from zkjax.errors import InputError

_SPELT = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen"
_NUMBER_WORDS = {word: str(number) for number, word in enumerate(_SPELT.split())}
_NUMBER_WORDS |= {"twenty": "20", "none": "0", "never": "0", "no": "0", "once": "1", "twice": "2"}
_RANGE_WORDS = re.compile(r"or|and|to|more|over|above|higher|greater|up|at|least|most|than|less|fewer|under")
_NO_ANSWER = re.compile(
    r"\b(?:do(?:n.?t|es ?n.?t| not|es not) (?:know|apply|remember|recall)|can.?t (?:say|remember|recall)|refus\w*"
    r"|declined|missing|unknown|unsure|inapplicable|skip\w*|no (?:answer|response|reply|data)|non-?response"
    r"|not (?:applicable|asked|ascertained|answered|available|known|stated|sure|in universe)|dk|na|n/a|niu)\b",
    re.IGNORECASE,
)
# Such as 9, 97 and 999, or 77 and 888.
_CONVENTIONAL_CODE = re.compile(r"9+[5-9]?|7{2,}|8{2,}")


class _Quantity(NamedTuple):
    """The count or bin that a label spells, as in "Two visits"."""

    lower: float
    upper: float
    unit: str


def _quantity(text: str) -> _Quantity | None:
    """Return what a label says about a count, or None if it names none."""
    if _NO_ANSWER.search(text):
        return None
    words = [_NUMBER_WORDS.get(word, word) for word in re.findall(r"[^\W\d]+|\d+(?:\.\d+)?|[^\w\s(),]+", text.lower())]
    units = [word for word in words if word.isalpha() and not _RANGE_WORDS.fullmatch(word)]
    spelling = " ".join(word for word in words if word not in units)
    ends = (float(spelling),) * 2 if spelling.isdecimal() else parse_bin(spelling)
    return ends and _Quantity(*ends, unit=" ".join(word.removesuffix("s") for word in units))


class Labelled:
    """A column of codes, some or all of which have labels."""

    def __init__(self, codes: pd.Series, labels: ValueLabels, replace: Mapping[str, str]) -> None:
        self._codes = codes
        self._replace = replace
        self._present = sorted(codes.dropna().unique().tolist())
        self._labels = {code: fields.tidy(labels[code]) for code in self._present if labels.get(code, "").strip()}
        self._quantities = {code: quantity for code, text in self._labels.items() if (quantity := _quantity(text))}
        if len({quantity.unit for quantity in self._quantities.values()} - {""}) > 1:  # as in "1 Male", "2 Female"
            self._quantities = {}

    @property
    def is_complete(self) -> bool:
        """Whether every code that occurs has a label."""
        return 0 < len(self._labels) == len(self._present)

    @property
    def names_categories(self) -> bool:
        """Whether the labels name all the codes, and not as counts."""
        answers = [code for code, text in self._labels.items() if not _NO_ANSWER.search(text)]
        are_counts = len(answers) > 1 and all(code in self._quantities for code in answers)
        return not pd.api.types.is_numeric_dtype(self._codes) or (self.is_complete and not are_counts)

    @property
    def looks_like_counts(self) -> bool:
        """Whether the codes begin at 0 or 1, and no label says that its code stands for another count."""
        agree = all(quantity.lower <= code <= quantity.upper for code, quantity in self._quantities.items())
        return agree and any(code in (0, 1) for code in self._present)

    def _chosen(self, code: float) -> str | None:
        """Return the text that the user wants for a code, which they may name by its label."""
        return self._replace.get(self._labels.get(code, "\n"), self._replace.get(fields.as_text(code)))

    def categories(self, notes: list[str]) -> pd.Series:
        """Return the labels as categories in the order of their codes. Codes with one label make one category."""
        texts = {code: self._labels.get(code, fields.as_text(code)) for code in self._present}
        if len(set(texts.values())) < len(texts):
            notes.append(f"in column {self._codes.name!r}, codes with the same label are one level")
        for code, text in texts.items():
            chosen = self._replace.get(text, text)
            is_missing = not chosen.strip() or (chosen != text and chosen.lower() in fields.MISSING_TEXT)
            texts[code] = "" if is_missing else chosen
        levels = list(filter(None, dict.fromkeys(texts.values())))
        positions = {code: levels.index(text) for code, text in texts.items() if text}
        numbers = self._codes.map(positions).fillna(-1).to_numpy(int)
        return pd.Series(pd.Categorical.from_codes(numbers, levels, ordered=True), self._codes.index)

    def _is_no_value(self, code: float, as_counts: bool) -> bool:
        """Return whether a labelled code may stand for the lack of an answer."""
        if code in self._quantities:
            return False
        if _NO_ANSWER.search(self._labels[code]):
            return True
        bare = [other for other in self._present if other not in self._labels or other in self._quantities]
        if not bare or min(bare) <= code <= max(bare):
            return False
        gap = min(bare) - code if code < min(bare) else code - max(bare)
        is_conventional = code < 0 <= min(bare) or bool(_CONVENTIONAL_CODE.fullmatch(fields.as_text(code)))
        is_far = gap > 1 and (is_conventional or gap > max(bare) - min(bare))
        return is_far or (as_counts and code < 0)

    def _text_of(self, code: float, as_counts: bool, place: str, notes: list[str]) -> str:
        """Return the field that a code stands for, or raise `InputError` if it may be no value."""
        text = fields.as_text(code)
        if (chosen := self._chosen(code)) is not None:
            return chosen
        if code not in self._labels:
            return text
        words = self._labels[code]
        if self._is_no_value(code, as_counts):
            raise InputError(
                f'{place}: the code {text} is labelled "{words}"; if it means missing, use --replace "{words}=NA", '
                f'and if it is a value, --replace "{words}={text}"'
            )
        quantity = self._quantities.get(code)
        if quantity and quantity[:2] != (code, code):
            is_used = as_counts and (self.is_complete or quantity.lower <= code <= quantity.upper)
            text = label(quantity.lower, quantity.upper) if is_used else text
            notes.append(f"in column {self._codes.name!r}, {words!r} is read as {text}")
        return text

    def numbers(self, as_counts: bool, place: str, notes: list[str]) -> pd.Series:
        """Return the codes, or as text what they stand for. Only `as_counts` does a label make a bin."""
        codes = [code for code in self._present if self._replace or code in self._labels]
        texts = {code: self._text_of(code, as_counts, place, notes) for code in codes}
        if self.is_complete:
            notes.append(f"column {self._codes.name!r} is read as the counts that its labels spell")
        if all(text == fields.as_text(code) for code, text in texts.items()):
            return self._codes
        return self._codes.map({code: texts.get(code, fields.as_text(code)) for code in self._present}).astype(object)
