"""§6: the numerical inf-sup test on blocks, thin plates and a thin shell."""

import re
from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

import infsup
from infsup.limits import Limit
from mixedfem.io.plots import figures, views
from studies.support import manufactured, methods
from studies.support.manufactured import GENERIC
from studies.support.report import Report, run
from studies.support.scenarios import DISTORTIONS, Scenario, block, half_cylinder, plate
from studies.support.verdicts import CAPTION, gamma_chart, judged, limit_row

PAPERS = ("HC8/9", "HC8/15", "HC8/27", "HC20/21", "HC20/27")
OTHERS = {"HC8/8": "unstable", "HC8/20": "stable", "HC20/20": "unstable", "HC20/39": "stable"}
"""HC8/8 and HC20/20 have less flux than pairs that fail the paper's test. On cubes, γ of the other two tends to √(5/6)
and √(7/10), as tests/kronecker.py shows."""
OTHER_SHAPES = {
    "TC4/10": "tetrahedron",
    "TC10/20": "tetrahedron",
    "WC6/18": "wedge",
    "PC5/14": "pyramid",
    "HC8/27+WC6/18+PC5/14+TC4/10": "hybrid",
}

# From tests/kronecker.py, which uses NumPy alone: the plain block at N = 4, and the plain plate at N = 10.
KNOWN = {
    ("block, plain", 4): {"HC8/9": 0.598863, "HC8/15": 0.660674, "HC8/27": 0.920055, "HC20/21": 0.461410},
    ("plate, plain", 10): {"HC8/9": 0.313205, "HC8/15": 0.841188, "HC8/27": 0.914001},
}
KNOWN_ENFORCED = {"HC8/9": 0.0045, "HC8/27": 0.9129, "HC20/21": 0.0020}
KNOWN_SKEW = {"HC8/27": 0.245, "TC4/10": 0.210, "HC8/15B": 0.639, "TC4/5B": 0.768}
"""Recorded figures (see "References" in docs/studies.md)."""


LIMITS = {"HC8/8": 0, "HC8/9": 0, "HC8/15": 0, "HC8/20": (5 / 6) ** 0.5, "HC8/27": (5 / 6) ** 0.5}
LIMITS |= {"HC20/20": 0, "HC20/21": 0, "HC20/27": 0, "HC20/39": 0.7**0.5}


@cache
def limit_of(element: str) -> Limit | None:
    """Return the limit of γ for an element, or None for a hybrid box, which is not periodic."""
    return None if "+" in element else infsup.limit(element)


def infinite_meshes(report: Report) -> None:
    elements = [*LIMITS, *OTHER_SHAPES]
    rows = [limit_row(element, limit) for element in elements if (limit := limit_of(element))]
    report.table("limits", "γ on an infinite periodic mesh of cubes, cut into each shape.", rows)
    report.headline("γ on an infinite periodic mesh. A pair is stable if it is not zero.", rows, ["element"])
    gamma = {row["element"]: row["γ"] for row in rows}
    next_best = max(gamma[element] for element in PAPERS if element != "HC8/27")
    report.claim(
        "6",
        "HC8/27 passes the inf-sup test.",
        gamma["HC8/27"] > 0.5,
        f"γ = {gamma['HC8/27']:.4f} on an infinite periodic mesh with an isotropic conductivity. "
        f"The largest γ of the paper's other four is {next_best:.2f}.",
    )
    for row in rows[: len(LIMITS)]:
        report.check(f"{row['element']}: the limit of γ", row["γ"], LIMITS[row["element"]], within=1e-5)
    report.figure("waves", "The waves of HC8/9. It does not feel a chequerboard at all.", infsup.limit("HC8/9").plot())


def papers_verdict(scenario: Scenario, element: str) -> str | None:
    passes = ("HC8/27",) if scenario.name.startswith("block") else ("HC8/15", "HC8/27")
    if element not in PAPERS:
        return None
    return "stable" if element in passes else "unstable"


