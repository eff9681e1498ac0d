"""The sparse direct solver: SciPy's LU, with the scaling, ordering and pivoting of a symmetric indefinite solver."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.linalg import spilu, splu

from mixedfem.mesh.topology import renumber
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import SolveError, warn

_PIVOT_THRESHOLD = 1e-6
"""A diagonal pivot is kept unless it is this much smaller than its column, which preserves the ordering."""
_SINGULAR = (
    "the system is singular, or so nearly that rounding decides the answer. Look for a part that is barely "
    "held by any condition or that hangs on an edge, and for enforced flux on an unstable element"
)


def elimination_order(matrix: csr_array, entities: Array) -> Array:
    """Return an ordering: cell interiors first, and then nested dissection of the vertices, edges and faces.

    The unknowns of one entity keep their order. A primal unknown therefore follows the dual ones beside it, by when its
    zero on the diagonal has filled in and can serve as a pivot.
    """
    shared = np.flatnonzero(entities >= 0)
    entity, n = renumber(entities[shared])
    place = np.full(len(entities), -1)
    place[shared] = entity
    if n > 50:
        members = coo_array(
            (np.ones(len(shared), dtype=np.float32), (entity, shared)), shape=(n, len(entities))
        ).tocsr()
        pattern = csr_array((np.ones(matrix.nnz, dtype=np.float32), matrix.indices, matrix.indptr), shape=matrix.shape)
        graph = members @ pattern @ members.T
        graph = csr_array(graph + graph.T)
        graph = csr_array(graph - diags_array(graph.diagonal()))
        if graph.nnz:
            place[shared] = _places(graph, np.bincount(entity))[entity]
    return np.argsort(place, kind="stable")


def _places(graph: csr_array, weights: Array) -> Array:
    """Return the position of each vertex of a graph in the ordering, by METIS or else by minimum degree."""
    try:
        import pymetis
    except ImportError:
        # SciPy offers SuperLU's ordering only with a factorisation, so this asks for one that drops almost everything.
        dominant = (graph + diags_array(2 * graph.sum(axis=1) + 1)).astype(float).tocsc()
        options = {"SymmetricMode": True}
        return np.asarray(
            spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c
        )
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices), vweights=weights)[1])


def definite_inverse(matrix: csr_array) -> Callable[[Array], Array]:
    """Return the solver of a symmetric positive definite matrix that needs neither scaling nor pivoting."""
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    solve: Callable[[Array], Array] = factors.solve
    return solve


class Factorisation:
    """An LU factorisation with iterative refinement. `scale` equilibrates the matrix, as MC30 does in the paper."""

    def __init__(self, matrix: csr_array, scale: Array, entities: Array) -> None:
        self._order = elimination_order(matrix, entities)
        self._scale = scale[self._order, None]
        scaling = diags_array(self._scale[:, 0])
        self._matrix = (scaling @ matrix[self._order][:, self._order] @ scaling).tocsc()
        try:
            self._factors = splu(
                self._matrix, permc_spec="NATURAL", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True}
            )
        except (MemoryError, SystemError) as error:
            raise SolveError('the direct solver ran out of memory; use solver="iterative"') from error
        except RuntimeError as error:
            raise SolveError(_SINGULAR) from error
        # A singular system can be consistent, and then its residual is small. A random load is not fooled.
        probe = np.random.default_rng(0).standard_normal((len(scale), 1))
        uncertainty = self._refined(probe)[1]
        if not uncertainty < 1e-2:
            raise SolveError(_SINGULAR)
        if uncertainty > 1e-4:
            warn(f"the system is badly conditioned: rounding may change the answer by {uncertainty:.0e} of its size")

    def solve(self, rhs: Array) -> Array:
        """Solve for one right-hand side, or for each column of several."""
        scaled = self._scale * rhs.reshape(len(rhs), -1)[self._order]
        solution = self._refined(scaled)[0]
        residual = np.linalg.norm(scaled - self._matrix @ solution)
        if not residual <= 1e-10 * (np.linalg.norm(scaled) + np.linalg.norm(solution)):
            raise SolveError(
                f"the direct solver left a residual of {residual / np.linalg.norm(scaled):.1e}: {_SINGULAR}"
            )
        result = np.empty_like(solution)
        result[self._order] = self._scale * solution
        return result.reshape(rhs.shape)

    def without_refinement(self, rhs: Array) -> Array:
        """Solve without iterative refinement. That is one fixed linear map, as a preconditioner must be."""
        result = np.empty_like(rhs)
        result[self._order] = self._scale[:, 0] * self._factors.solve(self._scale[:, 0] * rhs[self._order])
        return result

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        """Return the solution after iterative refinement, and the relative size of the last correction."""
        with np.errstate(all="ignore"):
            solution = self._factors.solve(rhs)
            last = np.inf
            for _ in range(10):
                correction = self._factors.solve(rhs - self._matrix @ solution)
                solution += correction
                change = float(np.linalg.norm(correction) / (np.linalg.norm(solution) or 1))
                if not 1e-9 < change < last / 2:
                    break
                last = change
        return solution, change
