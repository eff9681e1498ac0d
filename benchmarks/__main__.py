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
from pathlib import Path

import numpy as np
from scipy.sparse import block_array
from scipy.sparse.linalg import splu

import mixedfem as mf
from benchmarks.codes.ours import problem
from benchmarks.yardstick import measure, quickest
from mixedfem.texts import Row, format_table

PEERS = {"NGSolve": "ngsolve", "scikit-fem": "skfem"}
EXTRAS = {"peers": ("peers", tuple(PEERS.values())), "ranks": ("mpi", ("mpi4py", "petsc4py"))}


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _agree(one: float, other: float, what: str) -> None:
    if not abs(one / other - 1) < 1e-6:
        raise SystemExit(f"{what} gives {one}, and mixedfem {other}")


def peers(n: int) -> Iterator[Row]:
    """The ratios are to mixedfem. Each code has its best of three runs."""
    for element in ("HC8/27", "H8"):
        codes = {"mixedfem": "ours"} | {name: f"in_{module}" for name, module in PEERS.items()}
        runs = quickest({name: partial(measure, code, element, n) for name, code in codes.items()})
        ours = runs["mixedfem"]
        for name, run in runs.items():
            _agree(run["T_max"], ours["T_max"], name)
            ratios = {"time ratio": run["seconds"] / ours["seconds"], "memory ratio": run["MB"] / ours["MB"]}
            yield {"element": element, "code": name} | {k: run[k] for k in ("iterations", "seconds", "MB")} | ratios


def growth(n: int) -> Iterator[Row]:
    """HC8/27 on ten times the cells."""
    runs = quickest({size: partial(measure, "ours", "HC8/27", size) for size in (n, round(n * 70 / 32))})
    for size, run in runs.items():
        ratios = {"time ratio": run["seconds"] / runs[n]["seconds"], "memory ratio": run["MB"] / runs[n]["MB"]}
        yield {"N": size} | {key: run[key] for key in ("unknowns", "iterations", "seconds", "MB")} | ratios


def direct(n: int) -> Iterator[Row]:
    """Our use of splu against its defaults. Only ours is charged for its assembly."""
    posed = problem(n * 12 // 32)
    found = []
    system = mf.assemble(posed, "HC8/27")
    free = np.flatnonzero(~system.fixed.is_fixed)
    matrix = block_array([[system.A, system.B[free].T], [system.B[free], None]], format="csc")
    rhs = np.concatenate([np.zeros(system.A.shape[0]), -system.F[free]])
    ours = _timed(lambda: found.append(mf.solve(posed, "HC8/27", solver="direct").temperature_range()[1]))
    plain = _timed(lambda: found.append(splu(matrix).solve(rhs)[-len(free) :].max()))
    _agree(found[1], found[0], "plain splu")
    yield {"unknowns": len(rhs), "ours [s]": ours, "default splu [s]": plain, "ratio": plain / ours}


def elasticity(n: int) -> Iterator[Row]:
    """A cube clamped on one face, under its weight, with about 300,000 unknowns."""
    for element, cells in (("H8", 46), ("H20", 29), ("T10", 23)):
        run = measure("ours:elastic", element, cells * n // 32)
        yield {"element": element} | {key: run[key] for key in ("unknowns", "iterations", "seconds", "MB")}


def ranks(n: int) -> Iterator[Row]:
    """HC8/27 on PETSc, with one thread to a rank. The memory is the largest rank's; the ratios are to one rank."""
    mpiexec = str(shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"))
    on_petsc = partial(measure, "ours:on_petsc", "HC8/27", n * 3 // 2)
    jobs = {
        "1 rank": partial(on_petsc, launcher=[mpiexec, "-n", "1"]),
        "2 ranks": partial(on_petsc, launcher=[mpiexec, "-n", "2"]),
        "the serial solver": partial(measure, "ours", "HC8/27", n * 3 // 2),
    }
    runs = quickest(jobs)
    one, _, serial = runs.values()
    for name, run in runs.items():
        _agree(run["T_max"], serial["T_max"], name)
        ratios = {"speed-up": one["seconds"] / run["seconds"], "memory ratio": run["MB"] / one["MB"]}
        yield {"run": name} | {key: run[key] for key in ("unknowns", "iterations", "seconds", "MB")} | ratios


def waits(n: int) -> Iterator[Row]:
    """What a user waits for besides the solve."""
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
    with tempfile.TemporaryDirectory() as cache:
        first, later = (measure("ours", "HC8/27", 2, NUMBA_CACHE_DIR=cache)["warm-up"] for _ in range(2))
    yield {"what": "compiling the kernels, once after an install", "seconds": first - later}
    yield {"what": "the first solve of a process, on 12³ cells", "seconds": later}


SECTIONS = {section.__name__: section for section in (peers, growth, direct, elasticity, ranks, waits)}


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
