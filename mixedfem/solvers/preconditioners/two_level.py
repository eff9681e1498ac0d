"""The p-multigrid of a higher-order element, whose first coarse level is the linear element on the same cells.

What the linear element cannot represent is oscillatory, and a few steps of Chebyshev's iteration remove it. In thin
cells each step solves for whole lines of nodes across the thickness.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from mixedfem.fem.kernels import sparse
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.reference.families import linear_in
from mixedfem.solvers.krylov import Product
from mixedfem.solvers.preconditioners.chebyshev import Chebyshev
from mixedfem.solvers.preconditioners.multigrid import multigrid_cycle
from mixedfem.solvers.restricted_matrix import RestrictedMatrix

_MAX_LEFT_FOR_SCALARS = 0.05
"""If smoothing leaves more of a residual than this, algebraic multigrid on the whole matrix is quicker."""
_MAX_LEFT_FOR_VECTORS = 0.3
"""The limit is higher for vector fields, whose algebraic multigrid costs much more."""
_SLOWEST = 0.8
"""A cycle that smooths along lines is given up if it leaves more of the error than this."""
_LITTLE_LEFT = 0.03
"""Below this, the coarse level limits the convergence, and the smoother can spare a step."""


def from_linear(space: Space) -> csr_array:
    """Return the (functions, vertices) prolongation from the linear element to a space."""
    n_vertices = space.mesh.topology.numbers(1)[1]
    weights = {block: linear_in(space.basis(block)) for block in space.dofmap.dofs}
    width = max(int(np.count_nonzero(in_block, axis=1).max()) for in_block in weights.values())
    columns = np.zeros((space.size, width), dtype=np.int32)
    values = np.zeros((space.size, width))
    for (block, dofs), vertices in zip(space.dofmap.dofs.items(), space.mesh.topology.numbers(1)[0], strict=True):
        seen_in = np.full(space.size, -1, dtype=np.int64)
        seen_in[dofs.ravel()] = np.arange(dofs.size, dtype=np.min_scalar_type(dofs.size))
        in_block = np.flatnonzero(seen_in >= 0)
        cells, functions = np.divmod(seen_in[in_block], dofs.shape[1])
        corners = np.argsort(weights[block] == 0, axis=1, kind="stable")[:, :width]
        of_corners = np.take_along_axis(weights[block], corners, axis=1).take(functions, axis=0)
        if block in space.dofmap.signs:
            of_corners *= space.dofmap.signs[block][cells, functions, None]
        values[in_block, : corners.shape[1]] = of_corners
        columns[in_block, : corners.shape[1]] = vertices[cells[:, None], corners.take(functions, axis=0)]
    starts = width * np.arange(space.size + 1, dtype=np.int32)
    transfer = csr_array((values.ravel(), columns.ravel(), starts), shape=(space.size, n_vertices))
    transfer.eliminate_zeros()
    return transfer


class LinearLevel(NamedTuple):
    """The coarse level of the linear element."""

    transfer: csr_array
    """The (free functions, free vertices) prolongation."""
    at_vertices: Array
    """Which of the free functions are at those vertices."""


def has_a_linear_level(space: Space, free: Array) -> bool:
    """Return whether the space has a function at every vertex, and those are at most half of the free ones."""
    mesh = space.mesh
    is_at_a_vertex = space.dofmap.entities % 4 == 0
    is_one_to_a_vertex = not mesh.comm.any(is_at_a_vertex.sum() != mesh.topology.numbers(1)[1])
    return is_one_to_a_vertex and bool(0 < 2 * mesh.comm.sum(is_at_a_vertex[free].sum()) <= mesh.comm.sum(len(free)))


def linear_level(space: Space, free: Array) -> LinearLevel:
    entities = space.dofmap.entities[free]
    at_vertices = np.flatnonzero(entities % 4 == 0)
    transfer = from_linear(space)
    if len(free) < space.size:
        transfer = transfer[free][:, entities[at_vertices] // 4]
    return LinearLevel(transfer, at_vertices)


def two_level_cycle(
    matrix: RestrictedMatrix, scale: Array, modes: Array, lines: Callable[[], Array] | None = None
) -> Product | None:
    """Return the cycle, or None if it would not converge well, as in needles. `lines` labels the lines of functions."""
    space = matrix.space
    free = matrix.free
    if not has_a_linear_level(space, free):
        return None
    n = space.components
    smoother = Chebyshev.pointwise(matrix.in_single_precision, scale)
    left = smoother.leaves(np.repeat(space.dofmap.entities[free] % 4 != 0, n))
    if left <= (_MAX_LEFT_FOR_SCALARS if n == 1 else _MAX_LEFT_FOR_VECTORS):
        if left <= _LITTLE_LEFT:
            smoother.degree -= 1
        return _cycle(matrix, modes, smoother)
    del smoother
    labels = None if lines is None else lines()[free]
    if labels is None or np.bincount(labels).max() == 1:
        return None
    cycle = _cycle(matrix, modes, Chebyshev.along_lines(matrix.entries, scale, labels))
    return cycle if _contraction(cycle, matrix.product, scale) <= _SLOWEST else None


def _contraction(cycle: Product, apply: Product, scale: Array) -> float:
    """Return the fraction of an error that the fourth cycle leaves, in the energy norm."""
    error = scale * np.random.default_rng(0).standard_normal(len(scale))
    energies = []
    for _ in range(4):
        residual = apply(error)
        energies.append(error @ residual)
        error -= cycle(residual)
    return float(np.sqrt(abs(error @ apply(error) / energies[-1])))


def _cycle(matrix: RestrictedMatrix, modes: Array, smoother: Chebyshev) -> Product:
    n = matrix.space.components
    transfer, at_vertices = linear_level(matrix.space, matrix.free)
    coarse_modes = modes.reshape(len(matrix.free), n, -1)[at_vertices].reshape(n * len(at_vertices), -1)
    if n > 1:
        transfer = kron(transfer, eye_array(n).toarray()).tobsr((n, n))
    if (
        matrix.operator is not None
        and matrix.cell_matrices is not None
        and _holds_whole_edges(matrix.space, matrix.free)
    ):
        vertices = matrix.free[at_vertices]
        coarse_matrix = matrix.cell_matrices.on_vertices()
        if len(vertices) < coarse_matrix.shape[0]:
            coarse_matrix = coarse_matrix[vertices][:, vertices]
        if matrix.operator.assembled is not None:
            coarse_matrix = csr_array(
                coarse_matrix + transfer.T @ matrix.restricted(matrix.operator.assembled) @ transfer
            )
        prolong = sparse.threaded_product(transfer)
        restrict = transfer.T.__matmul__
        respond = None
        above = 10 * coarse_matrix.nnz
    else:
        restriction = transfer.T.asformat(transfer.format)
        response = sparse.multiplied(matrix.entries, transfer)
        coarse_matrix = csr_array(sparse.multiplied(restriction, response))
        above = matrix.entries.nnz
        product_with = sparse.threaded_product if sparse.is_large(matrix.entries) else sparse.product_with
        prolong, restrict, respond = map(product_with, (transfer, restriction, response))
    coarse = multigrid_cycle(coarse_matrix, coarse_modes, n, above)

    def corrected(residual: Array) -> tuple[Array, Array]:
        at_vertices = coarse(restrict(residual))
        correction = prolong(at_vertices)
        return correction, matrix.product(correction) if respond is None else respond(at_vertices)

    return partial(smoother.around, corrected)


def _holds_whole_edges(space: Space, free: Array) -> bool:
    """Return whether the linear functions of the free vertices are zero at all Dirichlet nodes."""
    if len(free) == space.size:
        return True
    is_free = np.zeros(space.size, dtype=bool)
    is_free[free] = True
    transfer = from_linear(space)
    return not (abs(transfer) @ is_free[: transfer.shape[1]])[~is_free].any()
