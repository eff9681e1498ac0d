"""Complex-step sensitivities of the hollow sphere, against its closed form and against finite differences."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.mesh.generate import curved
from studies.hollow_sphere import SPHERE, Sphere
from studies.support import methods
from studies.support.report import Report, chart, run

PARAMETERS = {"k_inner": 40.0, "k_outer": 20.0, "h_inner": 150.0, "h_outer": 200.0, "inner_radius": 0.30}
RESULTS = ("heat", "T at r = 0.36", "mean T of the outer face")
PROBE = 0.36 * np.array([1, 2, 6]) / 41**0.5


def sphere(inner_radius: Any, **properties: Any) -> Sphere:
    return replace(SPHERE, radii=(inner_radius, *SPHERE.radii[1:]), **properties)


def system(element: str, mesh: mf.Mesh, **parameters: Any) -> mf.System:
    """Return the system for some parameters. A change of the inner radius stretches the inner layer alone."""
    a, b, _ = SPHERE.radii
    changed = sphere(**parameters)

    def stretched(*x: Any) -> Any:
        r = np.linalg.norm(x, axis=0)
        return np.array(x) * (1 + (changed.radii[0] - a) * np.maximum(b - r, 0) / ((b - a) * r))

    return methods.assemble(changed.problem(mesh.mapped(stretched)), element)


def results(solution: mf.Solution) -> Any:
    return np.array([8 * solution.heat_in("inner"), solution.temperature(PROBE), solution.mean_temperature("outer")])


def closed_form(**parameters: Any) -> Any:
    exact = sphere(**parameters)
    return np.array([exact.heat, exact.temperature(*PROBE), exact.temperature(exact.radii[2], 0, 0)])


def central(function: Any, name: str, step: float) -> Any:
    h = step * PARAMETERS[name]
    ahead, behind = (function(**PARAMETERS | {name: PARAMETERS[name] + change}) for change in (h, -h))
    return (ahead - behind) / (2 * h)


def main(report: Report) -> None:
    """Derivatives of a heat flow, a probe and a mean temperature with respect to properties and a radius."""
    mesh = curved.serendipity(SPHERE.mesh(report.choose(quick=4, default=6, full=10), (4, 4)))
    rows = []
    for element in report.progress(
        report.choose(quick=("H20", "HC8/27"), default=("H20", "HC8/27", "HC20/39")), "sphere"
    ):
        for name, found in mf.sensitivities(partial(system, element, mesh), PARAMETERS, results).items():
            for result, value, exact in zip(RESULTS, found, central(closed_form, name, 1e-5), strict=True):
                row = {"element": element, "result": result, "parameter": name, "derivative": value}
                rows.append(row | {"closed form": exact, "error [%]": 100 * abs(value / exact - 1)})
                report.check(f"{element}: d({result})/d({name})", value, exact, rel=0.01)
    report.table("derivatives", "Each from one more solve with the same factorisation or preconditioner.", rows, 5)
    report.headline(
        f"{element} on the hollow sphere.", rows, ["result", "parameter"], ["derivative", "closed form", "error [%]"]
    )

    coarse = partial(system, "HC8/27", SPHERE.mesh(2, (1, 1)))
    name = "inner_radius"

    def solved(**parameters: float) -> float:
        return float(results(coarse(**parameters).solve())[0])

    def by_complex_step(step: float) -> float:
        only = partial(coarse, **PARAMETERS)
        return float(mf.sensitivities(only, {name: PARAMETERS[name]}, results, step=step)[name][0])

    def forward(step: float) -> float:
        h = step * PARAMETERS[name]
        return (solved(**PARAMETERS | {name: PARAMETERS[name] + h}) - solved(**PARAMETERS)) / h

    best = by_complex_step(1e-40)
    ways: dict[str, Any] = {
        "complex step": by_complex_step,
        "central": partial(central, solved, name),
        "forward": forward,
    }
    errors = {
        (way, power): max(abs(derivative(10.0**-power) / best - 1), 1e-16)
        for way, derivative in report.progress(ways.items(), "steps")
        for power in range(2, 31 if way == "complex step" else 15, report.choose(quick=4, default=1))
    }
    steps = [{"method": way, "relative step": 10.0**-power, "error": error} for (way, power), error in errors.items()]
    report.table("steps", "The error of d(heat)/d(radius) against the step.", steps, printed=False)
    caption = "d(heat)/d(radius): differences lose digits as the step shrinks, and the complex step does not."
    report.figure("steps", caption, chart(steps, "method", [("relative step", "error", {})]))
    report.check("central differences at a step of 1e-6", errors["central", 6], 0, within=1e-6)
    drift = max(error for (way, power), error in errors.items() if way == "complex step" and power >= 10)
    report.check("complex steps from 1e-10 to 1e-30", drift, 0, within=1e-12)


if __name__ == "__main__":
    raise SystemExit(run("sensitivity", main))
