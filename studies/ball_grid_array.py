"""A chip package of nine materials on a board, after Grisham's, with a heated die and convection."""

from itertools import product
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.mesh.generate import curved
from studies.support import methods
from studies.support.report import Report, chart, run

MM = 1e-3
POWER = 1.5
H = 40
AMBIENT = 25
DIE = 3.375
PACKAGE = 6
PITCH = 1.5
ACROSS = (0, *np.arange(0.375, PACKAGE, PITCH / 2), PACKAGE, 8, 11, 15)
HEIGHTS = (0, 0.75, 1.5, 1.55, 2.05, 2.55, 2.6, 2.95, 3.35, 3.65)
CONDUCTIVITY: dict[str, Any] = {
    "board": (20, 20, 0.35),
    "mask": 0.25,
    "solder": 57,
    "underfill": 0.6,
    "substrate": (12, 12, 0.8),
    "attach": 2.5,
    "die": 130,
    "mould": 0.9,
    "lid": 390,
}
SOURCE = POWER / ((2 * DIE) ** 2 * (HEIGHTS[7] - HEIGHTS[6]) * MM**3)
SCIKIT_FEM = 62.4018594072
"""The highest temperature with H8 on the coarsest mesh, from `python -m benchmarks.package_in_skfem`."""

METHODS = {
    "H8": ("H8", "split"),
    "H20": ("H20", "split"),
    "HC8/27": ("HC8/27", "split"),
    "HC8/27, continuous": ("HC8/27", "continuous"),
}


def package(fineness: int) -> mf.Mesh:
    """Return a quarter of the package. The 8 × 8 solder balls are square columns from the board through the mask."""
    even = np.arange(fineness) / fineness
    cuts = even**2 / (even**2 + (1 - even) ** 2)  # finer at interfaces, whose corners make the flux singular
    across, up = (
        np.append(np.array(ends)[:-1, None] + np.outer(np.diff(ends), cuts), ends[-1]) for ends in (ACROSS, HEIGHTS)
    )
    block = curved.grid(across, across, up, order=1)
    x, y, z = block.cell_centres().T
    out = np.maximum(x, y)
    layer = np.searchsorted(HEIGHTS, z) - 1
    names = np.array(["board", "board", "mask", "underfill", "substrate", "attach", "die", "mould", "lid"])[layer]
    in_a_ball = (np.abs(x % PITCH - PITCH / 2) < PITCH / 4) & (np.abs(y % PITCH - PITCH / 2) < PITCH / 4)
    names[in_a_ball & (out < PACKAGE) & np.isin(layer, (2, 3))] = "solder"
    names[(out > DIE) & np.isin(layer, (5, 6))] = "mould"
    solid = (out < PACKAGE) | (layer <= 2)
    regions = {name: np.flatnonzero(names[solid] == name) for name in CONDUCTIVITY}
    mesh = mf.Mesh(MM * block.points, {"hexahedron": block.cells[0][1][solid]}, regions=regions)
    top = HEIGHTS[-1] * MM * (1 - 1e-9)
    return mesh.with_boundary("top", f"z > {top}").with_boundary("rest", f"x > 0 and y > 0 and z < {top}")


def problem(fineness: int) -> mf.Problem:
    materials = {name: mf.Material(k, source=SOURCE if name == "die" else 0) for name, k in CONDUCTIVITY.items()}
    air = dict.fromkeys(("top", "rest"), mf.Convection(H, AMBIENT))
    return mf.Problem(package(fineness), materials, air, temperature_unit="C")


