"""How the time of a job grows with its materials, boundaries, contacts and steps: `python -m benchmarks.growth`.

Each function sets a job up for a count, and returns the work that is to be measured.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate.combining import side_by_side
from studies.app import regions

Job = Callable[[], object]
ENDS = {"xmin": mf.Temperature(0), "xmax": mf.Flux(1)}


def _layered(n: int) -> mf.Problem:
    mesh = mf.box((n, 2, 2), (n, 2, 2))
    layers = {f"layer {i}": np.flatnonzero(mesh.cell_centres()[:, 0] // 1 == i) for i in range(n)}
    materials = {name: mf.Material(1 + i % 3, density=1, specific_heat=1, source=1) for i, name in enumerate(layers)}
    return mf.Problem(mf.Mesh(mesh.points, mesh.cells, regions=layers, boundaries=mesh.boundaries), materials, ENDS)


def summary_of_materials(n: int) -> Job:
    problem = _layered(n)
    return lambda: regions.summary(primal.solve(problem))


def steps_with_materials(n: int) -> Job:
    problem = _layered(n)
    return lambda: transient.march(primal.assemble(problem), 0, 1, 3)


def boundaries(n: int) -> Job:
    mesh = mf.box((n, 1, 1), (n, 1, 1))
    mesh = mesh.with_faces({f"pad {i}": face[None] for i, face in enumerate(mesh.boundary("zmax"))})
    conditions = {f"pad {i}": mf.Temperature(0) if i % 2 else mf.Convection(1, 1) for i in range(n)}

    def job() -> object:
        solution = primal.solve(mf.Problem(mesh, {"all": mf.Material(1)}, conditions))
        return [solution.heat_in(name) for name in conditions]

    return job


def contacts(n: int) -> Job:
    cube = mf.box((1, 1, 1))
    mesh = side_by_side({f"p{i}": mf.Mesh(np.add(cube.points, (i, 0, 0)), cube.cells) for i in range(n + 1)})
    mesh = mesh.with_boundary("xmin", "x < 0.1").with_boundary("xmax", f"x > {n + 0.9}")
    joints = {(f"p{i}", f"p{i + 1}"): mf.Contact(1) for i in range(n)}

    def job() -> object:
        solution = primal.solve(mf.Problem(mesh, {"all": mf.Material(1)}, ENDS, contacts=joints))
        return [solution.heat_between(*pair) for pair in joints]

    return job


def steps_of_a_series(n: int) -> Job:
    system = primal.assemble(_layered(1))

    def job() -> object:
        with tempfile.TemporaryDirectory() as folder:
            return transient.march(system, 0, 1, n, series=Path(folder, "a.pvd"))

    return job


COUNTS = {summary_of_materials: 30, steps_with_materials: 20, boundaries: 100, contacts: 10, steps_of_a_series: 400}


def seconds(job: Job) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


if __name__ == "__main__":
    for make, count in COUNTS.items():
        make(2)()
        few, many = seconds(make(count)), seconds(make(10 * count))
        print(f"{make.__name__}: {few:.2f} s for {count}, {many:.2f} s for {10 * count}, a ratio of {many / few:.1f}")
