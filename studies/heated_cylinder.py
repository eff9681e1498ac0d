"""§7.2: a solid cylinder, held at 0 °C below and heated through a strip round the top of its side."""

from itertools import product
from typing import Any

import numpy as np
from scipy.special import ive

import mixedfem as mf
import primal
from mixedfem.io.plots import figures, views
from mixedfem.mesh.generate import curved
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.formatting import Row
from studies.support import methods
from studies.support.report import Report, chart, run

RADIUS = 0.1
HEIGHT = 0.05
STRIP_FROM = 0.03
CONDUCTIVITY = 52
INWARD = 5e5
POINTS = {"E": (RADIUS, STRIP_FROM), "top rim": (RADIUS, HEIGHT), "top centre": (0, HEIGHT)}
TARGET = 213.6
"""The temperature in °C that the paper gives for the point E."""
ELEMENTS = ("H8", "HC8/9", "HC8/20", "HC8/27", "H20", "HC20/39")


def _series(r: float) -> tuple[Array, Array]:
    """Return the wave numbers and amplitudes of the temperature at a radius, as a sine series in z."""
    wave = (np.arange(100_000) + 0.5) * np.pi / HEIGHT
    load = 2 * INWARD * np.cos(wave * STRIP_FROM) / (wave * HEIGHT)
    radial = ive(0, wave * r) / ive(1, wave * RADIUS) * np.exp(wave * (r - RADIUS))
    return wave, load / (CONDUCTIVITY * wave) * radial


def exact(r: float, z: float) -> float:
    """Return the exact temperature."""
    wave, amplitude = _series(r)
    return float(amplitude @ np.sin(wave * z))


def strip_mean() -> float:
    """Return the exact mean temperature of the heated strip."""
    wave, amplitude = _series(RADIUS)
    return float(amplitude @ (np.cos(wave * STRIP_FROM) / wave)) / (HEIGHT - STRIP_FROM)


def problem(n: int, layers: int, enforce: bool = False) -> mf.Problem:
    """Return the problem with 3n² cells per layer. `layers` is a multiple of 5, so that the strip begins at a node."""
    mesh = curved.cylinder_quarter(RADIUS, n, np.linspace(0, HEIGHT, layers + 1), grading=1.6)
    mesh = mesh.with_boundary(
        "strip", lambda x, y, z: (np.hypot(x, y) > 0.9999 * RADIUS) & (z > STRIP_FROM) & (z < HEIGHT)
    )
    boundaries = {"bottom": mf.Temperature(0), "strip": mf.Flux(INWARD), "top": mf.Flux(0, enforce=enforce)}
    return mf.Problem(mesh, {"all": mf.Material(CONDUCTIVITY)}, boundaries, temperature_unit="C")


def measure(element: str, n: int, layers: int) -> dict[str, Any]:
    solution = methods.solve(problem(n, layers), element, "continuous")
    found = {f"T({name})": float(solution.temperature((r, 0, z))) for name, (r, z) in POINTS.items()}
    return {"element": element, "cells": 3 * n * n * layers, "unknowns": solution.statistics.unknowns, **found}


def flux_pictures(report: Report) -> None:
    n, layers = report.choose(quick=(3, 5), default=(5, 20))
    with report.expecting("flux is enforced with HC8/9"):
        solutions = {
            "HC8/9": mf.solve(problem(n, layers), "HC8/9"),
            "HC8/9, enforced on the top": mf.solve(problem(n, layers, enforce=True), "HC8/9"),
            "HC8/27": mf.solve(problem(n, layers), "HC8/27"),
            "HC8/27, enforced on the top": mf.solve(problem(n, layers, enforce=True), "HC8/27"),
            "H8, raw": primal.solve(problem(n, layers), "H8"),
            "H8, averaged": primal.solve(problem(n, layers), "H8", flux="averaged"),
        }
    figure = figures.new_figure(11, 10.5)
    rows = []
    top = np.linspace((0, 0, HEIGHT), (RADIUS, 0, HEIGHT), 200)
    for i, (name, solution) in enumerate(solutions.items()):
        axes = figure.add_subplot(3, 2, i + 1, title=name)
        views.on_a_plane(axes, solution.fields, "flux_z", ("y", 0), views.Style(limits=(-7e5, 5e4)))
        leak = np.abs(solution.flux(top)[:, 2]).max()
        at_e = solution.temperature((RADIUS, 0, STRIP_FROM))
        rows.append({"flux": name, "largest |q_z| on the top [W/m²]": leak, "T(E)": float(at_e)})
        if "enforced" in name:
            report.check(f"{name}: q_z there", leak, 0, within=1e-6 * INWARD)
    report.table("top", f"The top is insulated, so q_z should vanish there. {3 * n * n * layers} cells.", rows, 5)
    report.figure(
        "q_z",
        "The axial flux on the plane y = 0. It is singular at E, where the strip begins.",
        figure,
        paper="Fig. 13",
    )


def main(report: Report) -> None:
    """The cylinder with a heated strip (§7.2, Figs. 12 and 13), against its series solution."""
    report.erratum(
        "The paper's drawing of the cylinder is lost: radius 0.1, height 0.05 and a strip from z = 0.03 to the top "
        "are those of NAFEMS benchmark 15(i), and give its target."
    )
    converged = {name: exact(*point) for name, point in POINTS.items()}
    grids = [(2, 5), (4, 10), (6, 15), (8, 20), (12, 30)][: report.choose(quick=2, default=4, full=5)]
    elements = report.choose(quick=("HC8/9", "HC8/27", "H20"), default=ELEMENTS)
    rows = [measure(e, *grid) for grid, e in report.progress(product(grids, elements), "refinement")]
    for row, name in product(rows, POINTS):
        row[f"error at {name} [%]"] = 100 * abs(row[f"T({name})"] / converged[name] - 1)
    report.table("refinement", "Temperatures in °C, on a quarter of the cylinder.", rows, 5)
    errors = [f"error at {name} [%]" for name in POINTS]
    report.headline(
        f"On the finest mesh. The series gives T(E) = {converged['E']:.5g} °C.",
        rows,
        ["element"],
        ["unknowns", "T(E)", *errors],
        5,
    )
    worst = max(row["error at E [%]"] for row in rows[-len(elements) :])
    report.claim(
        "7.2",
        "A step in the prescribed flux leaves the temperature within 1 %.",
        worst < 1,
        f"The worst error at E is {worst:.2g} % on the finest mesh.",
    )
    panels: list[tuple[str, str, Row]] = [("unknowns", f"error at {name} [%]", {}) for name in ("E", "top rim")]
    report.figure("refinement", "Errors under refinement.", chart(rows, "element", panels), paper="Fig. 12")
    for row, name in product(rows[-len(elements) :], POINTS):
        value = row[f"T({name})"]
        tolerance = methods.tolerance(row["element"])
        paper = TARGET if name == "E" else None
        report.compare(f"{row['element']}: T({name})", value, converged[name], paper=paper, rel=tolerance)
    flux_pictures(report)


if __name__ == "__main__":
    raise SystemExit(run("heated_cylinder", main))
