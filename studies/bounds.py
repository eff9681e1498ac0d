"""Intervals for the results of benchmarks with known answers, and refinement for one result."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

import mixedfem as mf
import primal
from mixedfem.heat.adaptivity.level import Level
from mixedfem.heat.results.bounds import Bounds
from mixedfem.heat.results.interval import Interval
from studies import coated_shaft, heated_cylinder, nafems, sections
from studies.hollow_sphere import SPHERE
from studies.support.electronics import Die, board
from studies.support.report import Report, chart, run


class Result(NamedTuple):
    """A result of a benchmark, with its exact value for the true body."""

    name: str
    of: Callable[[Bounds], Interval]
    exact: float


class Benchmark(NamedTuple):
    problem: mf.Problem
    results: list[Result]
    faceting: float = 0
    """The fraction by which the exact results of the mesh's geometry may differ from those of the true body."""


def _faceting(angle: float) -> float:
    """Return twice the relative error in the area of a sphere whose arcs of an `angle` are replaced by parabolas."""
    return 4 * angle**4 / 512


def sphere(n: int) -> Benchmark:
    a, b, _ = SPHERE.radii
    integral = quad(lambda r: 3 * r**2 * SPHERE.temperature(r, 0, 0), a, b, epsrel=1e-12)[0]
    results = [
        Result("heat flow [W]", lambda bounds: bounds.heat_in("inner"), SPHERE.heat / 8),
        Result("mean T of the inner shell", lambda bounds: bounds.mean_temperature("inner"), integral / (b**3 - a**3)),
    ]
    return Benchmark(SPHERE.problem(SPHERE.mesh(2 * n, (2 * n, n))), results, _faceting(np.pi / 8 / n))


def cylinder(n: int) -> Benchmark:
    radius, start, height = heated_cylinder.RADIUS, heated_cylinder.STRIP_FROM, heated_cylinder.HEIGHT
    E = radius, 0, start
    results = [
        Result("mean T of the strip", lambda bounds: bounds.mean_temperature("strip"), heated_cylinder.strip_mean()),
        Result("T at E", lambda bounds: bounds.temperature(E), heated_cylinder.exact(radius, start)),
        Result("highest T", lambda bounds: bounds.highest_temperature(), heated_cylinder.exact(radius, height)),
    ]
    return Benchmark(heated_cylinder.problem(2 * n, 5 * n), results, _faceting(np.pi / 8 / n))


def shaft(n: int) -> Benchmark:
    thickness = 1e-4
    problem = coated_shaft.problem(thickness, around=8 * n)
    watts = coated_shaft.exact(thickness)[1] * np.pi / 2 * coated_shaft.RADIUS * coated_shaft.HEIGHT
    results = [Result("heat flow [W]", lambda bounds: bounds.heat_in("outer"), watts)]
    return Benchmark(problem, results, _faceting(np.pi / 16 / n))


def plate(n: int) -> Benchmark:
    problem = sections.plate(2 * n, triangles=False)[0]
    results = [
        Result("heat flow [W]", lambda bounds: bounds.heat_in("vmin"), 0.02 * nafems.t4_heat()),
        Result("T at (0.6, 0.2)", lambda bounds: bounds.temperature((0.6, 0.2)), nafems.t4_series()),
    ]
    return Benchmark(problem, results)


def die(n: int) -> Benchmark:
    problem = Die().problem()
    peak, mean = Die().exact()
    results = [
        Result("mean T of the spot", lambda bounds: bounds.mean_temperature("spot"), mean),
        Result("highest T", lambda bounds: bounds.highest_temperature(), peak),
    ]
    return Benchmark(problem.on(problem.mesh.refined(n.bit_length() - 1)) if n > 1 else problem, results)


BENCHMARKS = {"sphere": sphere, "cylinder": cylinder, "shaft": shaft, "NAFEMS T4": plate, "die": die}


