"""Values that may vary: a number, an expression (text or SymPy), a function of x, y, z, t and T, or a table."""

import dis
import inspect
import numbers
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from mixedfem.numerics.tensors import Array, inexact
from mixedfem.runtime.errors import InputError, located, position
from mixedfem.runtime.pickling import PickledByArguments
from mixedfem.values import expressions, symbolic
from mixedfem.values.table import Table

_MAX_LANDMARKS = 2000
"""The most numbers that are taken from an expression or a function, which bounds the search for peaks."""
_SWITCHES = re.compile(r"[<>]|\b(min|max|minimum|maximum|clip|floor|heaviside|sign)\b")
_KINKS = re.compile(r"%|\b(abs|absolute|fabs|mod|interp)\b", re.IGNORECASE)


ValueLike: TypeAlias = complex | str | Callable[..., Any] | Table
Limit: TypeAlias = tuple[Callable[[Array], Any], str]

POSITION = frozenset("xyz")

POSITIVE: Limit = (partial(np.less, 0), "positive")
NOT_NEGATIVE: Limit = (partial(np.less_equal, 0), "zero or more")
_DIFFERENCE_STEP = 1e-6
"""The relative step of a central difference, near the cube root of the machine precision."""


def _is_a_fraction(values: Array) -> Array:
    return np.asarray((values >= 0) & (values <= 1))


FRACTION: Limit = (_is_a_fraction, "between 0 and 1")


class Value(PickledByArguments):
    """A number, an expression, a function or a table behind one call.

    Results are checked to be finite and in `limit`.
    """

    def __init__(self, given: ValueLike, name: str, *, variables: str = "xyztT", limit: Limit | None = None) -> None:
        self.name = name
        self._limit = limit
        self._given = given
        self._formula: expressions.Formula
        with located(name):
            if isinstance(given, str):
                self._formula, self.depends = expressions.parse(given, variables)
            elif isinstance(given, Table):
                self._formula = lambda names: given.at(names[given.of])
                self.depends = frozenset(given.of)
            elif symbolic.is_symbolic(given):
                self._formula, self.depends = symbolic.compiled(given)
            elif callable(given):
                self._formula, self.depends = _called_by_name(given)
            elif _is_number(given):
                self._formula = lambda names: given
                self.depends = frozenset()
            else:
                raise InputError(f"expected a number, an expression, a function or a Table, not {given!r:.60}")
            if barred := self.depends - set(variables):
                raise InputError(f"it may depend on {', '.join(variables)}, but not on {min(barred)}")
        self.constant = None if self.depends or self.is_function else self(np.zeros((3, 1, 1)))
        """The value as a (1, 1) array if it is a plain number, and otherwise None."""

    def rows(self, variable: str) -> Array:
        """Return the arguments at which the value has a kink, if it is a table in that variable."""
        given = self._given
        return given.arguments.real if isinstance(given, Table) and given.of == variable else np.empty(0)

    @property
    def table(self) -> Table | None:
        return self._given if isinstance(self._given, Table) else None

    @cached_property
    def landmarks(self) -> Array:
        """The numbers that an expression or a function is written with. A narrow peak is likely to be at one."""
        given = self._given
        if symbolic.is_symbolic(given):
            found = symbolic.numbers_in(given)
        else:
            found = expressions.numbers_in(given) if isinstance(given, str) else _numbers_in(given)
        sizes = np.unique(np.abs(np.array(found, dtype=float)))
        sizes = sizes[np.isfinite(sizes)][:_MAX_LANDMARKS]
        return np.concatenate([-sizes[::-1], sizes])

    def over_time(self, x: Array, times: Array, temperature: float) -> Array:
        """Evaluate at (3, points) positions and several times, with the shape (times, components and points)."""
        if self.is_function:  # a function has been promised one time in each call
            return np.array([self.components(x, time, np.full(x.shape[1], temperature)).ravel() for time in times])
        everywhere = np.broadcast_to(x[:, None], (3, len(times), x.shape[1]))
        return self(everywhere, np.repeat(times, x.shape[1]), np.full(everywhere.shape[1:], temperature))

    @cached_property
    def switches(self) -> bool:
        """Whether it is written with a comparison or the like, and so may have a sharp edge."""
        given = self._given
        if symbolic.is_symbolic(given):
            return symbolic.switches(given)
        if inspect.isfunction(given):
            compares = any(instruction.opname == "COMPARE_OP" for instruction in dis.get_instructions(given))
            return compares or bool(_SWITCHES.search(" ".join(given.__code__.co_names)))
        return isinstance(given, str) and bool(_SWITCHES.search(given))

    @property
    def may_have_kinks(self) -> bool:
        """Whether it is written with a modulus or a remainder, and so may not be smooth."""
        given = self._given
        if inspect.isfunction(given):
            remainders = any("%" in instruction.argrepr for instruction in dis.get_instructions(given))
            return remainders or bool(_KINKS.search(" ".join(given.__code__.co_names)))
        return not callable(given) and bool(_KINKS.search(str(given)))

    @property
    def is_function(self) -> bool:
        return callable(self._given) and not symbolic.is_symbolic(self._given)

    def __call__(self, x: Array, time: float | Array = 0.0, temperature: Array | None = None) -> Array:
        """Evaluate a scalar value at positions x of the shape (3, …)."""
        result = self.components(x, time, temperature)
        if result.ndim != x.ndim - 1:
            raise InputError(f"{self.name} must be one number at each point, not {result.shape[: 1 - x.ndim]}")
        return result

    def components(self, x: Array, time: float | Array = 0.0, temperature: Array | None = None) -> Array:
        """Evaluate a value that may be a vector or a tensor, whose axes come first."""
        names = dict(zip("xyz", x.reshape(3, -1), strict=True)) | {
            "t": np.asarray(time, dtype=float)[()],
            "T": np.asarray(temperature).ravel(),
        }
        with located(self.name), np.errstate(all="ignore"):
            result = _stacked(self._formula(names), x[0].size)
        wrong = ~np.isfinite(result)
        expected = "finite"
        if self._limit and not wrong.any():
            is_within, expected = self._limit
            wrong = ~is_within(result.real)
        if wrong.any():
            place = self.place(x, time, temperature, np.nonzero(wrong)[-1][0])
            raise InputError(f"{self.name} is {result[wrong][0].real:g}{place}; it must be {expected}")
        return np.broadcast_to(result, (*result.shape[:-1], x[0].size)).reshape(*result.shape[:-1], *x.shape[1:])

    def slope(self, x: Array, time: float, temperature: Array) -> Array:
        """Return the derivative with respect to T."""
        if "T" not in self.depends:
            return np.zeros(x.shape[1:])
        return derivative(lambda nudged: self(x, time, nudged), temperature)

    def place(self, x: Array, time: float | Array, temperature: Array | None, point: int) -> str:
        """Describe one of the points for a message, by the variables that the value depends on."""
        place = ""
        if self.depends & POSITION:
            place += f" at {position(x.reshape(3, -1)[:, point])}"
        if "t" in self.depends:
            place += f" at t = {np.ravel(time)[point % np.size(time)]:g}"
        if "T" in self.depends:
            place += f" at T = {np.asarray(temperature).ravel()[point].real:g}"
        return place