def main(report: Report) -> None:
    """A ball grid array, checked by heat balance, by refinement, mixed against primal, and against scikit-fem."""
    report.erratum("Grisham gives no dimensions or properties for his package: this one is invented, and plausible.")
    sizes = report.choose(quick=(1, 2), default=(1, 2, 3, 4), full=(1, 2, 4, 6))
    rows = []
    solutions = {}
    cases = [(n, method) for n, method in product(sizes, METHODS) if method != "H20" or n < sizes[-1]]
    for n, method in report.progress(cases, "solving"):
        solution = methods.solve(problem(n), *METHODS[method])
        solutions[method] = solution
        in_ball, beside = solution.flux(MM * np.array([(1.125 + off, 0.7, 1.75) for off in (-1e-6, 1e-6)]))[:, 2]
        found: dict[str, Any] = {"method": method, "fineness": n, "unknowns": solution.statistics.unknowns}
        found |= {"highest T": solution.temperature_range()[1], "mean T of the die": solution.mean_temperature("die")}
        rows.append(found | {"through the top [%]": -400 * solution.heat_in("top") / POWER, "jump": in_ball / beside})
        report.check(f"{method}, fineness {n}: heat lost", -4 * solution.heat_in(), POWER, rel=1e-9)
    caption = f"{POWER} W in the die; h = {H} to {AMBIENT} °C all round. The jump is that of q_z at the side of a ball."
    report.table("refinement", caption, rows)
    report.headline(caption, rows, ["method"], digits=5)

    rise = {(row["method"], row["fineness"]): row["mean T of the die"] - AMBIENT for row in rows}
    *_, before, last = sizes
    jump = {row["method"]: row["jump"] for row in rows}
    true_jump = CONDUCTIVITY["solder"] / CONDUCTIVITY["underfill"]
    report.check("H8 against scikit-fem: highest T", rows[0]["highest T"], SCIKIT_FEM, rel=1e-8)
    report.check("HC8/27 against H8: rise of the die", rise["HC8/27", last], rise["H8", last], rel=0.01)
    for method in report.choose(quick=[], default=["H8", "HC8/27"]):
        report.check(f"{method}: rise of the die, refined", rise[method, last], rise[method, before], rel=0.01)
        report.check(f"{method} against H20: rise of the die", rise[method, last], rise["H20", before], rel=0.01)
    excess = [100 * (rise["HC8/27, continuous", n] / rise["HC8/27", n] - 1) for n in (sizes[0], last)]
    report.claim(
        "8",
        "A flux that is continuous between materials does no harm.",
        abs(jump["HC8/27, continuous"] / true_jump - 1) < 0.5,
        f"Beside a solder ball the flux should jump by a factor of {true_jump:.3g}, and it does by "
        f"{jump['HC8/27, continuous']:.3g}. It is harmless only where heat crosses an interface squarely.",
    )
    report.note(
        f"At the side of a ball q_z jumps by the ratio of the conductivities, {true_jump:.3g}. Split interfaces give "
        f"{jump['HC8/27']:.3g}, and the paper's fully continuous flux {jump['HC8/27, continuous']:.3g}. That hinders "
        f"heat along the balls, and adds {excess[0]:.2g} % to the die's rise on the coarsest mesh and "
        f"{excess[1]:.2g} % on the finest. A coarse mesh makes the die too cool, so here the two errors offset."
    )
    panels = [("unknowns", column, dict[str, Any]()) for column in ("mean T of the die", "through the top [%]")]
    report.figure("refinement", "Under refinement.", chart(rows, "method", panels, log="x"))
    report.figure("package", "One quarter of the package, cut open.", solutions["HC8/27"].plot(view=(25, -125)))
    for name, method in (("split", "HC8/27"), ("continuous", "HC8/27, continuous")):
        closely: dict[str, Any] = {"limits": (-6e4, 0), "zoom": MM * np.array([(0, 1), (6.5, 3.8)])}
        title = f"Flux {name} at interfaces"
        figure = solutions[method].plot("flux_z", plane=("y", PITCH / 2 * MM), title=title, **closely)
        report.figure(name, f"The vertical flux through a row of balls, {name} at interfaces.", figure)


if __name__ == "__main__":
    raise SystemExit(run("ball_grid_array", main))
