"""§7.3: a hollow steel shaft under a thermal barrier coating that is up to 100,000 times thinner than its radius."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mixedfem as mf
from mixedfem.mesh.generate import curved
from mixedfem.numerics.tensors import Array
from studies.support import methods
from studies.support.report import Report, chart, run

BORE = 0.005
RADIUS = 0.1
HEIGHT = 0.1
INSIDE = 500
OUTSIDE = 1000
STEEL = 25
CERAMIC = 1
CELLS = {1e-2: 120, 1e-3: 160, 1e-4: 192, 1e-5: 248, 1e-6: 384}
"""The paper's number of cells for each thickness of the coating."""
ELEMENTS = ("HC8/9", "HC20/21", "HC8/27", "H8")


def exact(thickness: float) -> tuple[float, float]:
    """Return the temperature drop across the ceramic, and the flux into the outer surface."""
    ceramic = -np.log1p(-thickness / (2 * RADIUS)) / CERAMIC
    total = ceramic + np.log((RADIUS - thickness / 2) / BORE) / STEEL
    return float((OUTSIDE - INSIDE) * ceramic / total), float((OUTSIDE - INSIDE) / (total * RADIUS))


def radii(thickness: float, layers: int) -> Array:
    """Return the radii of three layers each of bond and ceramic, and of steel layers that are graded to both sides."""
    coating = np.linspace(RADIUS - thickness, RADIUS, 7)
    r = coating[0] - np.append(np.geomspace(coating[0] - BORE, thickness / 100, 4000), 0)
    wanted = 2 * np.log(r) - np.log(coating[0] - r + thickness) / 2
    return np.append(np.interp(np.linspace(wanted[0], wanted[-1], layers - 5), wanted, r)[:-1], coating)


