from functools import partial

import mixedfem as mf
from benchmarks.yardstick import TOLERANCE, Solve, warp
from primal import elasticity as el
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


def elastic(element: str, n: int) -> Solve:
    mesh = mf.box((n, n, n), shape="tetrahedron" if element[0] == "T" else "hexahedron").mapped(warp)
    material = el.Material(1, 0.3, body_force=(0, 0, -1))
    posed = el.Problem(mesh, {"all": material}, {"xmin": el.Displacement(x=0, y=0, z=0)})

    def solve() -> dict[str, float]:
        found = el.solve(posed, element, solver="iterative", tolerance=TOLERANCE).statistics
        return {"iterations": found.iterations, "unknowns": found.unknowns}

    return solve


on_petsc = partial(prepare, solver="petsc")
