"""This computer's memory and cores, and how the process was started."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import psutil

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_THREADS = 4
"""More threads gain nothing, because the threaded loops are bound by memory traffic."""
_CACHED = 65_536
"""The length of a piece of a vector that stays in the cache."""


_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched() -> int:
    """Return how many processes mpiexec or srun has started with this one, or 0 if neither did.

    They may be ranks of one job, or separate tasks. Only MPI can tell which.
    """
    sizes = (os.environ.get(name, "") for name in _LAUNCHERS)
    return next((int(size) for size in sizes if size.isdecimal()), 0)


def memory() -> float:
    """Return the bytes that a job may use: the machine's, or the limit of its control group or process if lower."""
    limits = [psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return float(min(limit for limit in limits if limit > 0))


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of all above it, in either version of cgroups."""
    groups = [(root, "/", "memory.max"), (root / "memory", "/", "memory.limit_in_bytes")]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                groups.append((root, group, "memory.max"))
            elif "memory" in controllers.split(","):
                groups.append((root / "memory", group, "memory.limit_in_bytes"))
    for mount, group, name in groups:
        innermost = Path(group.lstrip("/"))
        for folder in innermost, *innermost.parents:
            with suppress(OSError, ValueError):
                yield int((mount / folder / name).read_text())


def require_memory(size: float, what: str, refusal: type[Exception], advice: str = "") -> None:
    if size > memory():
        raise refusal(f"{what} would need about {size / 1e9:.3g} GB of memory; there are {memory() / 1e9:.3g}{advice}")


def threads() -> int:
    """Return the number of threads, from OMP_NUM_THREADS or SLURM_CPUS_PER_TASK. Without them an MPI rank has one."""
    asked = os.environ.get("OMP_NUM_THREADS") or os.environ.get("SLURM_CPUS_PER_TASK") or ("1" if launched() else "")
    asked = asked.partition(",")[0].strip()  # OpenMP allows a list, with one count for each level of nesting
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, MAX_THREADS, int(asked) if asked.isdecimal() else cores))


def split(size: int, least: int = 1) -> list[slice]:
    """Return one slice of range(size) for each thread. None is shorter than `least`, unless there is only one."""
    n = 1 if size < 2 * least else min(threads(), size // least)
    return [slice(start, stop) for start, stop in pairwise(size * i // n for i in range(n + 1))]


def stretches(length: int) -> list[slice]:
    """Return the threads' shares of one pass over a vector. A short vector is not worth waking them for."""
    return split(length, least=200_000)


def in_parallel(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    others = [_submit(work, item) for item in items[1:]]
    return [work(items[0]), *(future.result() for future in others)]


def in_pieces(work: Callable[[slice], Outcome], length: int) -> list[Outcome]:
    """Run work on all threads, over pieces of long vectors that stay in the cache from one operation to the next."""
    pieces = [slice(start, start + _CACHED) for start in range(0, length, _CACHED)]
    by_thread = in_parallel(lambda share: list(map(work, pieces[share])), split(len(pieces), least=3))
    return list(chain.from_iterable(by_thread))


@contextmanager
def background_worker() -> Iterator[Callable[..., None]]:
    """Yield a function that runs work on another thread, one piece at a time."""
    pending: list[Future[Any]] = []

    def submit(work: Callable[..., Any], *arguments: Any) -> None:
        if pending:
            pending.pop().result()
        if threads() > 1:
            pending.append(_submit(work, *arguments))
        else:
            work(*arguments)

    try:
        yield submit
    finally:
        if pending:
            pending.pop().result()


def in_place(operation: Callable[..., Any], vector: Item, other: Any, out: Any = None) -> Item:
    """Apply a NumPy operation to two long vectors on all threads, into the first or into `out`."""
    first: Any = vector
    out = first if out is None else out
    in_parallel(lambda share: operation(first[share], other[share], out=out[share]), stretches(len(out)))
    return cast(Item, out)


def cleared(vector: Item) -> Item:
    """Set a vector to zero on all threads, which also shares the cost of touching new memory."""
    entries: Any = vector
    in_parallel(lambda share: entries[share].fill(0), stretches(len(entries)))
    return vector


def _submit(work: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
    """Start work in another thread. Python closes all pools when the main thread ends, so it is then done here."""
    try:
        return _pool(os.getpid()).submit(work, *arguments)
    except RuntimeError:
        done: Future[Outcome] = Future()
        done.set_result(work(*arguments))
        return done


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool of a process. A forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(MAX_THREADS - 1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread.

    Its threads gain nothing on small products, and would spin on the cores that ours need.
    """
    with _blas().limit(limits=1, user_api="blas"):
        yield


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
