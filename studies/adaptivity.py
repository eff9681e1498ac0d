"""Refinement that follows the error estimate, against uniform refinement: two singular edges and a heat sink."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mixedfem as mf
import primal
from mixedfem.heat.adaptivity.level import Level
from mixedfem.mesh.generate import curved
from studies.support.report import Report, chart, run
from studies.support.singular import L_SHAPE, SingularEdge, chequerboard

SOLVE = partial(primal.solve, element="T10")
EDGES = {
    "L-shape": L_SHAPE,
    "chequerboard, 5.83": chequerboard(3 + 8**0.5),
    "chequerboard, 161": chequerboard(161.4476),
}
"""The problems with a singular edge, whose exponents are 2/3, 1/2 and 1/10."""
WATTS = 25


def heat_sink() -> mf.Problem:
    """Return the heat sink of the examples on a structured grid: six fins on a base, over a copper spreader."""
    levels = (
        np.array([0, 2, 5, 8, 10, 13, 16, 18, 21, 24, 26, 29, 32, 34, 37, 40, 42]),
        np.array([0, 6, 12, 17, 23, 28, 34, 40]),
        np.array([-2, 0, 5, 10, 15, 20, 25]),
    )
    grid = curved.grid(*levels, order=1, shape="tetrahedron")
    x, y, z = grid.cell_centres().T
    is_spreader = (z < 0) & (abs(x - 21) < 8) & (abs(y - 20) < 8)
    is_sink = (z > 0) & ((z < 5) | (x % 8 < 2))
    mesh = mf.Mesh(grid.points / 1000, {"tetrahedron": grid.cells[0][1][is_spreader | is_sink]})
    mesh = mesh.with_region("spreader", "z < 0").with_boundary("chip", "z < -0.0019").with_boundary("fins", "z > 0")
    materials = {"all": mf.Material(200), "spreader": mf.Material(390)}
    boundaries = {"chip": mf.Flux(WATTS / 0.016**2), "fins": mf.Convection(60, 25)}
    return mf.Problem(mesh, materials, boundaries, temperature_unit="C")


def adapted(problem: mf.Problem, most: float) -> list[Level]:
    levels: list[Level] = []
    mf.adapt(problem, SOLVE, accuracy=0.01, max_unknowns=most, on_step=levels.append)
    return levels


def uniform(problem: mf.Problem, most: float) -> Iterator[tuple[mf.Solution, float]]:
    while primal.assemble(problem, "T10").n_unknowns <= most:
        solution = SOLVE(problem)
        yield solution, solution.error_estimate(rough=True).relative
        problem = problem.on(problem.mesh.refined())


def row_of(solution: mf.Solution, estimate: float, edge: SingularEdge | None) -> dict[str, Any]:
    row: dict[str, Any] = {"unknowns": solution.statistics.unknowns, "estimate [%]": 100 * estimate}
    if edge is None:
        return row | {"mean T of the chip": solution.mean_temperature("chip")}
    true = edge.true_error(solution)
    return row | {"true error [%]": 100 * true, "estimate / true": estimate / true}


def main(report: Report) -> None:
    """The L-shaped prism, Kellogg's chequerboard and a heat sink, with T10, to 1 % or to the end of a budget."""
    most = report.choose(quick=12_000, default=100_000, full=300_000)
    problems = {name: edge.problem() for name, edge in EDGES.items()} | {"heat sink": heat_sink()}
    rows: dict[str, list[dict[str, Any]]] = {}
    last = {}
    for name, problem in report.progress(problems.items(), "refining"):
        budget = most if name in ("L-shape", "heat sink") else most / 3
        with report.expecting("the accuracy of"), report.expecting("the error estimate may be many times too low"):
            levels = adapted(problem, budget)
            runs = {"adaptive": [(level.solution, level.estimate.relative) for level in levels]}
            runs["uniform"] = list(uniform(problem, budget))
        last[name] = levels[-1]
        rows[name] = [
            {"problem": name, "refinement": how} | row_of(solution, estimate, EDGES.get(name))
            for how, found in runs.items()
            for solution, estimate in found
        ]

    edges = [row for name in EDGES for row in rows[name]]
    report.table("edges", "The error of −k∇T in the energy norm. A chequerboard is named by its jump in k.", edges, 3)
    report.table("heat_sink", "The heat sink.", rows["heat sink"], 5)
    report.headline(
        "The last mesh of each run. The error is that of −k∇T, in the energy norm.",
        [*edges, *rows["heat sink"]],
        ["problem", "refinement"],
        ["unknowns", "estimate [%]", "true error [%]"],
        3,
    )
    panels = [("unknowns", "true error [%]", {"problem": name}) for name in EDGES]
    panels.append(("unknowns", "estimate [%]", {"problem": "heat sink"}))
    report.figure(
        "errors", "The error against the unknowns.", chart([*edges, *rows["heat sink"]], "refinement", panels)
    )
    picture = last["L-shape"].estimate.plot(plane=("z", 0.1), title="The L-shape's last mesh")
    report.figure("l_shape", "Each cell's part of the error.", picture)

    reached = L_SHAPE.true_error(last["L-shape"].solution)
    report.check("the L-shape: its true error is under 1 %", reached, 0.005, within=0.005)
    for name in list(EDGES)[:2]:
        ratios = [row["estimate / true"] for row in rows[name]]
        report.check(f"{name}: the estimate is within a factor of 2", np.abs(np.log2(ratios)).max(), 0, within=1)
    report.check("the heat sink: the watts that leave", -last["heat sink"].heat_in["fins"], WATTS, rel=1e-8)

    finest = rows["L-shape"][-1]
    needed = finest["unknowns"] * finest["true error [%]"] ** (3 / L_SHAPE.exponent)
    severe = rows["chequerboard, 161"][0]["estimate / true"]
    report.note(
        f"The L-shape reaches 1 % with {last['L-shape'].unknowns} unknowns; at its rate, uniform refinement would "
        f"need about {needed:.1g}. On the severe chequerboard no mesh of stout cells gets near the solution, and the "
        f"estimate is {severe:.2g} of the true error. It comes with a warning there."
    )


if __name__ == "__main__":
    raise SystemExit(run("adaptivity", main))
