"""What a good flux costs: mixed elements against primal ones with their flux raw, or recovered in each way."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import mixedfem as mf
import primal
from primal.recovery import FLUXES
from studies.support.manufactured import GENERIC
from studies.support.report import Report, chart, run, series
from studies.support.scenarios import block

METHODS: dict[str, Callable[[mf.Problem], mf.Solution]] = {
    **{f"{e} {flux}": partial(primal.solve, element=e, flux=flux) for e, flux in product(("H8", "H20"), FLUXES)},
    **{e: partial(mf.solve, element=e) for e in ("HC8/9", "HC8/27", "HC20/21", "HC20/27", "HC20/39")},
}
MESHES = {"regular": block(), "distorted": block("moderately distorted")}
RATES = {"H8 raw": 1.0, "HC8/9": 1.6, "HC8/27": 1.6, "H20 raw": 2.0, "HC20/21": 2.0, "HC20/27": 2.0}
RATES |= {"H8 balanced": 1.9, "H20 balanced": 2.8}
"""Between N = 8 and 12 on the regular mesh: recorded figures (see "References" in docs/studies.md)."""


def measure(kind: str, method: str, n: int) -> dict[str, Any]:
    """The better of two runs, since the first may load code or tabulate an element."""
    runs = [GENERIC.errors(METHODS[method], MESHES[kind].mesh(n, "hexahedron")) for _ in range(2 if n < 12 else 1)]
    return {"mesh": kind, "method": method, "N": n} | min(runs, key=lambda row: row["seconds"])


def cost_of(error: float, rows: list[dict[str, Any]], kind: str, cost: str) -> dict[str, float]:
    """Read off each method's curve; a method that does not reach the error is left out."""
    curves = series(rows, "method", "L2 q error", cost, mesh=kind)
    found = {m: np.interp(np.log(error), np.log(x[::-1]), np.log(y[::-1]), left=np.nan) for m, (x, y) in curves.items()}
    return {method: float(np.exp(value)) for method, value in found.items() if np.isfinite(value)}


def main(report: Report) -> None:
    """The error of the flux against unknowns and against seconds, and which element to use."""
    linear, quadratic = report.choose(
        quick=((4, 8, 12), (2, 4)),
        default=((4, 8, 12, 24, 32), (2, 4, 8, 12)),
        full=((4, 8, 12, 24, 48), (4, 8, 12, 24)),
    )
    kinds = report.choose(quick=("regular",), default=tuple(MESHES))
    cases = [(kind, m, n) for kind, m in product(kinds, METHODS) for n in (quadratic if "20" in m else linear)]
    rows = [measure(*case) for case in report.progress(cases, "solving")]
    caption = f"T = {GENERIC.temperature} on N³ cells. Seconds are from the problem to T and q, on this machine."
    report.table("errors", caption, rows, 3)
    panels = [(cost, "L2 q error", {"mesh": kind}) for kind, cost in product(kinds, ("unknowns", "seconds"))]
    report.figure("errors", "The error of the flux against its cost.", chart(rows, "method", panels))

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
    raw, projected = (
        error["regular", f"H8 {flux}", 12] / error["regular", "HC8/27", 12] for flux in ("raw", "projected")
    )
    report.note(
        f"Which element should I use? On the same 12³ cells the flux error of raw H8 is {raw:.2g} times that of "
        f"HC8/27, but that of projected H8 is {projected:.2g} times. So for a smooth problem use a primal element: "
        f"here {verdicts[0]['method']} is the quickest way to an accurate flux. Use HC8/27, or HC20/39 for a "
        "quadratic temperature, when the flux must be a continuous unknown that carries the heat balance, or when q·n "
        "must be enforced on a wall. The other HC elements are unstable, and are for reproducing the paper."
    )


if __name__ == "__main__":
    raise SystemExit(run("flux_accuracy", main))
