"""Time and peak memory against NGSolve and scikit-fem, and the other speed targets."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import block_array
from scipy.sparse.linalg import splu

import mixedfem as mf
from benchmarks.codes.ours import problem
from benchmarks.parts import steady_case
from benchmarks.yardstick import TOLERANCE, Run, measure, printed_by, quickest
from mixedfem.runtime.formatting import Row, format_table
from studies.support import methods

PEERS = {"NGSolve": "ngsolve", "scikit-fem": "skfem"}
_WITH_NGSOLVE = ("peers", ("gmsh", "ngsolve"))
_WITH_MPI = ("mpi", ("mpi4py", "petsc4py"))
EXTRAS = {"peers": ("peers", tuple(PEERS.values())), "ranks": _WITH_MPI, "distribution": _WITH_MPI}
EXTRAS |= dict.fromkeys(["parts", "beyond", "degrees", "bounds", "command", "growth"], _WITH_NGSOLVE)
FIGURES = ("unknowns", "iterations", "seconds", "MB")


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _agree(one: float, other: float, what: str, within: float = 1e-6) -> None:
    if not abs(one / other - 1) < within:
        raise SystemExit(f"{what} gives {one}, and mixedfem {other}")


def peers(n: int) -> Iterator[Row]:
    """Compare with the other codes. The ratios are to mixedfem, and each code has its best of three runs."""
    for element in ("HC8/27", "H8"):
        codes = {"mixedfem": "ours"} | {name: f"in_{module}" for name, module in PEERS.items()}
        runs = quickest({name: partial(measure, code, element, n) for name, code in codes.items()})
        ours = runs["mixedfem"]
        for name, run in runs.items():
            _agree(run["T_max"], ours["T_max"], name)
            yield {"element": element, "code": name} | _figures(run, ours)


def parts(n: int) -> Iterator[Row]:
    """Compare on real parts in T10. The ratios are to mixedfem. On curved cells the two codes' quadratures differ."""
    for part, job in product(("heat_sink", "cooler"), ("steady", "march", "elastic")):
        codes = {"mixedfem": f"part:{part}", "NGSolve": f"part_in_ngsolve:{part}"}
        runs = quickest(
            {name: partial(measure, code, job, n) for name, code in codes.items()}, 1 if job == "elastic" else 3
        )
        ours = runs["mixedfem"]
        for name, run in runs.items():
            _agree(run["answer"], ours["answer"], name, 1e-8 if part == "heat_sink" else 1e-5)
            yield {"part": part, "job": job, "code": name} | _figures(run, ours)


def beyond(n: int) -> Iterator[Row]:
    """Time further work on the heat sink, as ratios to the steady solve, which each of the next three includes."""
    jobs = {job: partial(measure, "part:heat_sink", job, n) for job in ("steady", "radiation", "estimate", "balanced")}
    runs = quickest(jobs | {"steady, in NGSolve": partial(measure, "part_in_ngsolve:heat_sink", "steady", n)}, 5)
    runs["TC10/20"] = measure("part:heat_sink", "TC10/20", n)
    for job, run in runs.items():
        yield {"job": job} | _figures(run, runs["steady"])


def degrees(n: int) -> Iterator[Row]:
    """Compare the higher degrees and the dual mixed method on the heat sink. The ratios are to mixedfem."""
    for job in "degree 3", "degree 4", "RT0", "RT1":
        codes = {"mixedfem": "part:heat_sink", "NGSolve": "part_in_ngsolve:heat_sink"}
        runs = quickest({name: partial(measure, code, job, n) for name, code in codes.items()}, 2)
        for name, run in runs.items():
            _agree(run["answer"], runs["mixedfem"]["answer"], name, 1e-8)
            yield {"job": job, "code": name} | _figures(run, runs["mixedfem"])


def bounds(n: int) -> Iterator[Row]:
    """Time intervals on the heat sink. Each job includes the steady solve, to which the ratios are."""
    ours = "steady", "one interval", "two intervals", "the highest T"
    jobs = {job: partial(measure, "part:heat_sink", job, n) for job in ours}
    runs = quickest(jobs | {"hybridised RT1, in NGSolve": partial(measure, "part_in_ngsolve:heat_sink", "RT1", n)}, 2)
    for job, run in runs.items():
        yield {"job": job} | _figures(run, runs["steady"])


