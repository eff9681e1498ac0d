"""Pieces of our own, against the library that could do their job. Each has its best of three."""

import timeit
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import pyamg
from scipy.integrate import quad
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from benchmarks.codes import ours
from mixedfem.mesh.topology import distinct, renumber
from mixedfem.numerics import adaptive_simpson
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.formatting import format_table
from mixedfem.solvers import krylov

Job = Callable[[], object]


def scipys_gmres(
    apply_preconditioned: krylov.ProductInto, precondition: krylov.ProductInto, scale: Array
) -> krylov.Cycle:
    """Run SciPy's GMRES on the same scaled and preconditioned operator as ours."""
    n = len(scale)
    operator = LinearOperator((n, n), lambda x: scale * apply_preconditioned(x / scale, np.empty(n)), dtype=float)

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        solution, _ = gmres(operator, scale * rhs, rtol=0, atol=target, restart=60, maxiter=1)
        return precondition(solution / scale, np.empty(n)), 1

    return cycle


def pyamgs_cycle(matrix: csr_array, modes: Array, block: int = 1, **_: object) -> krylov.Product:
    matrix = csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)
    product: krylov.Product = pyamg.smoothed_aggregation_solver(matrix, modes).aspreconditioner().matvec
    return product


def swapped(job: Job, name: str, library: object) -> tuple[Job, Job]:
    def with_the_library() -> object:
        with patch(name, library):
            return job()

    return job, with_the_library


def latent_heats() -> tuple[Job, Job]:
    """Time ∫ c dT over a peak, for 2,000 points."""
    ends = np.random.default_rng(0).uniform(0, 100, 2000)

    def capacity(T: Array) -> Array:
        return np.asarray(1 + 100 * np.exp(-((T - 50) ** 2)))

    return (
        lambda: adaptive_simpson.Curve(capacity, adaptive_simpson.grid(0, 100, 2048, np.array([50.0])), 1e-12).integral(
            ends
        ),
        lambda: [quad(capacity, 0, end) for end in ends],
    )


def main() -> None:
    nodes = ours.problem(64).mesh.cells[0][1]
    contests = {
        "GMRES": swapped(ours.prepare("HC8/27", 32), "mixedfem.solvers.krylov.gmres", scipys_gmres),
        "multigrid": swapped(ours.prepare("H8", 48), "mixedfem.solvers.linear_system.multigrid_cycle", pyamgs_cycle),
        "adaptive Simpson": latent_heats(),
        "distinct": (lambda: distinct(nodes), lambda: np.unique(nodes)),
        "renumber": (lambda: renumber(nodes), lambda: np.unique(nodes, return_inverse=True)),
    }
    rows = []
    for name, jobs in contests.items():
        rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(3)]
        with_ours, library = np.min(rounds, axis=0)
        rows.append({"piece": name, "seconds": with_ours, "with the library": library, "ratio": library / with_ours})
    print(format_table(rows, 3))


if __name__ == "__main__":
    main()
