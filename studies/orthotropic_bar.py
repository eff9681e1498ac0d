"""§7.4: a long orthotropic bar of rectangular section, quenched from 260 °C."""

from itertools import product
from typing import Any

import mixedfem as mf
import transient
from studies.support import methods, slabs
from studies.support.report import Report, chart, run
from studies.support.verdicts import claim_few_steps

A = 0.0508
B = 0.0254
LENGTH = 0.008382
KX = 34.614
KY = 6.237
DENSITY = 6407.38
SPECIFIC_HEAT = 37.719
H = 1362.71
AMBIENT = 37.78
INITIAL = 260
END = 3.0
CORNERS = {"(0,0)": (0, 0, 0), "(a,0)": (A, 0, 0), "(a,b)": (A, B, 0), "(0,b)": (0, B, 0)}
TARGETS = {"(0,0)": 237.50, "(a,0)": 137.22, "(a,b)": 65.98, "(0,b)": 94.44}


def exact(x: float, y: float) -> float:
    """Return the exact temperature, which is the product of the solutions of two slabs."""
    left = [
        slabs.cooling(H * w / k, s / w, k * END / (DENSITY * SPECIFIC_HEAT * w**2))
        for s, w, k in ((x, A, KX), (y, B, KY))
    ]
    return AMBIENT + (INITIAL - AMBIENT) * left[0] * left[1]


def allowed_error(element: str, n: int, steps: int) -> float:
    """Return the tolerance in K. A quench reaches √(αt) deep, with at most the derivatives of an error function."""
    quench = INITIAL - AMBIENT
    allowed = quench * methods.stepping_error("sdirk2", 1 / steps)
    for width, k in (A, KX), (B, KY):
        depth = (k * END / (DENSITY * SPECIFIC_HEAT)) ** 0.5
        allowed += quench * methods.interpolation_error(element, width / n / depth, second=0.242, third=0.282)
    return float(allowed)


def march(element: str, n: int, steps: int, scheme: str) -> transient.History:
    problem = mf.Problem(
        mf.box((n, n, 1), (A, B, LENGTH)),
        {"all": mf.Material((KX, KY, KY), density=DENSITY, specific_heat=SPECIFIC_HEAT)},
        dict.fromkeys(("xmax", "ymax"), mf.Convection(H, AMBIENT)),
        temperature_unit="C",
    )
    return transient.march(methods.assemble(problem, element), INITIAL, END, steps, scheme=scheme, probes=CORNERS)


def main(report: Report) -> None:
    """The orthotropic bar (§7.4, Figs. 15 and 16) under refinement in time and in space, against its series."""
    report.erratum(
        "The paper prints no widths, and its k, h, c and T₀ are not those that give its targets (k is 12 times and h "
        "144 times too large): ours are those of its source, as in Code_Aster's TTLP300."
    )
    converged = {name: exact(x, y) for name, (x, y, _) in CORNERS.items()}
    sizes, counts = report.choose(quick=((4, 8), (5, 20)), default=((2, 4, 8, 16), (1, 2, 5, 10, 20, 40, 80)))
    elements = report.choose(quick=("HC8/9", "HC20/21"), default=("H8", "HC8/9", "HC8/27", "H20", "HC20/21", "HC20/39"))
    studies = {
        "time": [(elements[-1], 8, steps, scheme) for scheme, steps in product(("backward-euler", "sdirk2"), counts)],
        "space": [(element, n, 40, "sdirk2") for n, element in product(sizes, elements)],
    }
    if "H8" in elements:
        report.note(
            "Every element is checked on every mesh, against the error that its order allows there. The closing table "
            "asks also for 1 % of the cooling (0.1 % with a quadratic T). At the centre H8 errs ten times as much as "
            "HC8/27, and needs one more mesh for that."
        )
        studies["space"].append(("H8", 2 * sizes[-1], 40, "sdirk2"))
    for name, cases in studies.items():
        rows: list[dict[str, Any]] = []
        for element, n, steps, scheme in report.progress(cases, name):
            with report.expecting("at t = "):
                history = march(element, n, steps, scheme)
            found = {corner: float(history.temperature(corner)[-1]) for corner in CORNERS}
            errors = {f"error at {c} [K]": abs(found[c] - converged[c]) for c in CORNERS}
            rows.append({"element": element, "cells across": n, "scheme": scheme, "steps": steps} | found | errors)
        report.table(name, f"Refinement in {name}: the temperatures at the corners of one quarter at t = 3 s.", rows, 5)
        label, x = ("scheme", "steps") if name == "time" else ("element", "cells across")
        figure = chart(rows, label, [(x, error, {}) for error in errors])
        report.figure(name, f"Errors under refinement in {name}.", figure, paper="Fig. 15" if name == "time" else "")
        if name == "time":
            in_five = {row["scheme"]: max(row[error] for error in errors) for row in rows if row["steps"] == 5}
    for row in rows:
        element = row["element"]
        n = row["cells across"]
        largest = max(row[f"error at {corner} [K]"] for corner in CORNERS)
        report.check(
            f"{element}, {n} cells across: the largest error", largest, 0, within=allowed_error(element, n, 40)
        )
    for row, corner in product({row["element"]: row for row in rows}.values(), CORNERS):
        allowed = methods.tolerance(row["element"]) * (INITIAL - converged[corner])
        name = f"{row['element']}: T{corner}"
        report.compare(name, row[corner], converged[corner], paper=TARGETS[corner], within=allowed)
    columns = [f"error at {corner} [K]" for corner in CORNERS]
    report.headline(
        "The errors at t = 3 s, at the corners of one quarter.", rows, ["element"], ["cells across", *columns], 2
    )
    worst = max(row[column] for row in {row["element"]: row for row in rows}.values() for column in columns)
    report.claim(
        "7.4",
        "The quenched orthotropic bar converges to its target.",
        report.passed,
        f"Every element is within {worst:.2g} K of the series, "
        "with the data of the paper's source in place of its own.",
    )
    claim_few_steps(report, "7.4", in_five, INITIAL - min(converged.values()))
    report.erratum("The published targets were read off charts, and are up to 3.4 K from the series solution.")
    report.note("The first steps of a quench overshoot on the coarser meshes; that has died away by t = 3 s.")
    report.figure("history", "The corners in time, on the finest mesh.", history.plot(), paper="Fig. 16")


if __name__ == "__main__":
    raise SystemExit(run("orthotropic_bar", main))
