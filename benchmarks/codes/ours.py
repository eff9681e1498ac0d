from functools import partial

import mixedfem as mf
from benchmarks.yardstick import TOLERANCE, Solve, warp
from studies.support import methods


def problem(n: int) -> mf.Problem:
    mesh = mf.box((n, n, n)).mapped(warp)
    return mf.Problem(mesh, {"all": mf.Material(1, source=1)}, dict.fromkeys(mesh.boundaries, mf.Temperature(0)))


def prepare(element: str, n: int, solver: str = "iterative") -> Solve:
    posed = problem(n)

    def solve() -> dict[str, float]:
        solution = methods.assemble(posed, element).solve(solver=solver, tolerance=TOLERANCE)
        found = solution.statistics
        return {"T_max": solution.temperature_range()[1], "iterations": found.iterations, "unknowns": found.unknowns}

    return solve


on_petsc = partial(prepare, solver="petsc")