def rows_of(report: Report, name: str, n: int, method: str) -> Iterator[dict[str, Any]]:
    """Solve a benchmark, and check each of its intervals against the exact value."""
    problem, results, faceting = BENCHMARKS[name](n)
    is_linear = method == "linear"
    solution = primal.solve(problem, "T4" if name == "die" else "H8") if is_linear else primal.solve(problem)
    bounds = solution.bounds()
    for result in results:
        interval = result.of(bounds)
        label = f"{name}, {result.name}, {solution.statistics.element} on {problem.mesh.n_cells} cells"
        report.check(label, interval.middle, result.exact, within=interval.half_width, rel=faceting)
        yield {
            "result": f"{name}: {result.name}",
            "element": method,
            "unknowns": solution.statistics.unknowns,
            "value": interval.value,
            "low": interval.low,
            "high": interval.high,
            "exact": result.exact,
            "half-width": interval.half_width,
            "kind": "guaranteed" if interval.guaranteed else "estimated",
        }


def weak_chip(bounds: Bounds) -> Interval:
    return bounds.mean_temperature("weak")


def refine_the_board(report: Report) -> None:
    """Refine for the weak chip, and then for the flux until the chip's interval is as narrow or the budget ends."""
    within = report.choose(quick=0.7, default=0.15, full=0.025)
    for_the_chip: list[Level] = []
    mf.adapt(board(), primal.solve, goal=weak_chip, within=within, on_step=for_the_chip.append)
    needed = for_the_chip[-1].unknowns
    for_the_flux: list[Level] = []
    with report.expecting("the accuracy of"):
        mf.adapt(board(), primal.solve, accuracy=1e-3, max_unknowns=2 * needed, on_step=for_the_flux.append)
    rows: list[dict[str, Any]] = [
        {"refined for": aim, "unknowns": level.unknowns, "half-width [K]": interval.half_width}
        for aim, levels in (("the weak chip", for_the_chip), ("the flux", for_the_flux))
        for level in levels
        for interval in [level.interval or weak_chip(level.solution.bounds())]
    ]
    report.table("board", "The interval of the mean temperature of the weak chip on a board.", rows, 3)
    figure = chart(rows, "refined for", [("unknowns", "half-width [K]", {})])
    report.figure("board", "Refinement for one result, against refinement for the flux.", figure)
    reached = [row["unknowns"] for row in rows[len(for_the_chip) :] if row["half-width [K]"] <= within]
    quicker = "the weak chip" if needed < min(reached, default=np.inf) else "the flux"
    report.check_word(f"the refinement that reaches {within} K with fewer unknowns", quicker, "the weak chip")


def refine_the_die(report: Report) -> None:
    small_spot = Die(0.5, 0.2e-3)
    levels: list[Level] = []
    within = report.choose(quick=0.2, default=0.02, full=0.005)
    mf.adapt(
        small_spot.problem(),
        primal.solve,
        goal=lambda bounds: bounds.mean_temperature("spot"),
        within=within,
        on_step=levels.append,
    )
    mean = small_spot.exact()[1]
    for unknowns, interval in levels[-1].intervals:
        report.check(f"the small spot on {unknowns} unknowns", interval.middle, mean, within=interval.half_width)
    figure = levels[-1].plot(title="The mean temperature of a spot of 0.2 mm on a die")
    report.figure("die", f"The interval closes on the value of the series, {mean:.4f} °C.", figure)


def main(report: Report) -> None:
    """Intervals on the paper's sphere, cylinder and shaft, on NAFEMS T4 and on a die, against their exact results."""
    sizes = report.choose(quick=(1,), default=(1, 2), full=(1, 2, 4))
    methods = report.choose(quick=("quadratic",), default=("linear", "quadratic"))
    cases = [(name, n, method) for name in BENCHMARKS for method in methods for n in sizes]
    rows = [row for case in report.progress(cases, "bounding") for row in rows_of(report, *case)]
    report.table("intervals", "Each interval, beside the exact value for the true body.", rows, 8)
    columns = ["unknowns", "low", "exact", "high", "kind"]
    report.headline("The intervals with quadratic elements on the finest mesh.", rows, ["result"], columns, 7)
    outside = [row for row in rows if not row["low"] <= row["exact"] <= row["high"]]
    report.note(
        f"An interval is for the geometry of the mesh. For {len(outside)} of these {len(rows)} it is so narrow that "
        "the value for the true, round body lies outside it. The checks allow for the error of parabolic arcs."
    )
    refine_the_die(report)
    refine_the_board(report)


if __name__ == "__main__":
    raise SystemExit(run("bounds", main))
