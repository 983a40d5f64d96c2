"""Arithmetic over named columns, for constraints, dependent bounds, row filters and derived quantities.

The text is parsed and its tree is walked here; none of it is ever executed.
"""

import ast
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, suggestion
from hpcabc.rows import Array

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "ceil": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "max": np.maximum,
    "min": np.minimum,
    "round": np.rint,
    "sqrt": np.sqrt,
    "sum": np.add,
}
_NO_IDENTIFIER = re.compile(r"`([^`]*)`|\b([^\W\d]\w*(?:\[\d+\])+)|\b(lambda)\b")
_OF_WHOLE_ARRAY = re.compile(r"\b(sum|min|max)\(\s*([^\W\d]\w*(?:\[\d+\])*)\s*\)")
_LONGEST_TEXT = 1000
_DEEPEST_TREE = 100


class Expression:
    """A checked formula. Names that are not identifiers go in backticks: `` `N anc` > 10 ``."""

    def __init__(
        self, text: str, known: Collection[str], *, condition: bool = False, element: str = ""
    ) -> None:
        """With an `element` such as "[2]", the name of an array stands for that element of it."""
        self.text = text
        self.names: set[str] = set()
        self._known = list(known)
        # Python's parser normalises identifiers (µ becomes μ), so look them up the same way.
        self._columns = {unicodedata.normalize("NFKC", name): name for name in known}
        for name in (name for name in known if element and name.endswith(element)):
            self._columns.setdefault(unicodedata.normalize("NFKC", name.removesuffix(element)), name)
        if len(text) > _LONGEST_TEXT:
            raise InputError(f"The expression '{text[:40]}...' is over {_LONGEST_TEXT} characters. Split it.")
        source = _NO_IDENTIFIER.sub(self._alias, _OF_WHOLE_ARRAY.sub(self._spelt_out, text)).replace(
            "^", "**"
        )
        try:
            self._tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("it is not well formed") from None
        self._check(self._tree, 0)
        is_condition = isinstance(self._tree, ast.Compare | ast.BoolOp) or (
            isinstance(self._tree, ast.UnaryOp) and isinstance(self._tree.op, ast.Not)
        )
        if condition and not is_condition:
            raise InputError(f"'{text}' is not a condition. Write a comparison, such as 't1 < t2'.")

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        with np.errstate(all="ignore"):
            return self._value(self._tree, columns)

    def _spelt_out(self, match: re.Match[str]) -> str:
        elements = [f"`{name}`" for name in self._known if name.startswith(f"{match[2]}[")]
        return f"{match[1] * (len(elements) > 1)}({', '.join(elements)})" if elements else match[0]

    def _alias(self, match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3] or ""
        if name not in self._known:
            raise self._unknown(name)
        alias = f"_quoted_{len(self._columns)}"
        self._columns[alias] = name
        return alias

    def _unknown(self, name: str) -> InputError:
        if elements := [one for one in self._known if split_element(one)[0] == split_element(name)[0]]:
            remedy = f"Name an element, from {elements[0]} to {elements[-1]}."
        else:
            remedy = suggestion(name, self._known)
        return InputError(f"Unknown name '{name}' in '{self.text}'. {remedy}")

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"Cannot read the expression '{self.text}': {why}. Use numbers, names, + - * / ** %, "
            f"comparisons, and/or/not, and the functions {', '.join(_FUNCTIONS)}."
        )

    def _check(self, node: ast.AST, depth: int) -> None:
        children: list[ast.AST] = []
        match node:
            case _ if depth > _DEEPEST_TREE:
                raise self._refusal("it is nested too deeply")
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                pass
            case ast.Name(id=name):
                if name not in self._columns:
                    raise self._unknown(name)
                self.names.add(self._columns[name])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                arity = _FUNCTIONS[name].nin
                if len(arguments) < arity or (arity == 1 and len(arguments) > 1):
                    raise self._refusal(f"{name}() has the wrong number of arguments")
                children = list(arguments)
            case ast.BinOp() | ast.UnaryOp() | ast.BoolOp() | ast.Compare():
                children = list(ast.iter_child_nodes(node))
            case _ if type(node) not in _OPERATORS:
                raise self._refusal(f"'{ast.unparse(node) or type(node).__name__}' is not arithmetic")
        for child in children:
            self._check(child, depth + 1)

    def _value(self, node: ast.AST, columns: Mapping[str, Array]) -> Array:
        def values(*nodes: ast.AST) -> list[Array]:
            return [np.asarray(self._value(child, columns), dtype=float) for child in nodes]

        match node:
            case ast.Name(id=name):
                return columns[self._columns[name]]
            case ast.Call(func=ast.Name(id=name), args=[only]):
                return _FUNCTIONS[name](*values(only))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return functools.reduce(_FUNCTIONS[name], values(*arguments))
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](*values(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](*values(left, right))
            case ast.BoolOp(op=op, values=operands):
                return functools.reduce(_OPERATORS[type(op)], values(*operands))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                terms = values(left, *rest)
                links = [_OPERATORS[type(op)](terms[i], terms[i + 1]) for i, op in enumerate(ops)]
                return functools.reduce(np.logical_and, links)
        assert isinstance(node, ast.Constant)
        return np.asarray(node.value, dtype=float)


class Linear:
    """A constant plus multiples of columns, and no less than `least`. It may have any number of terms."""

    def __init__(self, constant: float, factors: Mapping[str, float], least: float = -np.inf) -> None:
        self._constant, self._least = constant, least
        self._factors = {name: factor for name, factor in factors.items() if factor}
        self.names = set(self._factors)
        self.text = " + ".join([f"{constant:g}", *(f"{by:g} * {name}" for name, by in self._factors.items())])

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        terms = (factor * np.asarray(columns[name], float) for name, factor in self._factors.items())
        return np.maximum(self._constant + sum(terms), self._least)


Formula = Expression | Linear
