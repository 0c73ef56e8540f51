"""A factor's code with its names resolved, ready to run on any rows."""

import ast
import builtins
import copy
import unicodedata
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zkjax.data.formulas.calls import Calls
from zkjax.data.formulas.scope import NAMESPACES, Scope, built_in, has_own, restored, snapshot
from zkjax.data.formulas.syntax import Code, code_of
from zkjax.data.formulas.text import is_factor, words_of
from zkjax.errors import InputError, require_choice

_NESTED_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Ends the identifier of a function, which may then have the same name as a column.
_FUNCTION = "_function_"
_CODINGS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_INSTEAD_OF_R = {"factor": "C", "relevel": "C", "ns": "cr", "cut": "pd.cut", "ifelse": "np.where", "pmax": "np.maximum"}


def _counted(value: object) -> object:
    """Return booleans as 0 and 1, so that their sum counts them. NumPy's own sum of two booleans is their "or"."""
    is_boolean = isinstance(value, np.ndarray | pd.Series) and value.dtype == bool
    return value.astype(np.int64) if is_boolean else value  # type: ignore[attr-defined]


def _call_of(name: str, *arguments: ast.expr) -> ast.Call:
    """Return the node that calls a function of this module's."""
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _local_names(tree: ast.expr) -> set[str]:
    """Return the names that a lambda or a comprehension in the tree binds."""
    nodes = list(ast.walk(tree))
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    return arguments | {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _name_in_q(node: ast.AST) -> str | None:
    """Return the name in a call such as Q("my column"), or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _names_read(node: ast.AST, code: Code) -> Iterator[str]:
    """Yield the names whose values the node reads. A dotted one, such as ph.ecog, is a single name."""
    children = list(ast.iter_child_nodes(node))
    if name := _name_in_q(node):
        yield name
    elif isinstance(node, ast.Name):
        yield code.quoted.get(node.id, node.id)
    elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id not in code.quoted:
        yield node.value.id if hasattr(pd.Series, node.attr) or node.value.id in NAMESPACES else ast.unparse(node)
    else:
        is_plain_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        for child in children[is_plain_call:]:
            yield from _names_read(child, code)


def mentioned(text: str) -> list[str]:
    """Return the names in a formula that can only be columns, if it has no caller."""
    names = []
    for code in map(code_of, filter(is_factor, words_of(text))):
        if code.tree is None:
            names.append(code.label)
            continue
        others = {*NAMESPACES, *_CODINGS, "int", "float", "str", "bool", *_local_names(code.tree)}
        names += [name for name in _names_read(code.tree, code) if name not in others]
    return names


@dataclass(frozen=True)
class Expression:
    """The code of one factor, with all that it reads."""

    label: str
    source: str | None
    """None if the factor is a column as it stands."""
    columns: dict[str, str]
    """The columns that it reads, by their identifiers in the source."""
    own: dict[str, object] = field(default_factory=dict)
    """Snapshots of the caller's objects, by their identifiers."""

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(self.columns.values()))

    def run(self, frame: pd.DataFrame, calls: Calls) -> object:
        """Return the value on these rows. `calls` makes each call in the code."""
        if self.source is None:
            return frame[self.label]
        names = {name + suffix: value for name, value in built_in().items() for suffix in ("", _FUNCTION)}
        names |= {identifier: restored(value) for identifier, value in self.own.items()}
        # The caller's function may write to its argument.
        names |= {identifier: frame[name].copy() for identifier, name in self.columns.items()}
        return eval(self.source, {**names, "_call_": calls.make, "_counted_": _counted})