class ValueArray:
    """One value, or nested lists of them. One function may also return a whole vector or tensor."""

    def __init__(self, given: Any, name: str, *, variables: str = "xyztT", limit: Limit | None = None) -> None:
        given = symbolic.listed(given)
        is_list = isinstance(given, list | tuple | np.ndarray)
        entries = np.array(given, dtype=object) if is_list else None
        self.shape = () if entries is None else entries.shape
        listed = [given] if entries is None else entries.flat
        self.entries = [Value(entry, name, variables=variables, limit=limit) for entry in listed]
        self.depends = frozenset().union(*(entry.depends for entry in self.entries))

    def __call__(self, x: Array, time: float = 0.0, temperature: Array | None = None) -> Array:
        """Evaluate at positions x of the shape (3, …), with the axes of the components first."""
        if not self.shape:
            return self.entries[0].components(x, time, temperature)
        return np.reshape([entry(x, time, temperature) for entry in self.entries], (*self.shape, *x.shape[1:]))

    def place(self, x: Array, time: float, temperature: Array | None, point: int) -> str:
        return max((entry.place(x, time, temperature, point) for entry in self.entries), key=len)


class Vector(ValueArray):
    """Three values, or one function that returns three."""

    def __init__(self, given: Any, name: str, *, variables: str = "xyzt") -> None:
        given = symbolic.listed(given)
        if not callable(given) and (not isinstance(given, list | tuple | np.ndarray) or len(given) != 3):
            raise InputError(f"{name} must have three components, not {given!r:.60}")
        super().__init__(given, name, variables=variables)
        self.name = name

    def __call__(self, x: Array, time: float = 0.0, temperature: Array | None = None) -> Array:
        values = super().__call__(x, time)
        if values.shape != x.shape:
            raise InputError(f"{self.name} must have three components")
        return values


