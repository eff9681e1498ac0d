"""mixedfem on a part. The answer is the highest temperature at a vertex, the chip's mean, or the strain energy."""

from functools import partial
from operator import methodcaller
from typing import Any

import mixedfem as mf
import primal
import transient
from benchmarks import parts
from benchmarks.yardstick import TOLERANCE, WARM_UP, Solve
from mixedfem.runtime.policy import POLICY
from primal import elasticity as el

_LARGE = POLICY.large_from
_OF_THE_CHIP = methodcaller("mean_temperature", "chip")
_INTERVALS = {
    "one interval": [_OF_THE_CHIP],
    "two intervals": [_OF_THE_CHIP, methodcaller("mean_temperature", "sink")],
    "the highest T": [methodcaller("highest_temperature")],
}


def _heat(problem: mf.Problem, job: str) -> mf.Solution:
    if job == "march":
        return transient.march(primal.assemble(problem, "T10"), parts.AMBIENT, parts.END, parts.STEPS).final
    if job.startswith("degree"):
        return primal.solve(problem, degree=int(job[-1]), tolerance=TOLERANCE)
    if job in ("TC10/20", "RT0", "RT1", "RT2"):
        return mf.solve(problem, job, tolerance=TOLERANCE)
    solution = primal.solve(problem, "T10", tolerance=TOLERANCE)
    if job == "balanced":
        flux = solution.recovered(job).fields.named["flux"]
        flux.quantity(solution.state.system.cells[0])  # it is found when it is first used
    if job == "estimate":
        solution.error_estimate(rough=True)
    if job in _INTERVALS:
        bounds = solution.bounds()
        for interval in _INTERVALS[job]:
            interval(bounds)
    return solution


def _prepare(part: str, job: str, n: int) -> Solve:
    mesh = mf.read_mesh(parts.files(part, n)[0])
    problem: Any
    if job == "elastic":
        material = el.Material(parts.YOUNG, parts.POISSON, body_force=(parts.BODY_FORCE, 0, 0))
        problem = el.Problem(mesh, {"all": material}, {"foot": el.Displacement(x=0, y=0, z=0)})
    else:
        materials = {name: mf.Material(**properties._asdict()) for name, properties in parts.MATERIALS.items()}
        radiation = [mf.Radiation(parts.EMISSIVITY, parts.AMBIENT)] if job == "radiation" else []
        air = [mf.Convection(parts.FILM, parts.AMBIENT), *radiation]
        problem = mf.Problem(mesh, materials, {"air": air}, temperature_unit="C")

    def solve() -> dict[str, float]:
        solution: Any
        POLICY.large_from = 0 if n == WARM_UP else _LARGE  # so that the small part loads the kernels
        if job == "elastic":
            solution = el.solve(problem, "T10", stress="raw", tolerance=TOLERANCE)
            answer = solution.strain_energy()
        else:
            solution = _heat(problem, job)
            at_vertices = solution.state.T[: mesh.topology.numbers(1)[1]]
            answer = _OF_THE_CHIP(solution) if job.startswith("RT") else at_vertices.max()
        found = solution.statistics
        return {"answer": answer, "iterations": found.iterations, "unknowns": found.unknowns}

    return solve


heat_sink = partial(_prepare, "heat_sink")
cooler = partial(_prepare, "cooler")
