"""Grisham's order-of-accuracy test, on every cell shape and a hybrid mesh, primal and mixed."""

from functools import partial
from typing import Any

from studies.support import manufactured, methods
from studies.support.manufactured import SINES
from studies.support.report import Report, chart, run

ELEMENTS = {
    "hexahedron": ("H8", "H20", "H27", "HC8/27", "HC20/39"),
    "wedge": ("W6", "W15", "WC6/18"),
    "tetrahedron": ("T4", "T10", "TC4/10", "TC10/20"),
    "pyramid": ("P5", "P13", "PC5/14"),
    "hybrid": ("H8+W6+P5+T4", "H20+W15+P13+T10", "HC8/27+WC6/18+PC5/14+TC4/10"),
}
GRISHAM = {"H8": 2.00, "W6": 1.92, "T4": 2.15}


def label(element: str) -> str:
    kind = "primal" if methods.is_primal(element) else "mixed"
    order = "quadratic" if methods.is_quadratic(element) else "linear"
    return f"{kind}, {order}, 27 nodes" if element == "H27" else f"{kind}, {order}"


def main(report: Report) -> None:
    """L2 errors for T = sin πx sin πy sin πz on the unit cube, and their orders."""
    report.erratum("Grisham's equation (23) has −3π for −3π².")
    linear, quadratic = report.choose(
        quick=((8, 10), (4, 6)), default=((4, 8, 12, 16), (2, 4, 6, 8)), full=((4, 8, 16, 32), (2, 4, 8, 16))
    )
    cases = [(shape, element) for shape, elements in ELEMENTS.items() for element in elements]
    cases = [case for case in cases if not report.quick or methods.is_primal(case[1]) or case[0] == "hybrid"]
    rows: list[dict[str, Any]] = []
    for shape, element in report.progress(cases, "refining"):
        order = 3 if methods.is_quadratic(element) else 2
        runs = manufactured.on_boxes(
            SINES, partial(methods.solve, element=element), quadratic if order == 3 else linear, shape
        )
        rows += [{"cells": shape, "method": label(element), "element": element} | r for r in runs]
        if methods.is_primal(element):
            report.compare(f"{element}: order of T", runs[-1]["T rate"], order, paper=GRISHAM.get(element), within=0.15)
        else:  # some come down to their order slowly, from above
            report.check(f"{element}: shortfall in the order of T", max(0, order - runs[-1]["T rate"]), 0, within=0.15)
    report.table("errors", "N³ cubes, cut into cells of each shape. A rate is since the mesh before.", rows, 3)
    report.headline("The orders between the two finest meshes.", rows, ["cells", "element"], ["T rate", "q rate"], 3)
    for field in "Tq":
        panels = [("h", f"L2 {field} error", {"cells": shape}) for shape in ELEMENTS]
        report.figure(
            field, f"The error in {field} against the size of the cells.", chart(rows, "method", panels, rates=True)
        )


if __name__ == "__main__":
    raise SystemExit(run("convergence", main))
