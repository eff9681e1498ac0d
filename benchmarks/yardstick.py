"""The problem that every benchmark solves, and the running of one solve in a process of its own.

A unit cube of N³ hexahedra is warped so that no cell is affine; k = 1, f = 1, and T = 0 on every face. The clock
runs from a finished mesh to T and q, at a relative residual of 1e-9.
"""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

TOLERANCE = 1e-9
"""The relative residual to which every code solves."""
WARM_UP = 12
"""The cells along each side of the mesh that is solved first, so that loading and compiling are not timed."""
Name = TypeVar("Name")
Run = dict[str, float]
Solve = Callable[[], Mapping[str, float]]
"""The timed part. It gives "T_max" or another "answer", "iterations", and perhaps seconds "not charged"."""


def warp(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    s = 0.06 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.sin(2 * np.pi * z)
    return x + s, y + 0.7 * s, z - 0.5 * s


def measure(code: str, element: str, n: int, *, launcher: Sequence[str] = (), **environment: str) -> Run:
    """Time one job. `code` is a module of `benchmarks.codes`, followed by a colon and one of its functions."""
    return printed_by([*launcher, sys.executable, "-m", "benchmarks.yardstick", code, element, str(n)], **environment)


def printed_by(command: Sequence[str], **environment: str) -> Run:
    """Run a command and return its figures. If several ranks print one, the largest is taken."""
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True)
    ranks = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    return {key: max(rank[key] for rank in ranks) for key in ranks[0]}


def quickest(jobs: Mapping[Name, Callable[[], Run]], n_rounds: int = 3) -> dict[Name, Run]:
    """Return each job's best run. The jobs take turns, so that a slow spell of the machine affects all."""
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(n_rounds)]
    return {name: min((runs[name] for runs in rounds), key=lambda run: run["seconds"]) for name in jobs}


def peak_bytes() -> int:
    """Return the peak memory. Linux's `ru_maxrss` would start at the peak of the process that launched this one."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _main(code: str, element: str, n: str) -> None:
    module, _, function = code.partition(":")
    prepare = getattr(importlib.import_module(f"benchmarks.codes.{module}"), function or "prepare")
    start = time.perf_counter()
    prepare(element, WARM_UP)()  # imports and compiled code are loaded off the clock, for every code alike
    warm_up = time.perf_counter() - start
    solve = prepare(element, int(n))
    start = time.perf_counter()
    found = dict(solve())
    seconds = time.perf_counter() - start - found.pop("not charged", 0)
    sys.stdout.write(json.dumps(found | {"seconds": seconds, "MB": peak_bytes() / 1e6, "warm-up": warm_up}) + "\n")


if __name__ == "__main__":
    _main(*sys.argv[1:])
