"""This computer's memory and cores, and how the process was started."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 4
"""The threaded loops are bound by memory traffic, and each thread has a result vector of its own."""


_LAUNCHERS = {
    "OMPI_COMM_WORLD_RANK": "OMPI_COMM_WORLD_SIZE",
    "PMI_RANK": "PMI_SIZE",
    "MV2_COMM_WORLD_RANK": "MV2_COMM_WORLD_SIZE",
    "SLURM_PROCID": "SLURM_STEP_NUM_TASKS",
}


class Launch(NamedTuple):
    rank: int
    size: int


def launch() -> Launch | None:
    """If mpiexec or srun started this process. It can be told without MPI."""
    for names in _LAUNCHERS.items():
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return Launch(int(rank), int(size))
    return None


def memory() -> float:
    """Bytes that a job may use: the machine's, or the limit of its container or process if that is lower."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, refusal: type[Exception], advice: str = "") -> None:
    if size > memory():
        raise refusal(f"{what} would need about {size / 1e9:.3g} GB of memory; there are {memory() / 1e9:.3g}{advice}")


def threads() -> int:
    """OMP_NUM_THREADS is honoured, as it is by the libraries underneath. An MPI rank has one thread by default."""
    asked = os.environ.get("OMP_NUM_THREADS", "1" if launch() else "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, _MOST_THREADS, int(asked) if asked.isdecimal() else cores))


def split(size: int, least: int = 1) -> list[slice]:
    """One slice of range(size) for each thread, none shorter than `least` unless there is only one."""
    n = 1 if size < 2 * least else min(threads(), size // least)
    return [slice(start, stop) for start, stop in pairwise(size * i // n for i in range(n + 1))]


def stretches(length: int) -> list[slice]:
    """The threads' shares of one pass over a vector. A short one is not worth waking them for."""
    return split(length, least=200_000)


def in_parallel(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    others = [_pool(os.getpid()).submit(work, item) for item in items[1:]]
    return [work(items[0]), *(future.result() for future in others)]


def in_place(operation: Callable[..., Any], vector: Item, other: Any, out: Any = None) -> Item:
    """A NumPy operation on two long vectors, by all threads, into the first or into `out`."""
    first: Any = vector
    out = first if out is None else out
    in_parallel(lambda share: operation(first[share], other[share], out=out[share]), stretches(len(out)))
    return cast(Item, out)


def cleared(vector: Item) -> Item:
    """Set to zero, by all threads. For fresh memory most of the work is the system's, and that is shared too."""
    entries: Any = vector
    in_parallel(lambda share: entries[share].fill(0), stretches(len(entries)))
    return vector


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS's own threads gain nothing on cache-sized products, and would spin on the cores that ours need."""
    with _blas().limit(limits=1, user_api="blas"):
        yield


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
