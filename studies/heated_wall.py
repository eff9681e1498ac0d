"""§7.5: a plane wall that generates heat, and is cooled differently on its two faces."""

from itertools import product
from typing import Any

import numpy as np

import mixedfem as mf
import transient
from studies.support import methods, slabs
from studies.support.report import Report, chart, run
from studies.support.verdicts import claim_few_steps

THICKNESS = 0.005
SOURCE = 5e7
K = 19
DENSITY = 7800
SPECIFIC_HEAT = 460
H_LEFT = 400
LEFT = 120
H_RIGHT = 500
RIGHT = 20
INITIAL = 100
END = 9.0
E = 0.002
TARGET = 190.7033


def exact() -> float:
    """Return the exact temperature: the steady parabola, and what remains of the initial difference from it."""
    left = H_LEFT * THICKNESS / K
    right = H_RIGHT * THICKNESS / K
    bend = -SOURCE * THICKNESS**2 / (2 * K)
    line = np.linalg.solve([[left, -1], [right, 1 + right]], [left * LEFT, right * RIGHT - bend * (2 + right)])
    steady = np.polynomial.Polynomial([*line, bend])
    fourier = K * END / (DENSITY * SPECIFIC_HEAT * THICKNESS**2)
    return float(steady(E / THICKNESS)) + slabs.decay(INITIAL - steady, left, right, E / THICKNESS, fourier)


def allowed_error(element: str, cells: int, steps: int, scheme: str) -> float:
    """Return the tolerance in K. The wall warms almost uniformly, and its curvature is at most f / k."""
    time_constant = DENSITY * SPECIFIC_HEAT * THICKNESS / (H_LEFT + H_RIGHT)
    in_time = (exact() - INITIAL) * methods.stepping_error(scheme, END / steps / time_constant)
    curvature = SOURCE / K
    return in_time + methods.interpolation_error(element, THICKNESS / cells, curvature, curvature / THICKNESS)


def march(element: str, cells: int, steps: int, scheme: str) -> transient.History:
    problem = mf.Problem(
        mf.box((cells, 1, 1), (THICKNESS, 0.001, 0.001)),
        {"all": mf.Material(K, density=DENSITY, specific_heat=SPECIFIC_HEAT, source=SOURCE)},
        {"xmin": mf.Convection(H_LEFT, LEFT), "xmax": mf.Convection(H_RIGHT, RIGHT)},
        temperature_unit="C",
    )
    system = methods.assemble(problem, element)
    return transient.march(system, INITIAL, END, steps, scheme=scheme, probes={"E": (E, 0, 0)})


def main(report: Report) -> None:
    """The wall with heat generation (§7.5, which has no figure), against its series solution."""
    report.erratum(
        "The paper prints f = 19 and gives neither the thickness nor the point E. With f = 5e7, a thickness of 0.005 "
        "and E at 0.002, a six-node difference scheme gives its target, which holds 0.225 K of that scheme's error."
    )
    converged = exact()
    elements = ("HC8/9", "HC8/15", "H8", "HC20/39")
    counts = report.choose(quick=(5, 20), default=(1, 2, 5, 10, 20, 50, 100))
    rows: list[dict[str, Any]] = []
    for scheme, element, steps in report.progress(product(("backward-euler", "sdirk2"), elements, counts), "steps"):
        history = march(element, 10, steps, scheme)
        found = float(history.temperature("E")[-1])
        rows.append(
            {"scheme": scheme, "element": element, "steps": steps, "T(E)": found, "error [K]": abs(found - converged)}
        )
        allowed = allowed_error(element, 10, steps, scheme)
        if steps == counts[-1]:
            report.compare(f"{element}, {scheme}: T(E)", found, converged, paper=TARGET, within=allowed)
        else:
            report.check(f"{element}, {scheme}, {steps} steps: T(E)", found, converged, within=allowed)
    report.table("steps", "T(E) in °C at t = 9 s, on ten cells. The paper's source suggests 100 steps.", rows, 7)
    report.headline(
        f"T(E) at t = 9 s, on ten cells. The series gives {converged:.6g} °C.", rows, ["scheme", "element"], digits=6
    )
    report.claim(
        "7.5",
        "The wall with a source converges to its target.",
        report.passed,
        f"We find {found:.2f} °C and the series {converged:.2f} °C. "
        f"The paper's target, {TARGET:.2f} °C, is from a coarse difference scheme.",
    )
    in_five = {row["scheme"]: row["error [K]"] for row in rows if row["steps"] == 5 and row["element"] == "HC8/9"}
    claim_few_steps(report, "7.5", in_five, converged - INITIAL)
    panels = [("steps", "error [K]", {"scheme": scheme}) for scheme in ("backward-euler", "sdirk2")]
    report.figure("steps", "The error against the number of steps.", chart(rows, "element", panels))
    supplied = history.energy_in()[-1] + history.energy_generated[-1]
    report.check("stored energy", history.stored_energy[-1], supplied, rel=1e-9)
    report.figure("history", "The point E, and the heat through each face of a piece 1 mm square.", history.plot())


if __name__ == "__main__":
    raise SystemExit(run("heated_wall", main))
