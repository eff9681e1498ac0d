"""SymPy expressions and matrices as values."""

from typing import Any

import sympy

from mixedfem.runtime.errors import InputError, unknown
from mixedfem.values import expressions

SYMBOLS = {name: sympy.Symbol(name, real=True) for name in "xyztT"}
_SWITCHES = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Heaviside, sympy.sign, sympy.floor, sympy.Rel)
_SPELLINGS = {
    "e": sympy.E,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a * a + b * b),
    "where": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
}


def is_symbolic(given: Any) -> bool:
    return isinstance(given, sympy.Basic) and not isinstance(given, sympy.MatrixBase | sympy.NDimArray)


def listed(given: Any) -> Any:
    """Convert a SymPy matrix to nested lists, and one row or column to a plain list. Anything else is unchanged."""
    if isinstance(given, sympy.MatrixBase):
        return list(given) if 1 in given.shape else given.tolist()
    return given.tolist() if isinstance(given, sympy.NDimArray) else given


def expression(given: Any) -> Any:
    """Convert a number, text or a SymPy expression to one in `SYMBOLS`. A user's symbols count by their names alone."""
    if isinstance(given, str):
        expressions.parse(given, "xyztT")  # SymPy would run any text, so ours must first accept it
        try:
            return sympy.sympify(" ".join(given.split()), locals=SYMBOLS | _SPELLINGS)
        except (sympy.SympifyError, TypeError):
            raise InputError(f"SymPy cannot read {given!r}; give it as a SymPy expression") from None
    if isinstance(given, int | float) and not isinstance(given, bool):
        return sympy.sympify(given)
    if not is_symbolic(given):
        raise InputError(f"expected a number, an expression or a SymPy expression, not {given!r:.60}")
    for symbol in given.free_symbols:
        if symbol.name not in SYMBOLS:
            raise unknown("symbol", symbol.name, SYMBOLS)
    if undefined := given.atoms(sympy.core.function.AppliedUndef):
        raise InputError(f"the function {undefined.pop()} has no definition")
    return given.xreplace({symbol: SYMBOLS[symbol.name] for symbol in given.free_symbols}).doit()


def compiled(given: Any) -> tuple[expressions.Formula, frozenset[str]]:
    """Return for a SymPy expression what `expressions.parse` returns for text."""
    parsed = expression(given)
    if parsed.has(sympy.DiracDelta, sympy.Derivative, sympy.Integral):
        raise InputError(
            f"{parsed} has no value at every point: it has an impulse, a derivative or an integral left in it"
        )
    if parsed.has(sympy.zoo, sympy.nan):
        raise InputError(f"{parsed} is not a number")
    used = sorted(symbol.name for symbol in parsed.free_symbols)
    function = sympy.lambdify([SYMBOLS[name] for name in used], parsed, ["scipy", "numpy"], docstring_limit=0)

    def formula(names: Any) -> Any:
        try:
            return function(*(names[name] for name in used))
        except (NameError, TypeError, ValueError) as error:
            raise InputError(f"NumPy cannot evaluate {parsed}: {error}") from error

    return formula, frozenset(used)


def numbers_in(given: Any) -> list[float]:
    return [float(number) for number in given.atoms(sympy.Number) if number.is_finite]


def switches(given: Any) -> bool:
    return bool(given.has(*_SWITCHES))