def command(n: int) -> Iterator[Row]:
    """Time a whole `mixedfem run` of the steady heat sink, with imports, reading, the estimate, a VTU and a picture."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "heat_sink.toml")
        case.write_text(steady_case("heat_sink", n))
        run = partial(subprocess.run, [sys.executable, "-m", "studies", "run", case, "--out", folder], check=True)
        yield {"seconds": min(_timed(partial(run, capture_output=True)) for _ in range(3))}


def growth(n: int) -> Iterator[Row]:
    """Measure how time and memory grow when the cell size is halved."""
    for name, code, job, size in ("yardstick", "ours", "HC8/27", n), ("heat sink", "part:heat_sink", "steady", n):
        runs = quickest({length: partial(measure, code, job, length) for length in (size, 2 * size)}, 2)
        for run in runs.values():
            yield {"problem": name} | _figures(run, runs[size])


def iterations(n: int) -> Iterator[Row]:
    """Count iterations under refinement: in cubes, around an insert with a contrast of 10,000, and in thin cells."""
    for element, case in product(("H8", "T4", "H20", "T10", "HC8/27", "TC10/20"), ("cubes", "insert", "plate")):
        row: dict[str, object] = {"element": element, "case": case}
        for size in (n // 4, n // 2, n * 3 // 4):
            shape = "tetrahedron" if element[0] == "T" else "hexahedron"
            mesh = mf.box((size, size, size), (1, 1, 0.01 if case == "plate" else 1), shape=shape)
            materials = {"all": mf.Material(1, source=1), "core": mf.Material(1e4 if case == "insert" else 1)}
            ends = {"xmin": mf.Temperature("y"), "zmax": mf.Convection(1, 0)}
            posed = mf.Problem(mesh.with_region("core", "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"), materials, ends)
            solution = methods.assemble(posed, element).solve(solver="iterative", tolerance=TOLERANCE)
            row[f"N = {size}"] = solution.statistics.iterations
        yield row


def _figures(run: Run, against: Run) -> dict[str, Any]:
    ratios = {"time ratio": run["seconds"] / against["seconds"], "memory ratio": run["MB"] / against["MB"]}
    return {key: run[key] for key in FIGURES if key in run} | ratios


def direct(n: int) -> Iterator[Row]:
    """Compare our use of splu with its defaults. Only ours is charged for its assembly."""
    posed = problem(n * 12 // 32)
    found = []
    system = mf.assemble(posed, "HC8/27")
    free = np.flatnonzero(~system.constraints.is_fixed)
    matrix = block_array([[system.A, system.B[free].T], [system.B[free], None]], format="csc")
    rhs = np.concatenate([np.zeros(system.A.shape[0]), -system.F[free]])
    ours = _timed(lambda: found.append(mf.solve(posed, "HC8/27", solver="direct").temperature_range()[1]))
    plain = _timed(lambda: found.append(splu(matrix).solve(rhs)[-len(free) :].max()))
    _agree(found[1], found[0], "plain splu")
    yield {"unknowns": len(rhs), "ours [s]": ours, "default splu [s]": plain, "ratio": plain / ours}


def elasticity(n: int) -> Iterator[Row]:
    """Time a cube that is clamped on one face and loaded by its weight, with about 300,000 unknowns."""
    for element, cells in (("H8", 46), ("H20", 29), ("T10", 23)):
        run = measure("ours:elastic", element, cells * n // 32)
        yield {"element": element} | {key: run[key] for key in FIGURES}


def _mpiexec(ranks: int) -> list[str]:
    found = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [str(found), "-n", str(ranks)]


def ranks(n: int) -> Iterator[Row]:
    """Time the yardstick in HC8/27 under MPI, with one thread per rank. The memory is the largest rank's."""
    on_petsc = partial(measure, "ours:on_petsc", "HC8/27", n * 3 // 2)
    jobs = {
        "the serial solver": partial(measure, "ours", "HC8/27", n * 3 // 2, OMP_NUM_THREADS="1"),
        "1 rank": partial(on_petsc, launcher=_mpiexec(1)),
        "2 ranks": partial(on_petsc, launcher=_mpiexec(2)),
    }
    runs = quickest(jobs, 2)
    serial = runs["the serial solver"]
    for name, run in runs.items():
        _agree(run["T_max"], serial["T_max"], name)
        yield {"run": name} | _figures(run, serial)


def distribution(n: int) -> Iterator[Row]:
    """Measure a distributed case in H8. The memory is the largest rank's, beyond what it takes for 512 cells."""
    runs = {}
    with tempfile.TemporaryDirectory() as out:
        for name, launcher in ("1 rank", _mpiexec(1)), ("4 ranks", _mpiexec(4)), ("the serial solver", []):
            command = [*launcher, sys.executable, "-m", "benchmarks.on_ranks"]
            tiny, run = (printed_by([*command, str(size), out]) for size in (2, n * 25 // 32))
            runs[name] = run | {"MB": run["MB"] - tiny["MB"]}
    for name, run in runs.items():
        _agree(run["T_max"], runs["the serial solver"]["T_max"], name, 1e-8)
        yield {"run": name} | _figures(run, runs["1 rank"])


def waits(n: int) -> Iterator[Row]:
    """Time what a user waits for besides the solve."""
    command = [sys.executable, "-m", "studies", "--help"]
    yield {
        "what": "mixedfem --help",
        "seconds": _timed(lambda: subprocess.run(command, capture_output=True, check=True)),
    }
    solution = mf.solve(problem(n))
    points = np.random.default_rng(0).random((10_000, 3))
    yield {
        "what": "T and q at 10,000 points",
        "seconds": _timed(lambda: (solution.temperature(points), solution.flux(points))),
    }
    large = methods.assemble(problem(n * 100 // 32), "H8").solve()
    with tempfile.TemporaryDirectory() as out:
        for what, plane in ("the surface", None), ("a slice", ("z", 0.4)):
            draw = partial(large.plot, plane=plane, path=Path(out, "picture.png"))
            yield {"what": f"a picture of {what}, on {large.problem.mesh.n_cells} cells", "seconds": _timed(draw)}
    with tempfile.TemporaryDirectory() as cache:
        first, later = (measure("ours", "HC8/27", 2, NUMBA_CACHE_DIR=cache)["warm-up"] for _ in range(2))
    yield {"what": "compiling the kernels, once after an install", "seconds": first - later}
    yield {"what": "the first solve of a process, on 12³ cells", "seconds": later}


SECTIONS = {
    section.__name__: section
    for section in (
        parts,
        beyond,
        degrees,
        bounds,
        command,
        peers,
        growth,
        iterations,
        direct,
        elasticity,
        ranks,
        distribution,
        waits,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--cells", type=int, default=32, help="along an edge of the yardstick")
    options = parser.parse_args()
    for name in options.only:
        extra, modules = EXTRAS.get(name, ("", ()))
        if not all(map(importlib.util.find_spec, modules)):
            print(f'{name}: not run, for want of an extra: pip install ".[{extra}]"\n')
            continue
        print(f"{name}: {SECTIONS[name].__doc__}\n{format_table(list(SECTIONS[name](options.cells)), 4)}\n", flush=True)


if __name__ == "__main__":
    main()
