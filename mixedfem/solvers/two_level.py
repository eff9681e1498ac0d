"""Multigrid for a quadratic element whose first coarse level is the linear element on the same cells.

What the linear element cannot show is rough, and a few steps of Chebyshev's iteration remove it. In thin cells each
step solves for whole lines of nodes across the thickness.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from mixedfem.fem import sparse
from mixedfem.fem.space import Space
from mixedfem.fem.sparse import Matrix
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import Shape
from mixedfem.solvers.krylov import Product
from mixedfem.solvers.multigrid import multigrid_cycle
from mixedfem.solvers.smoother import Chebyshev
from mixedfem.tensors import Array

_MOST_LEFT = {1: 0.05, 3: 0.3}
"""Beyond this, algebraic multigrid on the whole matrix is the quicker. For vectors it is much the dearer."""
_SLOWEST = 0.8
"""The same for a cycle that smooths along lines."""
_LITTLE_LEFT = 0.03
"""Below this, the coarse level limits the convergence, and the smoother can spare a step."""


def from_linear(space: Space) -> csr_array:
    """(functions, vertices): the linear element's functions, in terms of the space's own."""
    n_vertices = space.mesh.topology.numbers(1)[1]
    weights = {block: _linear_in(space.basis(block), block.shape) for block in space.dofmap.dofs}
    width = max(int(np.count_nonzero(own, axis=1).max()) for own in weights.values())
    columns = np.zeros((space.size, width), dtype=np.int32)
    values = np.zeros((space.size, width))
    for (block, dofs), vertices in zip(space.dofmap.dofs.items(), space.mesh.topology.numbers(1)[0], strict=True):
        seen_in = np.full(space.size, -1, dtype=np.int64)
        seen_in[dofs.ravel()] = np.arange(dofs.size)
        own = np.flatnonzero(seen_in >= 0)
        cells, functions = np.divmod(seen_in[own], dofs.shape[1])
        corners = np.argsort(weights[block] == 0, axis=1, kind="stable")[:, :width]
        of_corners = np.take_along_axis(weights[block], corners, axis=1).take(functions, axis=0)
        if block in space.dofmap.signs:
            of_corners *= space.dofmap.signs[block][cells, functions, None]
        values[own, : corners.shape[1]] = of_corners
        columns[own, : corners.shape[1]] = vertices[cells[:, None], corners.take(functions, axis=0)]
    starts = width * np.arange(space.size + 1, dtype=np.int32)
    transfer = csr_array((values.ravel(), columns.ravel(), starts), shape=(space.size, n_vertices))
    transfer.eliminate_zeros()
    return transfer


def _linear_in(basis: Basis, shape: Shape) -> Array:
    """(functions, corners)."""
    return np.asarray((lagrange(shape, len(shape.corners)).values(basis.nodes) @ basis.interpolation).round(12).T)


class LinearLevel(NamedTuple):
    transfer: csr_array
    """(free functions, free vertices)."""
    at_vertices: Array
    """Which of the free functions are at those vertices."""


def has_a_linear_level(space: Space, free: Array) -> bool:
    """With a function at every vertex, and with no more than half of the unknowns."""
    mesh = space.mesh
    is_at_a_vertex = space.dofmap.entities % 4 == 0
    is_one_to_a_vertex = not mesh.anywhere(is_at_a_vertex.sum() != mesh.topology.numbers(1)[1])
    return is_one_to_a_vertex and bool(0 < 2 * mesh.summed(is_at_a_vertex[free].sum()) <= mesh.summed(len(free)))


def linear_level(space: Space, free: Array) -> LinearLevel:
    entities = space.dofmap.entities[free]
    at_vertices = np.flatnonzero(entities % 4 == 0)
    transfer = from_linear(space)
    if len(free) < space.size:
        transfer = transfer[free][:, entities[at_vertices] // 4]
    return LinearLevel(transfer, at_vertices)


def two_level_cycle(
    matrix: Matrix, scale: Array, modes: Array, space: Space, free: Array, lines: Callable[[], Array] | None = None
) -> Product | None:
    """Or None if that would not work, as in needles. `lines` gives a label for each function, shared along a line."""
    if not has_a_linear_level(space, free):
        return None
    n = space.components
    smoother = Chebyshev.of(matrix, scale)
    left = smoother.leaves(np.repeat(space.dofmap.entities[free] % 4 != 0, n))
    if left <= _MOST_LEFT[n]:
        if left <= _LITTLE_LEFT:
            smoother.degree -= 1
        return _cycle(matrix, modes, space, free, smoother)
    del smoother
    labels = None if lines is None else lines()[free]
    if labels is None or np.bincount(labels).max() == 1:
        return None
    cycle = _cycle(matrix, modes, space, free, Chebyshev.along_lines(matrix, scale, labels))
    return cycle if _contraction(cycle, sparse.product_with(matrix), scale) <= _SLOWEST else None


def _contraction(cycle: Product, apply: Product, scale: Array) -> float:
    """How much of an error the fourth cycle leaves, in the energy norm."""
    error = scale * np.random.default_rng(0).standard_normal(len(scale))
    energies = []
    for _ in range(4):
        residual = apply(error)
        energies.append(error @ residual)
        error -= cycle(residual)
    return float(np.sqrt(abs(error @ apply(error) / energies[-1])))


def _cycle(matrix: Matrix, modes: Array, space: Space, free: Array, smoother: Chebyshev) -> Product:
    n = space.components
    transfer, at_vertices = linear_level(space, free)
    if n > 1:
        transfer = kron(transfer, eye_array(n).toarray()).tobsr((n, n))
    response = sparse.multiplied(matrix, transfer)
    restriction = transfer.T.asformat(transfer.format)
    coarse_modes = modes.reshape(len(free), n, -1)[at_vertices].reshape(n * len(at_vertices), -1)
    coarse = multigrid_cycle(csr_array(sparse.multiplied(restriction, response)), coarse_modes, n, matrix.nnz)
    prolong, restrict, respond = (sparse.product_with(own, matrix) for own in (transfer, restriction, response))

    def cycle(rhs: Array) -> Array:
        solution, residual = smoother.with_residual(rhs)
        correction = coarse(restrict(residual))
        residual -= respond(correction)
        solution += prolong(correction)
        solution += smoother(residual)
        return solution

    return cycle
