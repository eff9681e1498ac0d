"""Grisham's potential flow: 10 m/s past a sphere. With k = 1, T is the potential and the flux is the velocity."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

import mixedfem as mf
import primal
from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io import tecplot
from mixedfem.io.atomic import write_text
from mixedfem.io.plots import figures, views
from mixedfem.numerics.tensors import Array
from studies.support.report import Report, run

SPEED = 10.0
FAR = 15.0
SPHERE = "1"
FAR_FIELD = "2"
_THIRDS = ((0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5))
"""The three tetrahedra of a prism."""


def write_grid(path: Path, n: int) -> None:
    """Write n points of the unit sphere, repeated on growing shells: prisms out to r = 1.5, and tetrahedra beyond."""
    height = 1 - (2 * np.arange(n) + 1) / n
    turn = np.pi * (3 - 5**0.5) * np.arange(n)
    surface = np.column_stack([height, *np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)]])
    triangles = np.sort(ConvexHull(surface).simplices, axis=1)  # so that neighbours cut their common face alike
    inward = np.linalg.det(surface[triangles])[:, None] < 0
    growth = np.sinh(np.linspace(0, 3, round(0.4 * n**0.5) + 1))
    radii = FAR ** (growth / growth[-1])

    prisms = []
    tetrahedra = []
    for layer, radius in enumerate(radii[1:]):
        six = np.hstack([triangles + n * layer, triangles + n * (layer + 1)])
        if radius < 1.5:
            prisms.append(np.where(inward, six[:, [0, 2, 1, 3, 5, 4]], six))
        else:
            tetrahedra += [np.where(inward, six[:, [a, c, b, d]], six[:, [a, b, c, d]]) for a, b, c, d in _THIRDS]
    faces = np.vstack([triangles, triangles + n * (len(radii) - 1)])
    points = np.vstack([radius * surface for radius in radii])
    solids = [np.vstack(tetrahedra), np.vstack(prisms)]
    text = io.StringIO()
    print(len(points), len(faces), 0, len(solids[0]), 0, len(solids[1]), 0, file=text)
    np.savetxt(text, points)
    for numbers in (1 + faces, np.repeat([int(SPHERE), int(FAR_FIELD)], len(triangles)), 1 + solids[0], 1 + solids[1]):
        np.savetxt(text, numbers, fmt="%d")
    write_text(path, text.getvalue())


def on_sphere(polar: Array) -> Array:
    """Return points with the shape (angles from upstream, 36 around the axis, 3)."""
    polar = np.radians(polar)[:, None]
    turn = np.radians(np.arange(0, 360, 10))
    return np.stack(np.broadcast_arrays(-np.cos(polar), np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn)), -1)


def speeds(solution: mf.Solution, polar: Array) -> Array:
    points = on_sphere(polar)
    return np.asarray(np.linalg.norm(solution.flux(points.reshape(-1, 3)).reshape(points.shape), axis=-1))


def as_flow(solution: mf.Solution) -> Fields:
    potential, velocity = solution.fields.named.values()
    named = {"potential": replace(potential, unit="m²/s"), "velocity": replace(velocity, unit="m/s")}
    return replace(solution.fields, named=named)


def main(report: Report) -> None:
    """Flow past a sphere on prism layers and tetrahedra, from .ugrid to Tecplot, against the closed form."""
    polar = np.arange(0, 181, 5)
    rows: list[dict[str, Any]] = []
    exact = 1.5 * SPEED * np.sin(np.radians(polar))
    for n in report.progress(report.choose(quick=(600,), default=(150, 600, 1500), full=(150, 600, 2400)), "meshes"):
        write_grid(report.out / "sphere.ugrid", n)
        conditions = {SPHERE: mf.Flux(0, enforce=True), FAR_FIELD: mf.Temperature(f"-{SPEED} * x")}
        problem = mf.Problem(mf.read_mesh(report.out / "sphere.ugrid"), {"all": mf.Material(1)}, conditions)
        mixed = mf.solve(problem)
        plain = primal.solve(problem)
        solutions = {"mixed": mixed, "primal, raw": plain, "primal, projected": plain.recovered("projected")}
        found = {method: speeds(solution, polar) for method, solution in solutions.items()}
        for method, speed in found.items():
            equator = speed[polar == 90]
            pressure_error = (speed**2 - exact[:, None] ** 2) / SPEED**2
            row = {"method": method, "cells": problem.mesh.n_cells, "unknowns": solutions[method].statistics.unknowns}
            row |= {"equator: mean": equator.mean(), "least": equator.min(), "greatest": equator.max()}
            row["largest Cp error"] = np.abs(pressure_error).max()
            rows.append(row | {"averaged round the axis": np.abs(pressure_error.mean(axis=1)).max()})
    report.table(
        "surface", "The speed round the equator, which should be 15 m/s, and the pressure coefficient.", rows, 4
    )
    finest = rows[-len(solutions)]
    report.headline(
        "On the finest mesh. The speed round the equator should be 15 m/s.", rows, ["method"], list(finest)[2:-1]
    )
    # The facets are about √(4π / n) across, and the speed is of second order in that. Round the equator, errors of
    # both signs average out. Cp is 1 − (v / 10)², and so errs by 4.5 times as much as v does at 15 m/s.
    allowed = 4 * np.pi / n
    for column, share in ("equator: mean", 1 / 3), ("least", 1), ("greatest", 1):
        report.compare(f"{mixed.statistics.element}: speed, {column}", finest[column], 1.5 * SPEED, rel=share * allowed)
    report.check("the pressure coefficient, averaged", finest["averaged round the axis"], 0, within=4.5 * allowed / 3)
    # On the rings where the pattern of the facets changes, the speed at a point is of first order alone. It is
    # measured to err by up to a twelfth of their size.
    report.check("the pressure coefficient", finest["largest Cp error"], 0, within=4.5 * np.sqrt(allowed) / 10)

    flow = as_flow(mixed)
    figure = figures.new_figure(7.5, 5.5)
    tecplot.write(report.out / "sphere.dat", flow)
    style = views.Style(streamlines=True, zoom=[(-3, -2), (3, 2)])
    views.on_a_plane(figure.add_subplot(), flow, "velocity_x", ("z", 0), style)
    report.figure("slice", "The velocity along x, with streamlines. The whole field is in sphere.dat.", figure)
    means = {method: speed.mean(axis=1) for method, speed in found.items()} | {"closed form": exact}
    figure = figures.new_figure(10, 4)
    pressures = {method: 1 - (speed / SPEED) ** 2 for method, speed in means.items()}
    for i, (label, values) in enumerate({"speed [m/s]": means, "Cp": pressures}.items(), 1):
        curves = {method: (polar, along) for method, along in values.items()}
        figures.curves(figure.add_subplot(1, 2, i), curves, "angle from upstream [°]", label)
    report.figure("surface", "On the surface of the sphere, on the finest mesh.", figure)


if __name__ == "__main__":
    raise SystemExit(run("potential_flow", main))
