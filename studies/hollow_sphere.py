"""§7.1: steady conduction through a hollow sphere of two materials, with convection inside and outside."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import block_array
from scipy.sparse.linalg import splu

import mixedfem as mf
from mixedfem.mesh.generate import curved
from mixedfem.numerics.tensors import Array
from studies.support import methods
from studies.support.report import Report, chart, run

ELEMENTS = ("H8", "HC8/8", "HC8/9", "HC8/15", "HC8/20", "HC8/27", "H20", "HC20/20", "HC20/21", "HC20/27", "HC20/39")
SOME = ("H8", "HC8/9", "HC8/27", "H20")
"""The elements that show the effect of straight sides and radial refinement, which is much the same for all."""
TARGETS = (25.06, 17.84, 13.16)
INSIDE = 70.0
OUTSIDE = -9.0


@dataclass(frozen=True)
class Sphere:
    radii: tuple[float, float, float] = (0.30, 0.35, 0.37)
    k_inner: float = 40
    k_outer: float = 20
    h_inner: float = 150
    h_outer: float = 200

    def mesh(self, n: int, layers: Sequence[int], patches: int = 3) -> mf.Mesh:
        """Return one octant, with n × n cells in each of its patches and the given layers in each material."""
        mesh = curved.sphere_octant(n, curved.divided(self.radii, layers), patches)
        return mesh.with_region("inner", lambda x, y, z: x * x + y * y + z * z < self.radii[1] ** 2)

    def problem(self, mesh: mf.Mesh) -> mf.Problem:
        return mf.Problem(
            mesh,
            materials={"inner": mf.Material(self.k_inner), "all": mf.Material(self.k_outer)},
            boundaries={"inner": mf.Convection(self.h_inner, INSIDE), "outer": mf.Convection(self.h_outer, OUTSIDE)},
            temperature_unit="C",
        )

    def resistance(self, r: Any) -> Any:
        """Return 4π times the thermal resistance from the inner fluid out to the radius r."""
        a, b, _ = self.radii
        film = 1 / (self.h_inner * a**2)
        outer = (1 / a - 1 / b) / self.k_inner + (1 / b - 1 / r) / self.k_outer
        return film + np.where(np.real(r) < b.real, (1 / a - 1 / r) / self.k_inner, outer)

    @property
    def heat(self) -> Any:
        """The heat flow through the whole sphere, in W."""
        c = self.radii[2]
        return 4 * np.pi * (INSIDE - OUTSIDE) / (self.resistance(c) + 1 / (self.h_outer * c**2))

    def temperature(self, x: Any, y: Any, z: Any) -> Any:
        return INSIDE - self.heat / (4 * np.pi) * self.resistance(np.sqrt(x * x + y * y + z * z))

    def flux(self, x: Array, y: Array, z: Array) -> Array:
        return np.asarray(self.heat / (4 * np.pi) * np.array([x, y, z]) / (x * x + y * y + z * z) ** 1.5)


SPHERE = Sphere()


@cache
def problem_for(geometry: str, quadratic: bool, grid: tuple[int, ...], patches: int = 3) -> mf.Problem:
    """Return the problem. Curved cells have 27 nodes under a linear temperature, and 20 under a quadratic one."""
    mesh = SPHERE.mesh(grid[0], grid[1:], patches)
    if geometry == "straight":
        return SPHERE.problem(mesh.linear())
    return SPHERE.problem(curved.serendipity(mesh) if quadratic else mesh)


@cache
def measure(element: str, geometry: str, grid: tuple[int, ...], patches: int = 3) -> dict[str, Any]:
    problem = problem_for(geometry, methods.is_quadratic(element), grid, patches)
    solution = methods.solve(problem, element, "continuous")
    (block,) = problem.mesh.blocks
    nodes = problem.mesh.points[np.unique(block.nodes if methods.is_quadratic(element) else block.vertices)]
    row: dict[str, Any] = {"element": element, "cells": problem.mesh.n_cells, "unknowns": solution.statistics.unknowns}
    errors = []
    for radius in SPHERE.radii:
        found = solution.temperature(nodes[np.isclose(np.linalg.norm(nodes, axis=1), radius, rtol=1e-9)])
        row[f"T({radius})"] = found.mean()
        errors.append(np.abs(found / SPHERE.temperature(radius, 0, 0) - 1).max())
    return row | {
        "heat [W]": 8 * solution.heat_in("inner"),
        "nodal T error [%]": 100 * max(errors),
        "L2 T error [%]": 100 * solution.temperature_error(SPHERE.temperature, relative=True),
        "L2 q error [%]": 100 * solution.flux_error(SPHERE.flux, relative=True),
    }


def refinement(
    report: Report,
    name: str,
    in_the_paper: str,
    grids: Sequence[tuple[int, int, int]],
    curved: Sequence[str],
    straight: Sequence[str],
) -> list[dict[str, Any]]:
    cases = [*product(["curved"], grids, curved), *product(["straight"], grids, straight)]
    rows = [
        {"geometry": geometry, "mesh": "{}, {}+{}".format(*grid), **measure(element, geometry, grid)}
        for geometry, grid, element in report.progress(cases, f"{name} refinement")
    ]
    caption = f"{name.capitalize()} refinement. A mesh 'n, a+b' has 3n² cells in each of a inner and b outer layers."
    report.table(name, f"{caption} The nodal error is the largest on the three radii.", rows, digits=5)
    panels = product(("curved", "straight"), ("nodal T error [%]", "L2 q error [%]"))
    figure = chart(rows, "element", [("unknowns", error, {"geometry": kind}) for kind, error in panels])
    report.figure(name, f"Errors under {name} refinement.", figure, paper=in_the_paper)
    return rows


def solver_times(grid: tuple[int, ...]) -> list[dict[str, Any]]:
    """Time HC8/9 with three direct solvers, each from the problem to the answer."""

    def by_hand(solve: Callable[[Any, Array], Array]) -> Array:
        system = mf.assemble(problem, "HC8/9", interfaces="continuous")
        matrix = block_array([[system.A, system.B.T], [system.B, -system.D]], format="csc")
        return solve(matrix, np.concatenate([np.zeros(system.A.shape[0]), -system.K]))[system.A.shape[0] :]

    problem = problem_for("straight", False, grid)
    unknowns = mf.assemble(problem, "HC8/9", interfaces="continuous").n_unknowns
    solvers: dict[str, Callable[[], float]] = {
        "scaled symmetric splu": lambda: mf.solve(
            problem, "HC8/9", interfaces="continuous", solver="direct"
        ).temperature_range()[1],
        "plain splu": lambda: by_hand(lambda matrix, rhs: splu(matrix).solve(rhs)).max(),
    }
    if unknowns < 6000:
        solvers["dense elimination"] = lambda: by_hand(
            lambda a, b: scipy.linalg.lu_solve(scipy.linalg.lu_factor(a.toarray()), b)
        ).max()
    rows = []
    for name, solver in solvers.items():
        start = time.perf_counter()
        hottest = solver()
        rows.append(
            {"solver": name, "unknowns": unknowns, "seconds": time.perf_counter() - start, "highest T": hottest}
        )
    return rows


def compare_temperatures(report: Report, uniform: Sequence[dict[str, Any]]) -> None:
    """Judge the claim that the mixed temperature is the more accurate, by several measures on the finest mesh."""
    finest = {(row["geometry"], row["element"]): row for row in uniform}

    def errors(row: dict[str, Any]) -> dict[str, float]:
        means = {f"mean at r = {r}": 100 * abs(row[f"T({r})"] / SPHERE.temperature(r, 0, 0) - 1) for r in SPHERE.radii}
        return {"largest at a node": row["nodal T error [%]"], "L2": row["L2 T error [%]"]} | means

    rows: list[dict[str, Any]] = [
        {"geometry": geometry, "measure": name, "H8": error, "HC8/27": errors(finest[geometry, "HC8/27"])[name]}
        for geometry in ("curved", "straight")
        for name, error in errors(finest[geometry, "H8"]).items()
    ]
    report.table("temperature_errors", "The error of T in %, by several measures, on the finest mesh.", rows, 2)
    wins = sum(row["HC8/27"] < row["H8"] for row in rows)
    nodal, l2 = rows[:2]
    found = (
        f"HC8/27 has a smaller error than H8 by {wins} of {len(rows)} measures. On curved cells its L2 error is "
        f"{l2['HC8/27']:.2g} % against {l2['H8']:.2g} %, and its largest nodal error is {nodal['HC8/27']:.2g} % "
        f"against {nodal['H8']:.2g} %."
    )
    text = "The mixed temperature is more accurate than that of the raw primal element."
    report.claim("7.1", text, "partly" if 0 < wins < len(rows) else wins > 0, found)
    report.erratum(f"Whether the mixed temperature is the more accurate depends on the measure. {found}")


def main(report: Report) -> None:
    """The paper's hollow sphere (§7.1, Figs. 9 to 11) on every hexahedral element, against the closed form."""
    report.erratum("The paper swaps the two film coefficients: its targets need h = 150 inside and h = 200 outside.")
    exact = [float(SPHERE.temperature(radius, 0, 0)) for radius in SPHERE.radii]
    grids = [(2, 2, 1), (4, 3, 2), (8, 6, 4), (12, 9, 6), (16, 12, 8)]
    some = report.choose(quick=SOME, default=SOME, full=ELEMENTS)
    uniform = refinement(
        report, "uniform", "Fig. 9", grids[: report.choose(quick=2, default=3, full=5)], ELEMENTS, some
    )
    layers = report.choose(quick=(3, 4), default=(3, 5, 7), full=(3, 4, 5, 6, 7))
    refinement(report, "radial", "Fig. 10", [(4, inner, inner - 1) for inner in layers], some, some)
    finest = {row["element"]: row for row in uniform if row["geometry"] == "curved"}
    for element, row in finest.items():
        for radius, value, target in zip(SPHERE.radii, exact, TARGETS, strict=True):
            report.compare(f"{element}: T at r = {radius}", row[f"T({radius})"], value, paper=target, rel=1e-3)
        report.compare(f"{element}: heat flow", row["heat [W]"], SPHERE.heat, rel=1e-3)
    flux = {element: f"{row['L2 q error [%]']:.2g} %" for element, row in finest.items()}
    columns = [*(f"T({radius})" for radius in SPHERE.radii), "heat [W]", "nodal T error [%]", "L2 q error [%]"]
    closed_form = dict(zip(["element", *columns], ["closed form", *exact, SPHERE.heat], strict=False))
    shown = [row | {error: float(f"{row[error]:.2g}") for error in columns[-2:]} for row in finest.values()]
    caption = f"On {finest['H8']['cells']} curved cells: T in °C at the three radii, and the whole sphere's heat flow."
    report.headline(caption, [closed_form, *shown], ["element"], columns, 6)
    worst = max(
        abs(row[f"T({r})"] / T - 1) for row in finest.values() for r, T in zip(SPHERE.radii, exact, strict=True)
    )
    report.claim(
        "7.1",
        "The hollow sphere's temperatures converge to the targets.",
        worst < 1e-3,
        f"Every element is within {100 * worst:.2g} % at the three radii, "
        "once the two film coefficients are exchanged.",
    )
    compare_temperatures(report, uniform)
    report.claim(
        "8",
        "The mixed flux is more accurate than that of the raw primal element.",
        finest["HC8/27"]["L2 q error [%]"] < finest["H8"]["L2 q error [%]"],
        f"On the sphere its error is {flux['HC8/27']} for HC8/27, and {flux['H8']} for H8.",
    )
    report.note(
        f"The gain is in the flux: its error is {flux['HC8/27']} for HC8/27 and {flux['H8']} for raw H8. With straight "
        "sides, faceting is most of the error. The nodal errors of HC20/20, /21 and /27 peak where the three patches "
        "meet, and are several times smaller on one patch alone."
    )

    timed = [(2, 2, 1), (4, 3, 2), (6, 4, 3), (8, 6, 4)][: report.choose(quick=2, default=3, full=4)]
    times = [row for grid in report.progress(timed, "solver times") for row in solver_times(grid)]
    report.table("solvers", "HC8/9 by three direct solvers, assembly included.", times)
    report.figure(
        "solvers", "Time against unknowns.", chart(times, "solver", [("unknowns", "seconds", {})]), paper="Fig. 11"
    )
    seconds = {row["solver"]: row["seconds"] for row in times if row["unknowns"] == times[-1]["unknowns"]}
    gain = seconds["plain splu"] / seconds["scaled symmetric splu"]
    report.claim(
        "7.1",
        "Scaling makes a sparse direct solver far quicker: 25 times, for MA47.",
        "not tested",
        f"MA47 was not run. With scaling, ordering and symmetric pivots, SuperLU is {gain:.2g} times "
        f"as quick on {times[-1]['unknowns']} unknowns, in a single timing.",
    )
    for unknowns in sorted({row["unknowns"] for row in times}):
        found = [row["highest T"] for row in times if row["unknowns"] == unknowns]
        report.check(f"solvers agree on {unknowns} unknowns", max(found), min(found), rel=1e-8)

    solution = mf.solve(problem_for("curved", False, (4, 3, 2)), "HC8/27", interfaces="continuous")
    solution.write(report.out / "field.vtu")
    report.figure(
        "field", "The temperature in one octant.", solution.plot(view=(20, -120), title="Hollow sphere, HC8/27")
    )


if __name__ == "__main__":
    raise SystemExit(run("hollow_sphere", main))
