"""Smooth solutions on the unit cube, for measuring errors and their rates."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.heat.conditions import Condition


@dataclass(frozen=True)
class Manufactured:
    """With k = 1, and T fixed on every face."""

    temperature: str
    flux: tuple[str, str, str]
    source: str

    def problem(self, mesh: mf.Mesh) -> mf.Problem:
        faces = dict.fromkeys(mesh.boundaries, mf.Temperature(self.temperature))
        return mf.Problem(mesh, {"all": mf.Material(1, source=self.source)}, faces)

    def with_given_flux(self, box: mf.Mesh) -> mf.Problem:
        """On a box whose T is fixed on "xmin" alone."""
        faces: dict[str, Condition] = {}
        for axis, flux in zip("xyz", self.flux, strict=True):
            faces |= {f"{axis}min": mf.Flux(flux), f"{axis}max": mf.Flux(f"-({flux})")}
        faces["xmin"] = mf.Temperature(self.temperature)
        return mf.Problem(box, {"all": mf.Material(1, source=self.source)}, faces)

    def errors(self, solve: Callable[[mf.Problem], mf.Solution], mesh: mf.Mesh) -> dict[str, Any]:
        problem = self.problem(mesh)
        start = time.perf_counter()
        solution = solve(problem)
        solution.fields.named["flux"].quantity(solution.state.system.cells[0])  # a recovery waits until it is used
        return {
            "unknowns": solution.statistics.unknowns,
            "seconds": time.perf_counter() - start,
            "L2 T error": solution.temperature_error(self.temperature),
            "L2 q error": solution.flux_error(self.flux),
        }

    def refine(
        self, solve: Callable[[mf.Problem], mf.Solution], sizes: Sequence[int], shape: str
    ) -> list[dict[str, Any]]:
        """Errors on N³ cubes cut into the shape, each with its rate since the mesh before."""
        rows = [{"N": n} | self.errors(solve, mf.box((n, n, n), shape=shape)) for n in sizes]
        for coarse, fine in pairwise(rows):
            for field in "Tq":
                gain = coarse[f"L2 {field} error"] / fine[f"L2 {field} error"]
                fine[f"{field} rate"] = float(np.log(gain) / np.log(fine["N"] / coarse["N"]))
        return rows


_WAVE = "exp(x + y/2) * sin(2*z + 1)"
_SINES = "sin(pi*x) * sin(pi*y) * sin(pi*z)"

GENERIC = Manufactured(_WAVE, (f"-{_WAVE}", f"-{_WAVE} / 2", "-2 * exp(x + y/2) * cos(2*z + 1)"), f"2.75 * {_WAVE}")
"""It has no symmetry, and its curvature does not vanish on the boundary, so it flatters no element."""

SINES = Manufactured(
    _SINES,
    (
        "-pi * cos(pi*x) * sin(pi*y) * sin(pi*z)",
        "-pi * sin(pi*x) * cos(pi*y) * sin(pi*z)",
        "-pi * sin(pi*x) * sin(pi*y) * cos(pi*z)",
    ),
    f"3 * pi**2 * {_SINES}",
)
"""Grisham's test."""