def allowed_error(thickness: float, around: int) -> float:
    """Return the tolerance on the drop on the refined mesh, as a fraction of it.

    A linear T has an error of (Δr / r)² / 12 in the resistance of a layer, and the unstable HC20/21 is of no higher
    order. A parabola has an error of θ⁴ / 512 in the radius of an arc of angle θ. The tolerance is twice their sum.
    """
    levels = radii(thickness, CELLS[thickness] // 4)
    relative_widths = np.diff(np.log(levels))
    layers = np.average(relative_widths**2 / 12, weights=relative_widths)
    return float(2 * (layers + (np.pi / 2 / around) ** 4 / 512))


def problem(thickness: float, geometry: str = "curved", around: int = 8) -> mf.Problem:
    """Return the problem on the paper's cells, "curved" or "straight", or "refined" with twice the curved layers."""
    levels = radii(thickness, CELLS[thickness] // (4 if geometry == "refined" else 8))
    mesh = curved.serendipity(curved.ring_quarter(levels, around, [0, HEIGHT]))
    # A cell's vertices lie on true circles, but its centre can be many thicknesses off.
    inner_radius = np.hypot(*mesh.points[mesh.blocks[0].vertices, :2].T).min(axis=0)
    ceramic = np.flatnonzero(inner_radius > RADIUS - 0.55 * thickness)
    mesh = mf.Mesh(mesh.points, mesh.cells, regions={"ceramic": ceramic}, boundaries=mesh.boundaries)
    return mf.Problem(
        mesh.linear() if geometry == "straight" else mesh,
        {"all": mf.Material(STEEL), "ceramic": mf.Material(CERAMIC)},
        {"inner": mf.Temperature(INSIDE), "outer": mf.Temperature(OUTSIDE)},
        temperature_unit="C",
    )


def measure(element: str, geometry: str, thickness: float, around: int) -> dict[str, Any]:
    solution = methods.solve(problem(thickness, geometry, around), element, "continuous")
    diagonal = np.array([0.5**0.5, 0.5**0.5, 0])
    middle = np.array([0, 0, HEIGHT / 2])
    between = float(solution.temperature((RADIUS - thickness / 2) * diagonal + middle))
    flux = float(-solution.flux(RADIUS * diagonal + middle) @ diagonal)
    drop, true_flux = exact(thickness)
    return {
        "geometry": geometry,
        "element": element,
        "t": thickness,
        "log(r0/t)": round(float(np.log10(RADIUS / thickness))),
        "T1": between,
        "T1/T0": between / OUTSIDE,
        "q": flux,
        "q/exact": flux / true_flux,
        "drop error [%]": 100 * abs((OUTSIDE - between) / drop - 1),
        "q error [%]": 100 * abs(flux / true_flux - 1),
    }


def draw_ratios(rows: list[dict[str, Any]], geometry: str) -> Figure:
    """Draw the temperature and the flux against the thinness of the coating, beside the closed form."""
    closed_form = [
        {"element": "closed form", "log(r0/t)": np.log10(RADIUS / t), "T1/T0": 1 - exact(t)[0] / OUTSIDE, "q/exact": 1}
        for t in CELLS
    ]
    shown = closed_form + [row for row in rows if row["geometry"] == geometry]
    figure = chart(shown, "element", [("log(r0/t)", y, {}) for y in ("T1/T0", "q/exact")], log="")
    for axes, title in zip(figure.axes, ("temperature under the ceramic", "flux at the surface"), strict=True):
        axes.set_title(title)
    return figure


def main(report: Report) -> None:
    """The coated shaft (§7.3, Fig. 14) at all five thicknesses, against the closed form."""
    report.erratum("The paper does not say how the coating is divided: we assume equal halves, inside r = 0.1.")
    geometries = report.choose(quick=("refined",), default=("straight", "curved", "refined"))
    around = report.choose(quick=4, default=8)
    cases = product(geometries, report.choose(quick=ELEMENTS[:2], default=ELEMENTS), CELLS)
    rows = [measure(element, geometry, t, around) for geometry, element, t in report.progress(cases, "thicknesses")]
    caption = (
        "T1 is between bond and ceramic, and q is at r = 0.1, on the paper's 120 to 384 cells, or refined to twice "
        "the layers. T1/T0 tends to 1 whatever a solver does, so the drop T0 − T1 is the real test."
    )
    report.table("thicknesses", caption, rows, 8)
    report.figure(
        "ratios", f"T1 and q on the {geometries[-1]} mesh.", draw_ratios(rows, geometries[-1]), paper="Fig. 14"
    )
    panels = [("t", y, {"geometry": g}) for y, g in product(("drop error [%]", "q error [%]"), geometries)]
    report.figure("errors", "Errors against the thickness of the coating.", chart(rows, "element", panels))
    refined = [row for row in rows if row["geometry"] == "refined"]
    ours = [row for row in refined if row["element"] in ("HC8/9", "HC20/21")]
    report.headline(
        "On twice the paper's layers. The drop is that of T across the ceramic.",
        ours,
        ["element", "t"],
        ["T1", "q", "drop error [%]", "q error [%]"],
        6,
    )
    worst = max(row["drop error [%]"] for row in ours)
    report.claim(
        "7.3",
        "The elements stay accurate in coatings down to a micron.",
        worst < 1,
        f"From 10 mm to 1 µm the drop across the ceramic is within {worst:.2g} %, on twice the paper's layers.",
    )
    if on_papers_cells := [row for row in rows if row["geometry"] == "curved"]:
        largest = {e: max(row["q error [%]"] for row in on_papers_cells if row["element"] == e) for e in ELEMENTS}
        errors = ", ".join(f"{error:.3g} % for {element}" for element, error in largest.items())
        report.note(f"On the paper's numbers of cells, the largest error of the flux is {errors}.")
    for row in refined:
        name = f"{row['element']}, t = {row['t']:g}"
        drop, flux = exact(row["t"])
        allowed = allowed_error(row["t"], around) * drop
        report.compare(f"{name}: T1", row["T1"], OUTSIDE - drop, within=allowed)
        if row["element"] == "HC20/21":
            report.compare(f"{name}: drop", OUTSIDE - row["T1"], drop, within=allowed)
            report.compare(f"{name}: flux", row["q"], flux, rel=5e-3)
    report.note(
        "HC20/21 carries the right heat, but its flux has a ripple within each cell, which starts at the bore and does "
        "not die away. So its error at r = 0.1 falls with the cells at the bore, not with those at the coating."
    )


if __name__ == "__main__":
    raise SystemExit(run("coated_shaft", main))
