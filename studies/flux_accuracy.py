"""What a good flux costs: mixed elements against primal ones with each kind of flux, and against other methods."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import mixedfem as mf
import primal
from mixedfem.numerics.tensors import Array
from primal.recovery import FLUXES
from studies import coated_shaft, hollow_sphere
from studies.support import baselines, manufactured, methods
from studies.support.manufactured import GENERIC
from studies.support.report import Report, chart, run, series
from studies.support.scenarios import block

Solve = Callable[[mf.Problem], mf.Solution]


def methods_of(primals: Sequence[str], plain: Sequence[str], stabilised: Sequence[str]) -> dict[str, Solve]:
    return {
        **{f"{e} {flux}": partial(primal.solve, element=e, flux=flux) for e, flux in product(primals, FLUXES)},
        **{e: partial(mf.solve, element=e) for e in plain},
        **{f"{e} stabilised": partial(mf.solve, element=e, stabilised=True) for e in stabilised},
    }


HEXAHEDRA = methods_of(("H8", "H20"), ("HC8/9", "HC8/27", "HC20/21", "HC20/27", "HC20/39"), ("HC8/8", "HC20/20"))
TETRAHEDRA = methods_of(("T4", "T10"), ("TC4/10", "TC10/20"), ("TC4/4", "TC10/10"))
METHODS = HEXAHEDRA | TETRAHEDRA
GMSH = "tetrahedra from Gmsh"
BLOCKS = {"regular": block(), "distorted": block("moderately distorted")}
RATES = {"H8 raw": 1.0, "HC8/9": 1.6, "HC8/27": 1.6, "H20 raw": 2.0, "HC20/21": 2.0, "HC20/27": 2.0}
RATES |= {"H8 balanced": 1.9, "H20 balanced": 2.8}
"""Between N = 8 and 12 on the regular mesh: recorded figures (see "References" in docs/studies.md)."""
GOAL = 1e-4
"""The relative error of the flux at which the costs of the methods are compared."""


def other_methods(linear: str, quadratic: str) -> dict[str, tuple[int, Solve]]:
    """Return the baselines and the higher degrees, each with the order that its raw flux should have."""
    others: dict[str, tuple[int, Solve]] = {}
    for order, element in enumerate((linear, quadratic), 1):
        others[f"{element} patch recovery"] = order, partial(baselines.patch_recovery, element=element)
        others[f"{element} least squares"] = order, partial(baselines.least_squares, element=element)
    others |= {f"RT{order}": (order + 1, partial(mf.solve, element=f"RT{order}")) for order in range(3)}
    for degree, flux in product((3, 4), ("raw", "balanced")):
        others[f"degree {degree} {flux}"] = degree, partial(primal.solve, degree=degree, flux=flux)
    return others


def is_quadratic(method: str) -> bool:
    return methods.is_quadratic(method.split()[0])


def mesh_of(kind: str, n: int) -> mf.Mesh:
    """Return the unit cube in cells of size 1/n. Gmsh's meshes go up to 12, and that of 24 is the last one refined."""
    if kind in BLOCKS:
        return BLOCKS[kind].mesh(n, "hexahedron")
    mesh = mf.read_mesh(Path(methods.__file__).with_name("meshes") / f"cube_{min(n, 12)}.msh")
    return mesh.refined(n // 24)


def measure(kind: str, method: str, solve: Solve, n: int, runs: int) -> dict[str, Any]:
    """Return the best of several runs, since the first may load code or tabulate an element."""
    rows = [manufactured.errors(GENERIC, solve, mesh_of(kind, n)) for _ in range(runs)]
    return {"mesh": kind, "method": method, "N": n} | min(rows, key=lambda row: row["seconds"])


def cost_of(error: float, rows: list[dict[str, Any]], kind: str, cost: str) -> dict[str, float]:
    """Read off each method's curve; a method that does not reach the error is left out."""
    curves = series(rows, "method", "L2 q error", cost, mesh=kind)
    found = {m: np.interp(np.log(error), np.log(x[::-1]), np.log(y[::-1]), left=np.nan) for m, (x, y) in curves.items()}
    return {method: float(np.exp(value)) for method, value in found.items() if np.isfinite(value)}


def cost_of_the_goal(rows: list[dict[str, Any]], kind: str, size_of_flux: float) -> list[dict[str, Any]]:
    """Return the seconds of the first mesh that reaches the goal, or else scale those of the finest by the unknowns."""
    found = []
    for method, (unknowns, errors) in series(rows, "method", "unknowns", "L2 q error", mesh=kind).items():
        last = int(np.clip(np.sum(np.array(errors) > GOAL * size_of_flux), 1, len(errors) - 1))
        slope = np.log(unknowns[last] / unknowns[last - 1]) / np.log(errors[last] / errors[last - 1])
        needed = unknowns[last] * float((GOAL * size_of_flux / errors[last]) ** slope)
        seconds = series(rows, "method", "unknowns", "seconds", mesh=kind)[method][1][last]
        row = {"mesh": kind, "method": method, "seconds": seconds * max(1, needed / unknowns[last])}
        found.append(row | {"unknowns": round(needed), "times the finest mesh": needed / unknowns[-1]})
    return sorted(found, key=lambda row: row["seconds"])


def the_other_methods(report: Report, kinds: Sequence[str]) -> list[dict[str, Any]]:
    """Measure the baselines and the higher degrees. Return the rows of those whose order is at least 2."""
    coarse, fine = report.choose(quick=((2, 3), (2, 4)), default=((2, 4, 8), (4, 8, 12)))
    sizes = {
        1: report.choose(quick=(4, 8), default=fine),
        2: fine,
        3: coarse,
        4: report.choose(quick=(), default=coarse),
    }
    cases = [
        (kind, method, solve, n, order)
        for kind in kinds
        for method, (order, solve) in other_methods(*(("T4", "T10") if kind == GMSH else ("H8", "H20"))).items()
        for n in sizes[order]
        if (kind, n) != (GMSH, 2) and (kind, method) != ("distorted", "RT0")  # which does not converge
    ]
    rows = [
        measure(kind, method, solve, n, 1 if report.quick or "least" in method else 2) | {"order": order}
        for kind, method, solve, n, order in report.progress(cases, "other methods")
    ]
    report.table("others", "The same for the baselines and the higher degrees. The order is the expected one.", rows, 3)
    for method, (n, errors) in series(rows, "method", "N", "L2 q error", mesh="regular").items():
        expected = next(row["order"] for row in rows if row["method"] == method)
        rate = np.log(errors[-2] / errors[-1]) / np.log(n[-1] / n[-2])
        report.check(f"{method}: order of the flux, short of {expected}", max(0, expected - rate), 0, within=0.15)
    return [row for row in rows if row["order"] > 1]


def shaft_flux(thickness: float, x: Array, y: Array, z: Array) -> Array:
    inward = coated_shaft.exact(thickness)[1] * coated_shaft.RADIUS
    return np.asarray(-inward * np.array([x, y, 0 * z]) / (x * x + y * y))


def the_papers_bodies(report: Report) -> None:
    grid = report.choose(quick=(2, 2, 1), default=(4, 3, 2))
    rows = []
    for method, solve in report.progress(HEXAHEDRA.items(), "sphere and shaft"):
        sphere = solve(hollow_sphere.problem_for("curved", is_quadratic(method), grid))
        row = {"method": method, "sphere": 100 * sphere.flux_error(hollow_sphere.SPHERE.flux, relative=True)}
        for thickness in report.choose(quick=(), default=(1e-2, 1e-4, 1e-6)):
            shaft = solve(coated_shaft.problem(thickness))
            row[f"shaft, t = {thickness:g}"] = 100 * shaft.flux_error(partial(shaft_flux, thickness), relative=True)
        rows.append(row)
    report.table(
        "bodies", "The L2 error of the flux, in %, on the paper's sphere and coated shaft, in curved cells.", rows, 3
    )


def main(report: Report) -> None:
    """The error of the flux against unknowns and against seconds, and which element to use."""
    linear, quadratic = report.choose(
        quick=((4, 8, 12), (2, 4)),
        default=((4, 8, 12, 24, 32), (2, 4, 8, 12)),
        full=((4, 8, 12, 24, 48), (4, 8, 12, 24)),
    )
    kinds = report.choose(quick=("regular",), default=tuple(BLOCKS))
    cases = [(kind, m, n) for kind, m in product(kinds, HEXAHEDRA) for n in (quadratic if is_quadratic(m) else linear)]
    cases += product([GMSH], TETRAHEDRA, report.choose(quick=(4,), default=(4, 8, 12), full=(4, 8, 12, 24)))
    rows = [
        measure(kind, method, METHODS[method], n, 1 if report.quick or n > 12 else 2)
        for kind, method, n in report.progress(cases, "solving")
    ]
    caption = (
        f"T = {GENERIC.temperature} in cells of size 1/N. Seconds are from the problem to T and q, on this machine."
    )
    report.table("errors", caption, rows, 3)
    for name, drawn in {"errors": kinds, "tetrahedra": report.choose(quick=(), default=(GMSH,))}.items():
        if panels := [(cost, "L2 q error", {"mesh": kind}) for kind, cost in product(drawn, ("unknowns", "seconds"))]:
            report.figure(name, "The error of the flux against its cost.", chart(rows, "method", panels))

    error = {(row["mesh"], row["method"], row["N"]): row["L2 q error"] for row in rows}
    reaching_12 = [method for method in RATES if ("regular", method, 12) in error]
    for method in reaching_12:
        rate = np.log(error["regular", method, 8] / error["regular", method, 12]) / np.log(12 / 8)
        report.check(f"{method}: order of the flux", rate, RATES[method], within=0.1)

    verdicts = []
    for kind in kinds:
        goal = error[kind, "HC8/27", linear[-1]]
        seconds, unknowns = (cost_of(goal, rows, kind, cost) for cost in ("seconds", "unknowns"))
        for method in sorted(seconds, key=seconds.__getitem__):
            row = {"mesh": kind, "L2 q error": goal, "method": method, "seconds": seconds[method]}
            verdicts.append(row | {"unknowns": round(unknowns[method])})
    report.table("cost", "What it costs to match the finest HC8/27 flux, quickest first.", verdicts, 3)

    size_of_flux = primal.solve(GENERIC.problem(mesh_of("regular", 4)), "H20").flux_error((0, 0, 0))
    with_curves = report.choose(quick=kinds, default=(*kinds, GMSH))
    fast = [row for row in rows if is_quadratic(row["method"])]
    others = the_other_methods(report, with_curves)
    best = [row for row in fast if row["method"].endswith("balanced")]
    panels = [("seconds", "L2 q error", {"mesh": kind}) for kind in with_curves]
    report.figure("others", "Other methods, beside the balanced flux.", chart([*best, *others], "method", panels))
    to_the_goal = [row for kind in with_curves for row in cost_of_the_goal(fast + others, kind, size_of_flux)]
    report.table(
        "goal", f"What an error of {GOAL:g} of the flux costs. Beyond the finest mesh it is scaled.", to_the_goal, 3
    )
    on_a_regular_mesh = [row for row in rows if row["mesh"] == "regular"]
    report.headline(
        "On each method's finest regular mesh.",
        on_a_regular_mesh,
        ["method"],
        ["N", "unknowns", "L2 q error", "seconds"],
        3,
    )
    raw, projected = (
        error["regular", method, linear[-1]] / error["regular", "HC8/27", linear[-1]]
        for method in ("H8 raw", "H8 projected")
    )
    report.claim(
        "8",
        "A continuous flux needs no smoothing afterwards.",
        raw > 2,
        f"On a smooth field, the raw flux of H8 has {raw:.2g} times the error of HC8/27's. But once it is projected, "
        f"it has {projected:.2g} times.",
    )
    the_papers_bodies(report)

    gain = error["regular", "H20 projected", quadratic[-1]] / error["regular", "H20 balanced", quadratic[-1]]
    report.note(
        "Which element should I use? For a smooth field, a high degree: here "
        f"{to_the_goal[0]['method']} is the quickest way to {GOAL:g}. At a given degree, use a flux that obeys the "
        "heat balance: the balanced flux, or the stabilised mixed pair of the same nodes. On "
        f"{quadratic[-1]}³ cells of H20 that has {gain:.2g} times less error than a projection. Without "
        "stabilisation a mixed flux is little better than a projected one."
    )


if __name__ == "__main__":
    raise SystemExit(run("flux_accuracy", main))
