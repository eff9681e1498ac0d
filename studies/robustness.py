"""The search for pairs that are stable under every conductivity, and whether that matters in a layered material."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import infsup
import mixedfem as mf
from studies.support.report import Report, chart, run
from studies.support.scenarios import block

PAIRS = {
    "H8": ("HC8/27", "HC8/15B"),
    "W6": ("WC6/18", "WC6/10B"),
    "T4": ("TC4/10", "TC4/5B"),
    "H20": ("HC20/39", "HC20/37B"),
    "W15": ("WC15/30",),
    "T10": ("TC10/20", "TC10/14B"),
}
"""For each temperature, the default pair and the robust one that is built in."""
RATIO = 1e4
NORMAL = np.array([1, -1, 0]) / np.sqrt(2)
SKEW_NORMAL = np.array([1, 2, 2]) / 3
LAYERS = {
    name: RATIO * np.eye(3) - (RATIO - 1) * np.outer(normal, normal)
    for name, normal in (("normal (1, -1, 0)", NORMAL), ("normal (1, 2, 2)", SKEW_NORMAL))
}
"""The conductivities of layered materials, which conduct far better along their layers than across them."""
ACROSS_THE_LAYERS = mf.Manufactured(f"sin(x + 2*y + 2*z) + sin(x + 2*z) / {RATIO}", LAYERS["normal (1, 2, 2)"])
"""A temperature whose flux is of the same size along the layers and across them, as it is in a real laminate."""


def the_search(report: Report, bases: tuple[str, ...]) -> None:
    rows = []
    for base in report.progress(bases, "searching"):
        known = len(mf.element(PAIRS[base][-1]).flux)
        room = report.choose(quick=known, default=known, full=known + 4)
        found = infsup.search(base, conductivity="worst", max_functions=room)
        for pair in dict.fromkeys([found[0], next(pair for pair in found if pair.gamma >= 0.5)]):
            row = {"T": base, "added": " + ".join(pair.added), "γ": pair.gamma}
            rows.append(row | {"functions": pair.functions, "unknowns": pair.unknowns, "condensed": pair.condensed})
        for name in PAIRS[base][1:]:
            report.check(f"{name}: functions", pair.functions, len(mf.element(name).flux))
    report.table("found", "The robust pair with the fewest functions, and that with a γ of at least 0.5.", rows, 3)


def on_meshes(report: Report, names: list[str]) -> list[dict[str, Any]]:
    rows = []
    for name in report.progress(names, "γ"):
        element = mf.element(name)
        worst = infsup.limit(element, conductivity="worst")
        n = report.choose(quick=4, default=8 if len(element.temperature) < 10 else 4)
        row: dict[str, Any] = {"element": name, "γ, worst": worst.gamma, "N": n}
        for distortion in "plain", "moderately distorted":
            scenarios = [replace(block(distortion), conductivity=k) for k in LAYERS.values()]
            row[f"γ, {distortion}"] = min(scenario.gammas(element, [n], element.shape)[0] for scenario in scenarios)
        rows.append(row)
        report.check_word(f"{name} is robust", str(worst.stable), str(name.endswith("B")))
        if worst.stable:
            shortfall = max(0, 1 - row["γ, moderately distorted"] / worst.gamma)
            report.check(f"{name}: the fraction of its γ that distortion takes", shortfall, 0, within=0.5)
    caption = f"The limit under the worst conductivity, and the least γ of a block in two laminates of {RATIO:g} : 1."
    report.table("gamma", caption, rows, 3)
    return rows


def in_a_laminate(report: Report, names: list[str]) -> None:
    exact = ACROSS_THE_LAYERS
    rows = []
    for name in report.progress(names, "solving"):
        element = mf.element(name)
        solve = partial(mf.solve, element=element, solver="direct")
        for n in report.choose(quick=(2, 4), default=(2, 4, 8) if len(element.temperature) < 10 else (2, 3, 4)):
            solution = solve(exact.problem(mf.box((n, n, n), shape=element.shape)))
            errors = {
                "T error": solution.temperature_error(exact.temperature, relative=True),
                "q error": solution.flux_error(exact.flux, relative=True, norm="energy"),
            }
            rows.append({"element": name, "N": n, "h": 1 / n} | errors)
    report.table("laminate", "Relative errors in a skew laminate: T in the L2 norm, and q in the energy norm.", rows, 3)
    panels = [("h", f"{field} error", {}) for field in "Tq"]  # type: ignore[var-annotated]
    report.figure(
        "laminate", "The errors in a skew laminate. The robust pairs end in B.", chart(rows, "element", panels)
    )


def main(report: Report) -> None:
    """Pairs that are stable under every conductivity, and their errors in a layered material."""
    bases = report.choose(quick=("T4",), default=tuple(PAIRS))
    the_search(report, bases)
    names = [name for base in bases for name in PAIRS[base]]
    rows = on_meshes(report, names)
    report.headline("The least γ over all conductivities.", rows, ["element"], ["γ, worst"], 3)
    in_a_laminate(report, names)


if __name__ == "__main__":
    raise SystemExit(run("robustness", main))
