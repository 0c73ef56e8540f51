"""The code of a factor as a syntax tree, read as a statistician means it where Python would read it otherwise."""

import ast
import keyword
import re
from collections.abc import Container
from typing import NamedTuple

from zkjax.data.formulas.text import PIECE
from zkjax.errors import InputError

_NAME = re.compile(r"`[^`]*`|[\w.]+")
_STAND_IN = re.compile(r"_quoted\d+_")
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)
_CONDITIONS = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "contains", "startswith", "endswith")


class Code(NamedTuple):
    """A factor as it was written."""

    label: str
    """Its name in the names of coefficients."""
    tree: ast.expr | None
    """None if the factor is just a name."""
    quoted: dict[str, str]
    """The names in backticks, by the identifiers that stand for them in the tree."""


def _is_condition(node: ast.expr, booleans: Container[str]) -> bool:
    """Return whether the node is plainly true or false in each row. `booleans` are the identifiers that are."""
    match node:
        case ast.Compare():
            return True
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return _is_condition(operand, booleans)
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _LOGICAL):
            return _is_condition(left, booleans) and _is_condition(right, booleans)
        case ast.Call(func=ast.Attribute(attr=method)):
            return method in _CONDITIONS
        case ast.Name(id=name):
            return name in booleans
    return False


def _with_powers(source: str, booleans: Container[str]) -> str:
    """Return one line of code with ** for each ^, as R reads it. Between two conditions, ^ stays an exclusive or.

    The text is changed and not the tree, because the two operators bind differently.
    """
    encoded = source.encode()
    carets = [
        encoded.index(b"^", node.left.end_col_offset)
        for node in ast.walk(ast.parse(source, mode="eval"))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not _is_condition(node, booleans)
    ]
    for position in sorted(carets, reverse=True):
        encoded = encoded[:position] + b"**" + encoded[position + 1 :]
    return encoded.decode()


def _require_bracketed_conditions(word: str, tree: ast.expr) -> None:
    """Raise `InputError` for the likes of `age > 50 & smoker`, which Python reads as `age > (50 & smoker)`."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        for side in (node.left, *node.comparators):
            is_logical = isinstance(side, ast.BinOp) and isinstance(side.op, _LOGICAL)
            is_at_an_end = side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset
            if is_logical and (is_at_an_end or len(node.comparators) > 1):
                raise InputError(f"in {word}, put each comparison in brackets, as in I((age > 50) & (dose < 2))")


def code_of(word: str, booleans: Container[str] = ()) -> Code:
    """Return the code of one factor, or raise `InputError`. `booleans` are the columns that are true or false."""
    if _NAME.fullmatch(word):
        return Code(word.strip("`"), None, {})
    quoted: dict[str, str] = {}
    pieces = []
    for piece in PIECE.findall(word[1:-1] if word.startswith("{") else word):
        if piece.startswith("`") and len(piece) > 1:
            identifier = f"_quoted{len(quoted)}_"
            quoted[identifier] = piece[1:-1]
            piece = f" {identifier} "
        pieces.append(" " if piece in ("\n", "\r") else piece)
    boolean_identifiers = {name for name in [*pieces, *quoted] if quoted.get(name, name) in booleans}
    try:
        source = _with_powers("".join(pieces).strip(), boolean_identifiers)
        tree = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        hint = "; for R's as.factor, use C" if "as.factor" in word else ""
        raise InputError(f"the term {word!r} is not valid Python: {error.msg}{hint}") from None
    _require_bracketed_conditions(word, tree)

    def as_written(stand_in: re.Match[str]) -> str:
        name = quoted.get(stand_in[0], stand_in[0])
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

    return Code(_STAND_IN.sub(as_written, ast.unparse(tree)), tree, quoted)
