"""The method of manufactured solutions, and the rates at which an element converges to one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from mixedfem.heat.model.conditions import Temperature
from mixedfem.heat.model.materials import Material
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.solution import Solution
from mixedfem.mesh.mesh import Mesh
from mixedfem.runtime.errors import InputError, located, warn
from mixedfem.runtime.formatting import format_table
from mixedfem.values import symbolic


class Rows(list[dict[str, Any]]):
    """A list of rows that prints as a table."""

    def __str__(self) -> str:
        return format_table(self, 3)


class Manufactured:
    """A chosen temperature, with the flux and the source that make it an exact solution.

    Each argument is a number, an expression in text, or one in SymPy, of x, y, z and t. All but the first may have T.

    Parameters
    ----------
    temperature : expression
        In °C or K.
    conductivity : expression, three of them, or 3 × 3
        In W/(m K).
    density, specific_heat : expression, optional
        In kg/m³ and J/(kg K). A temperature that varies with t needs both.

    Attributes
    ----------
    temperature, source : SymPy expression
    flux : tuple of three

    Examples
    --------
    >>> import mixedfem as mf
    >>> exact = mf.Manufactured("x**2 * y", conductivity=3)
    >>> exact.flux, exact.source
    ((-6*x*y, -3*x**2, 0), -6*y)
    """

    def __init__(
        self, temperature: Any, conductivity: Any = 1, *, density: Any = None, specific_heat: Any = None
    ) -> None:
        x, y, z, t, T = symbolic.SYMBOLS.values()
        with located("the temperature"):
            self.temperature = symbolic.expression(temperature)
            if self.temperature.has(T):
                raise InputError("it may depend on x, y, z and t, but not on T")
        with located("conductivity"):
            k = _tensor(conductivity)
        flux = -k.subs(T, self.temperature) * sympy.Matrix([self.temperature.diff(axis) for axis in (x, y, z)])
        if self.temperature.has(sympy.Piecewise, sympy.floor) or flux.has(*_JUMPS):
            raise InputError("the temperature and the conductivity must be smooth: a source cannot make up for a jump")
        self.flux = tuple(flux)
        self.source = sum(component.diff(axis) for component, axis in zip(self.flux, (x, y, z), strict=True))
        if self.temperature.has(t):
            if density is None or specific_heat is None:
                raise InputError("a temperature that varies with t needs a density and a specific_heat")
            capacity = symbolic.expression(density) * symbolic.expression(specific_heat)
            self.source += capacity.subs(T, self.temperature) * self.temperature.diff(t)
        self._material = Material(conductivity, density=density, specific_heat=specific_heat, source=self.source)

    def problem(self, mesh: Mesh) -> Problem:
        """Return the problem on a mesh, with T prescribed on a new boundary "outside" that has all its outer faces.

        Parameters
        ----------
        mesh : Mesh

        Returns
        -------
        Problem
        """
        if not isinstance(mesh, Mesh):
            raise InputError(f"expected a Mesh, not {type(mesh).__name__}")
        return Problem(
            mesh.with_boundary("outside", "1"), {"all": self._material}, {"outside": Temperature(self.temperature)}
        )

    def convergence(self, solve: Callable[[Problem], Solution], meshes: Iterable[Mesh]) -> Rows:
        """Return the errors of a method on finer and finer meshes, and their rates.

        Parameters
        ----------
        solve : callable
            From a Problem to its Solution: `mixedfem.solve`, `primal.solve`, or a function of your own.
        meshes : sequence of Mesh

        Returns
        -------
        list of dict
            It prints as a table. Each row has "h", the cube root of the mean volume of a cell, in m; "unknowns";
            "seconds"; "L2 T error" and "L2 q error"; and from the second on, "T rate" and "q rate" since the last.
        """
        meshes = list(meshes)
        rows = Rows(self._errors(solve, mesh) for mesh in meshes)
        if len(meshes) > 1 and not _shrink_alike(meshes[0], meshes[-1]):
            warn("the cells do not shrink alike in all directions, so h and the rates mislead: compare the errors")
        for coarse, fine in pairwise(rows):
            for field in "Tq":
                with np.errstate(all="ignore"):
                    gain = np.divide(coarse[f"L2 {field} error"], fine[f"L2 {field} error"])
                    fine[f"{field} rate"] = float(np.log(gain) / np.log(coarse["h"] / fine["h"]))
        return rows

    def _errors(self, solve: Callable[[Problem], Solution], mesh: Mesh) -> dict[str, Any]:
        problem = self.problem(mesh)
        start = time.perf_counter()
        solution = solve(problem)
        if not isinstance(solution, Solution):
            raise InputError(f"solve must return a Solution, not {type(solution).__name__}")
        solution.fields.named["flux"].quantity(solution.state.system.cells[0])  # a recovery waits until it is used
        seconds = time.perf_counter() - start
        solved_on = solution.problem.mesh
        return {
            "h": float(np.cbrt(solved_on.volume() / solved_on.n_cells)),
            "unknowns": solution.statistics.unknowns,
            "seconds": seconds,
            "L2 T error": solution.temperature_error(self.temperature),
            "L2 q error": solution.flux_error(self.flux),
        }


def _shrink_alike(coarse: Mesh, fine: Mesh) -> bool:
    """Return whether the mean extents of the cells along x, y and z all shrink by about the same factor."""
    extents = [np.ptp(mesh.points[mesh.blocks[0].vertices], axis=1).mean(axis=0) for mesh in (coarse, fine)]
    gains = np.log(extents[0] / extents[1])
    return bool(np.ptp(gains) <= 0.4 * np.abs(gains).max() + 0.05)


_JUMPS = (sympy.Piecewise, sympy.Heaviside, sympy.sign, sympy.floor, sympy.DiracDelta)


def _tensor(given: Any) -> Any:
    entries = np.array(symbolic.listed(given), dtype=object)
    if entries.shape not in ((), (3,), (3, 3)):
        raise InputError(f"it must be one value, three, or 3 × 3, not of shape {entries.shape}")
    parsed = [symbolic.expression(entry) for entry in entries.flat]
    return sympy.Matrix(3, 3, parsed) if entries.ndim == 2 else sympy.diag(*(parsed if entries.ndim else 3 * parsed))