def judge(
    report: Report, name: str, cases: Sequence[tuple[Scenario, Sequence[int], str]], in_the_paper: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """Tabulate and plot γ for each (scenario, sizes, element), and return the verdicts.

    `in_the_paper` has the paper's figure for each scenario.
    """
    points: list[dict[str, Any]] = []
    verdicts: list[dict[str, Any]] = []
    for scenario, sizes, element in report.progress(cases, name):
        gammas = scenario.gammas(element, sizes, OTHER_SHAPES.get(element, "hexahedron"))
        case = {"case": scenario.name, "element": element}
        points += [case | {"N": n, "h = 1/N": 1 / n, "γ": gamma} for n, gamma in zip(sizes, gammas, strict=True)]
        finest = {"finest N": sizes[-1], "γ": gammas[-1]}
        verdicts.append(case | finest | judged(limit_of(element), sizes, gammas))
    report.table(f"{name}_gamma", "γ on every mesh.", points, printed=False)
    panels = [{"case": case} for case in dict.fromkeys(row["case"] for row in points)]
    limits = {row["element"]: row["limit"] for row in verdicts}
    report.figure(name, CAPTION, gamma_chart(points, "element", panels, limits))
    for label, panel in zip(in_the_paper, panels, strict=False):
        chart = gamma_chart(points, "element", [panel], limits)
        report.figure(re.sub(r"\W+", "_", panel["case"]), f"γ against cell size: {panel['case']}.", chart, paper=label)
    for element in dict.fromkeys(row["element"] for row in verdicts if row["agree"] == "no"):
        where = "; ".join(row["case"] for row in verdicts if row["element"] == element and row["agree"] == "no")
        report.note(f"{element} has γ = {limits[element]:.3g} in the limit, but the trend disagrees on: {where}.")
    for row in points:
        if known := KNOWN.get((row["case"], row["N"]), {}).get(row["element"]):
            report.check(f"{row['element']}, {row['case']}: γ at N = {row['N']}", row["γ"], known, within=1e-5)
    return verdicts


def papers_cases(report: Report) -> None:
    blocks = report.choose(quick=(1, 2, 3, 4), default=(1, 2, 3, 4, 6), full=(1, 2, 3, 4, 6, 8))
    sequences = [(block(distortion), blocks) for distortion in list(DISTORTIONS)[:2]]
    sequences += [(plate(distortion), (2, 4, 6, 8, 10)) for distortion in DISTORTIONS]
    sequences.append((half_cylinder(), (2, 4, 6, 8)))
    elements = report.choose(quick=PAPERS[:4], default=(*PAPERS, *OTHERS))
    cases = [(scenario, sizes, element) for (scenario, sizes), element in product(sequences, elements)]
    rows = judge(report, "hexahedra", cases, ("Fig. 2", "Fig. 3", "Fig. 4", "Figs. 5 and 6", "Fig. 7", "Fig. 8"))
    for row, (scenario, _, element) in zip(rows, cases, strict=True):
        row["paper"] = papers_verdict(scenario, element)
        report.check_word(f"{element}, {scenario.name}", row["verdict"], row["paper"] or OTHERS[element])
    judged_too = [row for row in rows if row["paper"]]
    same = sum(row["verdict"] == row["paper"] for row in judged_too)
    report.claim(
        "6",
        "On thin plates and shells HC8/15 passes too, and distortion changes no verdict.",
        same == len(judged_too),
        f"Our verdict is the paper's for {same} of {len(judged_too)} pairs of an element and a sequence of meshes.",
    )
    report.table(
        "verdicts", "Our verdict beside the paper's. The rate is p in γ ∝ hᵖ, on the three finest meshes.", rows, 4
    )


def thin_plates(report: Report) -> None:
    n = report.choose(quick=4, default=10)
    elements = report.choose(quick=PAPERS[:3], default=(*PAPERS, "HC20/39"))
    rows: list[dict[str, Any]] = [
        {"element": e} | {f"t = {t:g}": plate(thickness=t).gammas(e, [n])[0] for t in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)}
        for e in report.progress(elements, "thin plates")
    ]
    report.table("thickness", f"γ on the plain plate at N = {n} does not depend on its thickness t.", rows, 4)
    for row in rows:
        report.check(f"{row['element']}: γ at t = 1e-6", row["t = 1e-06"], row["t = 0.01"], within=1e-3)

    with report.expecting("flux is enforced"):
        enforced = {e: plate(enforced=True).gammas(e, [6])[0] for e in report.choose(quick=PAPERS[:3], default=PAPERS)}
    rows = [{"element": e, "natural": plate().gammas(e, [6])[0], "enforced": gamma} for e, gamma in enforced.items()]
    report.table(
        "enforced", "γ on the plain plate at N = 6, with q·n = 0 left natural or enforced on five faces.", rows, 4
    )
    for element in enforced.keys() & KNOWN_ENFORCED:
        report.check(f"{element}: γ with enforced flux", enforced[element], KNOWN_ENFORCED[element], within=5e-5)