class _Resolver(ast.NodeTransformer):
    """Rewrites a factor's tree, and notes the columns and the caller's objects that it reads."""

    def __init__(self, code: Code, tree: ast.expr, columns: Collection[Hashable], scope: Scope) -> None:
        self.columns: dict[str, str] = {}
        self.own: dict[str, object] = {}
        self._code = code
        self._scope = scope
        self._local_names = _local_names(tree)
        self._available = columns
        # Python normalises identifiers, so that a micro sign becomes a Greek mu.
        self._by_identifier = {unicodedata.normalize("NFKC", name): name for name in columns if isinstance(name, str)}
        self._calls = 0
        self._is_nested = False

    def _column(self, name: str) -> ast.Name:
        """Return the node that reads a column, or raise `InputError` if there is none of this name."""
        require_choice("column", name, self._available)
        identifier = f"_column{len(self.columns)}_"
        self.columns[identifier] = name
        return ast.Name(identifier, ast.Load())

    def _function(self, name: str) -> ast.Name:
        """Return the node for a name that is called, or raise `InputError` if no function has it."""
        if name in self._local_names:
            return ast.Name(name, ast.Load())
        if has_own(self._scope, name, is_called=True):
            self.own[name + _FUNCTION] = snapshot(self._scope, name)
        elif name not in built_in():
            if hasattr(builtins, name):
                return ast.Name(name, ast.Load())
            instead = _INSTEAD_OF_R.get(name, f"np.{name}" if hasattr(np, name) else None)
            hint = f": use {instead}" if instead else ""
            raise InputError(f"the term {self._code.label!r} calls {name!r}, and there is no such function{hint}")
        return ast.Name(name + _FUNCTION, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        """Return the node for a name that is read: a column's first, then the caller's, then a built-in one."""
        name = node.id
        if name in self._code.quoted:
            return self._column(self._code.quoted[name])
        if name in self._by_identifier:
            self.columns[name] = name if name in self._available else self._by_identifier[name]
        elif has_own(self._scope, name, is_called=False) and name not in self._local_names:
            self.own[name] = snapshot(self._scope, name)
        elif not (name in self._local_names or name in built_in() or hasattr(builtins, name)):
            return self._column(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Return the node for a dotted name, which may be a column's."""
        if ast.unparse(node) in self._available:
            return self._column(ast.unparse(node))
        if isinstance(node.value, ast.Name) and node.value.id in NAMESPACES:
            return ast.Attribute(ast.Name(node.value.id + _FUNCTION, ast.Load()), node.attr, ast.Load())
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Return the node for a call, which goes through `Calls.make` unless it is made once for each element."""
        if name := _name_in_q(node):
            return self._column(name)
        function = self._function(node.func.id) if isinstance(node.func, ast.Name) else self.visit(node.func)
        arguments = list(map(self.visit, node.args))
        keywords = list(map(self.visit, node.keywords))
        if self._is_nested:
            return ast.Call(function, arguments, keywords)
        self._calls += 1
        return ast.Call(ast.Name("_call_", ast.Load()), [ast.Constant(self._calls), function, *arguments], keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Return the node for an operation. In arithmetic other than a product, booleans count as 0 and 1."""
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Mult):
            return ast.BinOp(left, node.op, right)
        return ast.BinOp(_call_of("_counted_", left), node.op, _call_of("_counted_", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Return the node for a sign or a negation. pandas would read minus a boolean as "not"."""
        operand = self.visit(node.operand)
        return ast.UnaryOp(node.op, _call_of("_counted_", operand) if isinstance(node.op, ast.USub) else operand)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Return the node with its children rewritten."""
        was_nested = self._is_nested
        self._is_nested |= isinstance(node, _NESTED_SCOPES)
        rewritten = super().generic_visit(node)
        self._is_nested = was_nested
        return rewritten


def names_in(code: Code) -> list[str]:
    """Return every name in a factor that could be a column's."""
    if code.tree is None:
        return [code.label]
    return [name.partition(".")[0] for name in _names_read(code.tree, code)]


def resolved(code: Code, columns: Collection[Hashable], scope: Scope) -> Expression:
    """Return a factor's expression, or raise `InputError` for a name that is neither a column's nor known."""
    if code.tree is None:
        require_choice("column", code.label, columns)
        return Expression(code.label, None, {code.label: code.label})
    resolver = _Resolver(code, code.tree, columns, scope)
    tree = resolver.visit(copy.deepcopy(code.tree))
    return Expression(code.label, ast.unparse(tree), resolver.columns, resolver.own)
