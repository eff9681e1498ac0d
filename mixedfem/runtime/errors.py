"""The library's two errors, its warning, and checks of simple arguments."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_PACKAGES = ("mixedfem", "primal", "infsup", "transient")


class InputError(ValueError):
    """The input is wrong. The message names the cause and the place."""


class SolveError(RuntimeError):
    """The equations could not be solved to a trustworthy answer."""


def is_library_module(module: str) -> bool:
    return module.partition(".")[0] in _PACKAGES


def warn(message: str) -> None:
    """Raise a warning at the line of the user's program that led to it."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and is_library_module(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the known ones, with the nearest as a suggestion."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    listed = ", ".join(names[:40]) + (", …" if len(names) > 40 else "")
    return InputError(f"unknown {what} {name!r}{hint}; known: {listed or 'none'}")


def known_name(what: str, name: object, known: Iterable[str]) -> str:
    """Return the known name that is meant: the same one, or else the only one that differs in letter case alone."""
    if isinstance(known, Mapping) and isinstance(name, str) and name in known:
        return name
    names = list(known)
    if not isinstance(name, str):
        raise unknown(what, name, names)
    if name in names:
        return name
    alike = [candidate for candidate in names if candidate.casefold() == name.casefold()]
    if len(alike) > 1:
        raise InputError(f"the {what} {name!r} could be {' or '.join(map(repr, alike))}: spell it as one of those")
    if not alike:
        raise unknown(what, name, names)
    return alike[0]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any InputError from inside the block."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def position(point: Iterable[Any]) -> str:
    """Format a point. A coordinate that is mere rounding beside the others is shown as 0."""
    coordinates = [coordinate.real for coordinate in point]
    rounding = 1e-13 * max(map(abs, coordinates), default=0)
    return "(" + ", ".join(f"{0 if abs(x) < rounding < float('inf') else x:.6g}" for x in coordinates) + ")"


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive whole number, not {value!r}")
    return int(value)