def derivative(function: Callable[[Array], Array], temperature: Array) -> Array:
    """Differentiate by central differences, to about ten digits. A user's function need not accept complex numbers."""
    step = _DIFFERENCE_STEP * (np.abs(temperature).max() or 1)
    try:
        return np.asarray((function(temperature + step) - function(temperature - step)) / (2 * step))
    except InputError:  # at the lower end of where it is defined, as √T is at 0
        return np.asarray((function(temperature + step) - function(temperature)) / step)


def _is_number(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 0 and given.dtype.kind in "iufc"
    return isinstance(given, numbers.Number) and not isinstance(given, bool)


def _numbers_in(given: Any, depth: int = 4) -> list[float]:
    """Return the numbers in a function and in what it refers to, down through lists, arrays and other functions."""
    if isinstance(given, int | float):
        return [float(given)] if abs(given) < 1e300 else []
    if isinstance(given, np.ndarray):
        return given.ravel()[:_MAX_LANDMARKS].tolist() if given.dtype.kind in "iuf" else []
    if not depth or inspect.ismodule(given):
        return []
    if inspect.isfunction(given):
        parts = [*given.__code__.co_consts, *(given.__defaults__ or ())]
        parts += [given.__globals__.get(name) for name in given.__code__.co_names]
        with suppress(ValueError):  # a variable that has not been set yet
            parts += [cell.cell_contents for cell in given.__closure__ or ()]
    elif isinstance(given, dict):
        parts = [list(given), list(given.values())]
    elif isinstance(given, list | tuple):
        parts = list(given[:_MAX_LANDMARKS])
    elif callable(given):  # such as SciPy's interpolators
        parts = [array for array in getattr(given, "__dict__", {}).values() if isinstance(array, np.ndarray)]
    else:
        parts = []
    return [number for part in parts for number in _numbers_in(part, depth - 1)]


def _stacked(result: Any, n: int) -> Array:
    """Convert a number, an array or nested lists of them to an array of the shape (components…, n or 1)."""
    if isinstance(result, list | tuple) and len(result) == 3:
        return np.array(np.broadcast_arrays(*(_stacked(part, n) for part in result)))
    try:
        array = inexact(result) if result is not None else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected numbers, not {result!r:.60}") from None
    if array.shape in ((n,), (3, n), (3, 3, n)):
        return array
    if array.shape in ((), (3,), (3, 3)):
        return array[..., None]
    if array.shape in ((n, 3), (n, 3, 3)):
        return np.moveaxis(array, 0, -1)
    raise InputError(f"expected a value for each of {n} points, not {result!r:.60}")


def _called_by_name(function: Callable[..., Any]) -> tuple[expressions.Formula, frozenset[str]]:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        raise InputError("the function's parameters must be named from x, y, z, t, T") from None
    for name, parameter in parameters.items():
        optional = parameter.default is not parameter.empty
        if (name not in tuple("xyztT") and not optional) or parameter.kind is parameter.POSITIONAL_ONLY:
            raise InputError(f"the function has a parameter {name!r}; they must be named from x, y, z, t, T")
    used = frozenset(parameters) & frozenset("xyztT")

    def on_arrays(names: Mapping[str, Any]) -> Any:
        n = len(names["x"])
        if n == 3:  # three values could be three points or one vector
            padded = {key: np.append(value, value[:1]) if np.ndim(value) else value for key, value in names.items()}
            return _stacked(on_arrays(padded), 4)[..., :3]
        arguments = {name: np.copy(names[name])[()] for name in used}
        try:
            return function(**arguments)
        except (TypeError, ValueError):  # written for one point at a time, with `if` or `math`
            columns = {name: np.broadcast_to(value, n) for name, value in arguments.items()}
            each = [function(**{name: columns[name][i] for name in used}) for i in range(n)]
            return np.moveaxis(np.array(each), 0, -1)

    def guarded(names: Mapping[str, Any]) -> Any:
        try:
            return on_arrays(names)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"the function failed: {error}") from error

    return guarded, used
