"""Three benchmarks from plane meshes: NAFEMS T4 extruded, and the paper's sphere and cylinder revolved."""

import time
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

import mixedfem as mf
import primal
from mixedfem.mesh.generate.curved import divided
from studies import heated_cylinder as cylinder
from studies import nafems
from studies.hollow_sphere import SPHERE, TARGETS
from studies.support import planes
from studies.support.report import Report, run

METHODS: dict[str, Callable[[mf.Problem], mf.Solution]] = {"mixed": mf.solve, "primal": primal.solve}


class Target(NamedTuple):
    name: str
    of: Callable[[mf.Solution], float]
    converged: float
    published: float | None = None


def _temperature_at(name: str, point: tuple[float, float], converged: float, published: float | None) -> Target:
    return Target(name, lambda solution: float(solution.temperature(point)), converged, published)


def plate(n: int, triangles: bool) -> tuple[mf.Problem, list[Target]]:
    """Return NAFEMS T4 and its targets, graded to the corner where the convection meets the Dirichlet edge."""
    x = 0.6 * (1 - np.linspace(1, 0, 2 * n + 1) ** 2)
    y = np.append(0.2 * np.linspace(0, 1, 2 * n + 1) ** 2, np.linspace(0.2, 1, 2 * n + 1)[1:])
    mesh = mf.read_mesh(planes.grid(x, y, triangles=triangles), extrude=0.02)
    edges = {"vmin": mf.Temperature(100), "umax": mf.Convection(750, 0), "vmax": mf.Convection(750, 0)}
    problem = mf.Problem(mesh, {"all": mf.Material(52)}, edges, temperature_unit="C")
    return problem, [_temperature_at("T4", (0.6, 0.2), nafems.t4_series(), 18.3)]


def sphere(n: int, triangles: bool) -> tuple[mf.Problem, list[Target]]:
    """Return the hollow sphere and its targets, on a half ring, from pole to pole."""
    radii = divided(SPHERE.radii, (n, n // 2))
    half_ring = planes.grid(
        radii, np.linspace(0, np.pi, 6 * n + 1), lambda r, a: (r * np.sin(a), r * np.cos(a)), triangles=triangles
    )
    mesh = mf.read_mesh(half_ring, revolve="y").with_region("inner", f"x**2 + y**2 < {SPHERE.radii[1]}**2")
    mesh = mesh.with_faces({"inner": mesh.boundary("umin"), "outer": mesh.boundary("umax")})
    targets = [
        _temperature_at(f"T at r = {r}", (r, 0), float(SPHERE.temperature(r, 0, 0)), published)
        for r, published in zip(SPHERE.radii, TARGETS, strict=True)
    ]
    targets.append(_temperature_at("T on the axis", (0, 0.3), float(SPHERE.temperature(0.3, 0, 0)), None))
    return SPHERE.problem(mesh), [*targets, Target("heat flow", lambda found: found.heat_in("inner"), SPHERE.heat)]


def heated_cylinder(n: int, triangles: bool) -> tuple[mf.Problem, list[Target]]:
    """Return the heated cylinder and its targets, graded to the point E, where the strip begins."""
    closer = np.linspace(1, 0, 2 * n + 1) ** 2
    r = cylinder.RADIUS * (1 - closer)
    z = cylinder.STRIP_FROM * (1 - closer[::2])
    z = np.append(z, cylinder.STRIP_FROM + (cylinder.HEIGHT - cylinder.STRIP_FROM) * closer[-3::-2])
    mesh = mf.read_mesh(planes.grid(r, z, triangles=triangles), revolve="y")
    mesh = mesh.with_boundary("strip", f"x >= {cylinder.RADIUS} and y > {cylinder.STRIP_FROM}")
    edges = {"vmin": mf.Temperature(0), "strip": mf.Flux(cylinder.INWARD)}
    targets = [
        _temperature_at(f"T({name})", point, cylinder.exact(*point), cylinder.TARGET if name == "E" else None)
        for name, point in cylinder.POINTS.items()
    ]
    return mf.Problem(mesh, {"all": mf.Material(cylinder.CONDUCTIVITY)}, edges, temperature_unit="C"), targets


def main(report: Report) -> None:
    """NAFEMS T4, the hollow sphere and the heated cylinder, from plane meshes of quadratic cells."""
    n = report.choose(quick=6, default=8, full=16)
    shapes = report.choose(quick=("triangles",), default=("triangles", "quadrilaterals"))
    rows = []
    for case, shape in report.progress(product((plate, sphere, heated_cylinder), shapes), "sections"):
        body = case.__name__.replace("_", " ")
        problem, targets = case(n, shape == "triangles")
        for method, solve in METHODS.items():
            start = time.perf_counter()
            solution = solve(problem)
            seconds = time.perf_counter() - start
            errors = []
            for name, of, converged, published in targets:
                report.compare(
                    f"{body} in {shape}, {method}: {name}", of(solution), converged, paper=published, rel=1e-3
                )
                errors.append(100 * abs(of(solution) / converged - 1))
            row = {"body": body, "cells": f"{problem.mesh.n_cells} {shape}", "element": solution.statistics.element}
            rows.append(row | {"worst error [%]": max(errors), "seconds": seconds})
        if shape == shapes[0]:
            report.figure(case.__name__, f"The temperature in the {body}.", solution.plot())
    report.table("errors", "The worst error among each body's temperatures and heat flow.", rows, 2)
    report.headline(
        "The worst error among each body's temperatures and heat flow.", rows, ["body", "cells", "element"], digits=2
    )


if __name__ == "__main__":
    raise SystemExit(run("sections", main))