def skew_conductivity(report: Report) -> None:
    """Tabulate the limit of γ where k is stronger along (1, 1, 0), which is the same as cells shorter along it."""
    along = np.outer((1, 1, 0), (1, 1, 0)) / 2
    ratios = report.choose(quick=(1, 1e4), default=(1, 1e2, 1e4, 1e6))
    elements = report.choose(quick=("HC8/27",), default=("HC8/27", "TC4/10", "HC8/15B", "TC4/5B"))
    rows: list[dict[str, Any]] = [
        {"element": element}
        | {f"ratio {r:g}": infsup.limit(element, lattice=np.eye(3) + (r**-0.5 - 1) * along).gamma for r in ratios}
        for element in report.progress(elements, "skew conductivity")
    ]
    report.table("skew", "γ on an infinite periodic mesh, with k stronger along (1, 1, 0) by a ratio.", rows, 3)
    for row in rows:
        report.check(
            f"{row['element']}: γ at a ratio of 1e4", row["ratio 10000"], KNOWN_SKEW[row["element"]], within=2e-3
        )


def beyond_the_paper(report: Report) -> None:
    if report.quick:
        sequences = [(block(), (2, 3, 4))]
        elements = ["TC4/10", "WC6/18"]
    else:
        sequences = [
            (scenario, (4, 6, 8)) for scenario in (block(), block("moderately distorted"), plate(), half_cylinder())
        ]
        elements = list(OTHER_SHAPES)
    cases = [
        (scenario, (2, 4, 6) if element == "TC10/20" else sizes, element)
        for (scenario, sizes), element in product(sequences, elements)
        if scenario.name != "half cylinder"
        or OTHER_SHAPES[element] in ("tetrahedron", "wedge")  # pyramids would tangle
    ]
    rows = judge(report, "other_shapes", cases)
    report.table("other_shapes", "Pairs on other cell shapes, which the paper does not have.", rows, 4)
    for row in rows:
        report.check_word(f"{row['element']}, {row['case']}", row["verdict"], "stable")
    if not report.quick:
        rows = [
            {"element": e}
            | manufactured.on_boxes(GENERIC, partial(methods.solve, element=e), (8, 12), "hexahedron")[-1]
            for e in report.progress(("H20", "HC20/27", "HC20/39"), "rates")
        ]
        report.table("quadratic_rates", "Stability gives HC20/39 the third order in T that HC20/27 loses.", rows, 3)
        report.check("HC20/39: order of the temperature", rows[-1]["T rate"], 3, within=0.15)


def main(report: Report) -> None:
    """The inf-sup tests of the paper (§6, Figs. 2 to 8), and the same for elements and shapes that it does not have."""
    report.erratum(
        "The paper's distorted meshes are lost. In ours the inner vertices move back and forth like a chequerboard, "
        "by 15 % (moderate) or 35 % (high) of a cell along x, and by 0.4 of that along the other axes."
    )
    infinite_meshes(report)
    papers_cases(report)
    thin_plates(report)
    skew_conductivity(report)
    beyond_the_paper(report)

    figure = figures.new_figure(11, 4.2)
    for i, element in enumerate(("HC8/9", "HC8/27")):
        (mode,) = infsup.worst_modes(block().system(element, report.choose(quick=4, default=6)))
        axis, level = mode.cut()
        axes = figure.add_subplot(1, 2, i + 1, title=f"{element}: γ = {mode.gamma:.3f}, on {axis} = {level:.3g}")
        views.on_a_plane(axes, mode.fields, None, (axis, level))
    report.figure(
        "worst_modes", "The worst modes, cut where they peak. The flux of HC8/9 hardly feels a chequerboard.", figure
    )


if __name__ == "__main__":
    raise SystemExit(run("stability", main))
