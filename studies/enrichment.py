"""The search for stable pairs; and the cheapest that it finds, on distorted meshes and against their cost."""

from functools import partial
from typing import Any

import infsup
import mixedfem as mf
from infsup.enrichment import Enrichment
from studies.support import manufactured, verdicts
from studies.support.manufactured import GENERIC
from studies.support.report import Report, chart, run
from studies.support.scenarios import block

USUAL = {"H8": "HC8/27", "H20": "HC20/39", "T4": "TC4/10", "T10": "TC10/20"}
FEWEST = {"H8": 15, "H20": 27, "T4": 5, "T10": 14}
"""The numbers of functions at which interior bubbles are known to be enough."""


def front(found: list[Enrichment]) -> list[Enrichment]:
    """Return, by each of the three costs, the cheapest pair whose γ is at least a half."""
    sound = [pair for pair in found if pair.gamma >= 0.5]
    costs = ("functions", "unknowns", "condensed")
    cheapest = [min(sound, key=lambda pair: (getattr(pair, cost), pair.functions, -pair.gamma)) for cost in costs]
    return list(dict.fromkeys(cheapest))


def confirmed(report: Report, base: str, element: mf.Element) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return a row for the pair, and its γ on each distorted mesh."""
    limit = infsup.limit(element)
    sizes = report.choose(quick=(2, 3, 4), default=(2, 4, 6))
    gammas = block("moderately distorted").gammas(element, sizes, element.shape)
    case = {"T": base, "element": element.name}
    row = case | {
        "γ, endless": limit.gamma,
        "γ, flat cells": infsup.limit(element, lattice=(1, 1, 0.01)).gamma,
        "γ, distorted": gammas[-1],
        "verdict": verdicts.judged(limit, sizes, gammas)["verdict"],
    }
    n = report.choose(quick=2, default=8 if base in ("H8", "T4") else 6)
    for solver in "iterative", "direct":
        solve = partial(mf.solve, element=element, solver=solver)
        errors = manufactured.on_boxes(GENERIC, solve, (n // 2, n), element.shape)[-1]
        row |= {"N": n, "L2 T error": errors["L2 T error"], "L2 q error": errors["L2 q error"]}
        row[f"{solver} [s]"] = errors["seconds"]
    return row, [case | {"h = 1/N": 1 / size, "γ": gamma} for size, gamma in zip(sizes, gammas, strict=True)]


def main(report: Report) -> None:
    """Stable enrichments of the flux, for linear and quadratic hexahedra and tetrahedra."""
    bases = report.choose(quick=("H8", "T4"), default=tuple(USUAL))
    found = {
        base: infsup.search(base, max_functions=report.choose(quick=FEWEST[base], default=None))
        for base in report.progress(bases, "searching")
    }
    rows = [
        {"T": base, "added": " + ".join(pair.added), "γ": pair.gamma}
        | {"functions": pair.functions, "unknowns": pair.unknowns, "condensed": pair.condensed}
        for base, pairs in found.items()
        for pair in pairs
    ]
    caption = "Stable pairs: the functions of each flux component, and the unknowns a cell before and after condensing."
    report.table("found", caption, rows, 4)
    figure = chart(rows, "T", [(cost, "γ", {}) for cost in ("functions", "unknowns", "condensed")], log="")
    for axes in figure.axes:
        axes.set_ylim(0, 1)
        for line in axes.lines:
            line.set_linestyle("none")
    report.figure("found", "γ against the three costs.", figure)
    for base, pairs in found.items():
        report.check(f"{base}: functions beyond {FEWEST[base]}", max(0, pairs[0].functions - FEWEST[base]), 0)

    cases = [(base, pair.element) for base in bases for pair in front(found[base])]
    cases += [(base, mf.element(USUAL[base])) for base in bases]
    results = [
        confirmed(report, *case)
        for case in report.progress(sorted(cases, key=lambda of_pair: of_pair[0]), "confirming")
    ]
    table = [row for row, _ in results]
    report.table(
        "front", "The cheapest with γ ≥ 0.5, beside the default pairs. Errors and times are on N³ cubes.", table, 3
    )
    points = [point for _, of_pair in results for point in of_pair]
    report.headline(
        "The cheapest pairs with γ ≥ 0.5, beside the default ones.", table, ["element"], ["γ, endless", "verdict"], 3
    )
    limits = {row["element"]: row["γ, endless"] for row in table}
    report.figure("front", verdicts.CAPTION, verdicts.gamma_chart(points, "element", [{"T": b} for b in bases], limits))
    for row in table:
        report.check_word(f"{row['element']}, on distorted cells", row["verdict"], "stable")


if __name__ == "__main__":
    raise SystemExit(run("enrichment", main))
