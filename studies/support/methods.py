"""Mixed and primal elements behind one name, so that a study can list them side by side."""

import math

import mixedfem as mf
import primal
from mixedfem.reference.elements import DUAL, PAIRS
from mixedfem.runtime.errors import unknown
from primal.elements import ELEMENTS


def is_primal(element: str | None) -> bool:
    if element is None or element.strip().upper() in DUAL:
        return False
    for name in element.split("+"):
        if name.strip().upper() not in (*PAIRS, *ELEMENTS):
            raise unknown("element", name, (*DUAL, *PAIRS, *ELEMENTS))
    return "/" not in element


def assemble(problem: mf.Problem, element: str | None, interfaces: str = "split") -> mf.System:
    return (
        primal.assemble(problem, element)
        if is_primal(element)
        else mf.assemble(problem, element, interfaces=interfaces)
    )


def is_quadratic(element: str) -> bool:
    """Return whether an element's temperature is quadratic."""
    return int(element.split("+")[0].split("/")[0].lstrip("HWPTC")) >= 10


def tolerance(element: str) -> float:
    """Return what a study asks of a temperature on its finest mesh."""
    return 1e-3 if is_quadratic(element) else 1e-2


def interpolation_error(element: str, size: float, second: float, third: float) -> float:
    """Return a bound on the interpolation error, given bounds on the second and third derivatives."""
    return size**3 * third / (72 * math.sqrt(3)) if is_quadratic(element) else size**2 * second / 8


def stepping_error(scheme: str, step: float) -> float:
    """Return the error of time steps of this length, as a fraction of a change that goes as exp(−t)."""
    return {"backward-euler": step / 2, "sdirk2": 0.0405 * step**2}[scheme]


def solve(problem: mf.Problem, element: str | None, interfaces: str = "split") -> mf.Solution:
    return assemble(problem, element, interfaces).solve()
