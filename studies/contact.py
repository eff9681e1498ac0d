"""Joints between parts that were meshed apart: walls in series, concentric tubes, and a smooth field."""

from itertools import product
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.mesh.generate import curved
from mixedfem.mesh.generate.combining import side_by_side
from studies.support import methods
from studies.support.report import Report, chart, run

METALS = {"a": mf.Material(2), "b": mf.Material(5)}
ELEMENTS = {"H8+T4": 1, "HC8/27+TC4/10": 1, "H20+T10": 2}


def cubes(n: int, m: int, order: int = 1, shape: str = "tetrahedron") -> mf.Mesh:
    """Return the unit cube "a" of n³ hexahedra, and beyond x = 1 the cube "b" of m³ cells cut into another shape."""
    other = mf.box((m, m, m), shape=shape, order=order).mapped(lambda x, y, z: (x + 1, y, z))
    return side_by_side({"a": mf.box((n, n, n), order=order), "b": other})


def tubes(around: tuple[int, int], conductance: float | None, layers: int = 3) -> tuple[mf.Problem, float]:
    """Return quarter tubes from radius 1 to 2 and from 2 to 3, with so many cells around, and their heat flow."""
    parts = {
        name: curved.ring_quarter(np.linspace(radius, radius + 1, layers + 1), n, [0, 0.5, 1])
        for name, radius, n in zip("ab", (1, 2), around, strict=True)
    }
    ends = {"a_inner": mf.Temperature(100), "b_outer": mf.Temperature(0)}
    resistance = np.log(2) / 2 + np.log(3 / 2) / 5 + (0 if conductance is None else 1 / (2 * conductance))
    problem = mf.Problem(side_by_side(parts), METALS, ends, contacts={("a", "b"): mf.Contact(conductance)})
    return problem, 100 * (np.pi / 2) / resistance


def smooth(mesh: mf.Mesh, conductance: float | None) -> tuple[mf.Problem, str, tuple[str, str, int]]:
    """Return a problem with its exact T and q. T = eˣ sin y in "a", and in "b" has the jump times cosh(x − 1) added."""
    jump = 0 if conductance is None else np.e / conductance
    fields = {"a": "exp(x) * sin(y)", "b": f"(exp(x) + {jump} * cosh(x - 1)) * sin(y)"}
    held = {name: mf.Temperature(fields[name[0]]) for name in mesh.boundaries if name not in ("a_xmax", "b_xmin")}
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, held, contacts={("a", "b"): mf.Contact(conductance)})
    more = f"(x > 1) * {jump}"
    flux = f"-(exp(x) + {more} * sinh(x - 1)) * sin(y)", f"-(exp(x) + {more} * cosh(x - 1)) * cos(y)", 0
    return problem, f"where(x < 1, {fields['a']}, {fields['b']})", flux


def _named(conductance: float | None) -> str:
    return "perfect" if conductance is None else f"{conductance:g}"


def walls(report: Report) -> None:
    ends = {"a_xmin": mf.Temperature(100), "b_xmax": mf.Temperature(0)}
    rows = []
    for conductance in 1e-3, 1, 1e3, 1e12, None:
        problem = mf.Problem(cubes(3, 4), METALS, ends, contacts={("a", "b"): mf.Contact(conductance)})
        exact = 100 / (1 / 2 + 1 / 5 + (0 if conductance is None else 1 / conductance))
        found = {element: methods.solve(problem, element).heat_between("a", "b") for element in list(ELEMENTS)[:2]}
        rows.append({"conductance": _named(conductance), "closed form": exact} | found)
        for element, watts in found.items():
            report.check(f"walls, {element}, {_named(conductance)}", watts, exact, rel=1e-8)
    report.table("walls", "The watts through two walls in series, of hexahedra against tetrahedra.", rows, 11)


def concentric(report: Report) -> None:
    rows = []
    for conductance, element in product((None, 2), ("H8", "HC8/27", "H20")):
        is_curved = element == "H20"
        problem, exact = tubes((4, 7), conductance) if is_curved else tubes((16, 23), conductance, 8)
        problem = problem if is_curved else problem.on(problem.mesh.linear())
        watts = methods.solve(problem, element).heat_between("a", "b")
        row = {"conductance": _named(conductance), "element": element, "cells round": "4, 7" if is_curved else "16, 23"}
        gap = problem.contact_set.joints["a", "b"].widest_gap
        rows.append(row | {"widest gap": gap, "watts": watts, "error [%]": 100 * (watts / exact - 1)})
        report.check(f"tubes, {element}, {_named(conductance)}", watts, exact, rel=2e-3)
    report.table("tubes", "Concentric tubes, in flat facets or in curved cells, against their closed form.", rows, 4)
    report.headline(
        "The watts through concentric tubes that were meshed apart, against their closed form.",
        rows,
        ["conductance", "element"],
    )


def convergence(report: Report) -> None:
    rows: list[dict[str, Any]] = []
    for conductance, element in report.progress(list(product((None, 2), ELEMENTS)), "rates"):
        order = ELEMENTS[element]
        errors = []
        for n in report.choose(quick=(1, 2), default=(1, 2, 4)):
            problem, temperature, flux = smooth(cubes(3 * n, 4 * n // order, order), conductance)
            solution = methods.solve(problem, element)
            errors.append([solution.temperature_error(temperature), solution.flux_error(flux, relative=True)])
            row = {"case": f"{element}, {_named(conductance)}", "h": 1 / (3 * n), "L2 T error": errors[-1][0]}
            rows.append(row | {"q error": errors[-1][1], "estimate": solution.error_estimate().relative})
        rates = np.log2(np.divide(errors[-2], errors[-1]))
        rows[-1] |= {"T rate": rates[0], "q rate": rates[1]}
        report.check(f"{row['case']}: order of the temperature", rates[0], order + 1, within=0.15)
    report.table("convergence", "A smooth field across a joint. The error of q and its estimate are relative.", rows, 3)
    panels = [("h", "L2 T error", {}), ("h", "q error", {})]  # type: ignore[var-annotated]
    report.figure("convergence", "Errors against cell size, with their rates.", chart(rows, "case", panels, rates=True))


def iterations(report: Report) -> None:
    heated = {"all": mf.Material(1, source="1 + y * z")}
    cooled = {"a_xmin": mf.Temperature(0)}
    rows = []
    for element, n in report.progress(
        list(product(("H8", "HC8/27"), report.choose(quick=[8], default=[12, 24]))), "work"
    ):
        whole = mf.Problem(cubes(n, n, shape="hexahedron").merged(), heated, cooled)
        apart = mf.Problem(cubes(n - 1, n + 2, shape="hexahedron"), heated, cooled, contacts={("a", "b"): mf.Contact()})
        one, two = (
            methods.assemble(posed, element).solve(solver="iterative").statistics.iterations for posed in (whole, apart)
        )
        rows.append({"element": element, "N": n, "in one mesh": one, "meshed apart": two})
        report.check(f"{element}, N = {n}: iterations beyond twice those of one mesh", max(0, two - 2 * one), 0)
    report.table("iterations", "Iterations, for two cubes of about N³ cells each.", rows)


def main(report: Report) -> None:
    """Contacts between meshes that do not match: their accuracy, and what they cost the iterative solver."""
    walls(report)
    concentric(report)
    convergence(report)
    iterations(report)
    solution = mf.solve(smooth(cubes(6, 8), 2)[0])
    report.figure("jump", "The temperature across a joint.", solution.plot(plane=("z", 0.45)))


if __name__ == "__main__":
    raise SystemExit(run("contact", main))
