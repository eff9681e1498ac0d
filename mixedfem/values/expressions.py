"""Expressions typed by users, such as "100 * sin(pi * t / 40)".

The text is parsed, checked against a list of allowed forms, and turned into NumPy calls on floating-point
numbers. It is never executed, so it can neither reach Python nor run for long.
"""

import ast
import functools
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mixedfem.runtime.errors import InputError, unknown

MAX_LENGTH = 2000
"""The most characters of an expression, which bounds the time of parsing."""
MAX_DEPTH = 100
"""The deepest nesting of an expression, which keeps it within Python's recursion limit."""

Formula = Callable[[Mapping[str, Any]], Any]


# These choose by the real part, so that they stay differentiable by a complex step.
def _abs(a: Any) -> Any:
    return np.where(np.real(a) < 0, -a, a)


def _min(a: Any, b: Any) -> Any:
    return np.where((np.real(a) < np.real(b)) | np.isnan(a), a, b)


def _max(a: Any, b: Any) -> Any:
    return np.where((np.real(a) > np.real(b)) | np.isnan(a), a, b)


def _atan2(y: Any, x: Any) -> Any:
    angle = np.arctan2(np.real(y), np.real(x))
    return angle + 1j * np.imag(y * np.conj(x)) / np.real(x * x + y * y) if np.iscomplexobj(x + y) else angle


def _floor(a: Any) -> Any:
    return np.floor(np.real(a))


def _truth(a: Any) -> Any:
    """Convert a condition to the numbers 1 and 0, so that it can be added and multiplied."""
    return np.asarray(a, dtype=float)


_OF_ONE = {name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10")}
_OF_ONE |= {"sqrt": np.sqrt, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "abs": _abs, "floor": _floor}
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {name: (f, 1) for name, f in _OF_ONE.items()} | {
    "min": (_min, 2),
    "max": (_max, 2),
    "atan2": (_atan2, 2),
    "hypot": (lambda a, b: np.sqrt(a * a + b * b), 2),
    "where": (np.where, 3),
}
CONSTANTS = {"pi": np.float64(np.pi), "e": np.float64(np.e)}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: lambda a, b: a - b * _floor(np.divide(a, b)),
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: lambda a: _truth(np.logical_not(a)),
    ast.And: lambda *a: _truth(functools.reduce(np.logical_and, a)),
    ast.Or: lambda *a: _truth(functools.reduce(np.logical_or, a)),
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_CONDITIONS = (ast.Compare, ast.BoolOp)


def parse(text: str, variables: str) -> tuple[Formula, frozenset[str]]:
    """Return the expression as a function of a mapping from variable to value, and the variables that it uses."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    if "#" in text:
        raise InputError(f"'#' is not allowed in the expression {text!r}")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "it is too deeply nested, or is not text"
        raise InputError(f"cannot read the expression {text[:80]!r}: {reason}") from None
    used: set[str] = set()

    def build(node: ast.expr, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more than {MAX_DEPTH} deep")

        def call(function: Callable[..., Any], *operands: ast.expr) -> Formula:
            parts = [build(operand, depth + 1) for operand in operands]
            return lambda names: function(*(part(names) for part in parts))

        match node:
            case ast.Constant(value=int() | float() as number):
                value = np.float64(number if number < 1e308 else np.inf)
                return lambda names: value
            case ast.Name(id=name) if name in CONSTANTS:
                return lambda names: CONSTANTS[name]
            case ast.Name(id=name):
                if name not in tuple(variables) and name not in tuple("xyztT"):
                    raise unknown("name", name, [*variables, *CONSTANTS])
                used.add(name)
                return lambda names: names[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                if not (isinstance(left, (*_CONDITIONS, ast.BinOp)) and isinstance(right, _CONDITIONS)):
                    raise InputError(f"in {text[:80]!r}, put each condition in brackets, or write 'and' and 'or'")
                return call(_OPERATORS[ast.And if isinstance(op, ast.BitAnd) else ast.Or], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op, operands):
                return call(_OPERATORS[type(op)], *operands)
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                return call(functools.partial(_compare, [_COMPARISONS[type(op)] for op in ops]), left, *others)
            case ast.IfExp(condition, chosen, otherwise):
                return call(np.where, condition, chosen, otherwise)
            case ast.Call(ast.Name(id=name), arguments, []):
                if name not in FUNCTIONS:
                    raise unknown("function", name, FUNCTIONS)
                function, n = FUNCTIONS[name]
                if len(arguments) != n:
                    raise InputError(f"{name} takes {n} argument(s), not {len(arguments)}")
                return call(function, *arguments)
        raise InputError(f"the expression {text[:80]!r} may hold only numbers, arithmetic, comparisons and functions")

    return build(tree, 0), frozenset(used)


def numbers_in(text: str) -> list[float]:
    """Return the numbers that are written in an expression."""
    return [float(number) for number in re.findall(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text)]


def _compare(comparisons: list[Callable[..., Any]], *operands: Any) -> Any:
    pairs = zip(comparisons, pairwise(map(np.real, operands)), strict=True)
    return _truth(functools.reduce(np.logical_and, (compare(a, b) for compare, (a, b) in pairs)))
