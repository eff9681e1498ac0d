"""The p-multigrid of a higher-order element, whose coarse levels have lower degrees on the same cells.

What the lower degree cannot represent is oscillatory, and a few steps of Chebyshev's iteration remove it. In thin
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
from mixedfem.reference.families import coefficients_in
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.runtime.policy import POLICY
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


def lower_space(space: Space, degree: int) -> Space:
    """Return the Lagrange space of degree 1 or 2, which has at most one function on each entity."""
    return Space.on(space.mesh, {shape: lagrange_of_degree(shape, degree) for shape in space.bases})


def prolongation(coarse: Space, space: Space) -> csr_array:
    """Return the (functions, coarse functions) matrix that interpolates from a lower space."""
    weights = {block: coefficients_in(space.basis(block), coarse.basis(block)) for block in space.dofmap.dofs}
    width = max(int(np.count_nonzero(in_block, axis=1).max()) for in_block in weights.values())
    columns = np.zeros((space.size, width), dtype=np.int32)
    values = np.zeros((space.size, width))
    for block, dofs in space.dofmap.dofs.items():
        seen_in = np.full(space.size, -1, dtype=np.int64)
        seen_in[dofs.ravel()] = np.arange(dofs.size, dtype=np.min_scalar_type(dofs.size))
        in_block = np.flatnonzero(seen_in >= 0)
        cells, functions = np.divmod(seen_in[in_block], dofs.shape[1])
        used = np.argsort(weights[block] == 0, axis=1, kind="stable")[:, :width]
        of_used = np.take_along_axis(weights[block], used, axis=1).take(functions, axis=0)
        if block in space.dofmap.signs:
            of_used *= space.dofmap.signs[block][cells, functions, None]
        values[in_block, : used.shape[1]] = of_used
        columns[in_block, : used.shape[1]] = coarse.dofmap.dofs[block][cells[:, None], used.take(functions, axis=0)]
    starts = width * np.arange(space.size + 1, dtype=np.int32)
    transfer = csr_array((values.ravel(), columns.ravel(), starts), shape=(space.size, coarse.size))
    transfer.eliminate_zeros()
    return transfer


class CoarseLevel(NamedTuple):
    """A level of lower degree. A function of it is free if those of the finer level on its entity are."""

    space: Space
    free: Array
    transfer: csr_array
    """The (free functions, free coarse functions) prolongation."""
    representatives: Array
    """For each free coarse function, one of the free fine functions on the same entity."""
    holds_whole_faces: bool
    """Whether the free coarse functions are zero at all Dirichlet nodes."""

    @classmethod
    def of(cls, space: Space, free: Array, degree: int) -> CoarseLevel:
        coarse = lower_space(space, degree)
        fine = np.empty(coarse.size, dtype=int)
        for block, dofs in coarse.dofmap.dofs.items():
            members = space.basis(block).members
            fine[dofs] = space.dofmap.dofs[block][:, [members[entity][0] for entity in coarse.basis(block).entities]]
        transfer = prolongation(coarse, space)
        if len(free) == space.size:
            return cls(coarse, np.arange(coarse.size), transfer, fine, True)
        places = np.full(space.size, -1)
        places[free] = np.arange(len(free))
        kept = np.flatnonzero(places[fine] >= 0)
        is_whole = not transfer[np.flatnonzero(places < 0)][:, kept].nnz
        return cls(coarse, kept, transfer[free][:, kept], places[fine[kept]], is_whole)


def has_a_linear_level(space: Space, free: Array) -> bool:
    """Return whether the space has a function at every vertex, and those are at most half of the free ones."""
    mesh = space.mesh
    is_at_a_vertex = space.dofmap.entities % 4 == 0
    is_one_to_a_vertex = not mesh.comm.any(is_at_a_vertex.sum() != mesh.topology.numbers(1)[1])
    return is_one_to_a_vertex and bool(0 < 2 * mesh.comm.sum(is_at_a_vertex[free].sum()) <= mesh.comm.sum(len(free)))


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
    level = CoarseLevel.of(space, free, 2 if space.degree > 2 else 1)
    if space.degree > 2:  # algebraic multigrid does not work well on such a matrix, whatever its cells
        return _cycle(matrix, level, modes, smoother)
    left = smoother.leaves(np.repeat(space.dofmap.entities[free] % 4 != 0, n))
    if left <= (_MAX_LEFT_FOR_SCALARS if n == 1 else _MAX_LEFT_FOR_VECTORS):
        if left <= _LITTLE_LEFT:
            smoother.degree -= 1
        return _cycle(matrix, level, modes, smoother)
    del smoother
    labels = None if lines is None else lines()[free]
    if labels is None or np.bincount(labels).max() == 1:
        return None
    cycle = _cycle(matrix, level, modes, Chebyshev.along_lines(matrix.entries, scale, labels))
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


def auxiliary_cycle(matrix: RestrictedMatrix, scale: Array) -> Product | None:
    """Return a cycle for a space that has no functions at vertices, with the linear element as its coarse level."""
    space, free = matrix.space, matrix.free
    coarse = lower_space(space, 1)
    transfer = prolongation(coarse, space)
    kept = np.arange(coarse.size)
    if len(free) < space.size:
        kept = np.setdiff1d(kept, transfer[np.setdiff1d(np.arange(space.size), free, assume_unique=True)].indices)
        transfer = transfer[free][:, kept]
    if not len(kept) or matrix.has_fewer_entries(POLICY.tuned_multigrid_from):
        return None
    smoother = Chebyshev.pointwise(matrix.in_single_precision, scale)
    return _around(matrix, CoarseLevel(coarse, kept, transfer, kept, True), np.ones((len(kept), 1)), smoother)


def _cycle(matrix: RestrictedMatrix, level: CoarseLevel, modes: Array, smoother: Chebyshev) -> Product:
    n = matrix.space.components
    coarse_modes = modes.reshape(len(matrix.free), n, -1)[level.representatives].reshape(n * len(level.free), -1)
    return _around(matrix, level, coarse_modes, smoother)


def _around(matrix: RestrictedMatrix, level: CoarseLevel, coarse_modes: Array, smoother: Chebyshev) -> Product:
    """Return the cycle that smooths before and after a correction from the Galerkin matrix of a coarse level."""
    n = matrix.space.components
    transfer = level.transfer if n == 1 else kron(level.transfer, eye_array(n).toarray()).tobsr((n, n))
    if matrix.operator is not None and matrix.cell_matrices is not None and level.holds_whole_faces:
        coarse_matrix = matrix.cell_matrices.on(level.space)
        if len(level.free) < level.space.size:
            coarse_matrix = coarse_matrix[level.free][:, level.free]
        if matrix.operator.assembled is not None:
            on_faces = matrix.restricted(matrix.operator.assembled)
            coarse_matrix = csr_array(sparse.added(coarse_matrix, csr_array(transfer.T @ (on_faces @ transfer))))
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
    coarse = None
    if level.space.degree > 1 and coarse_matrix.nnz >= POLICY.tuned_multigrid_from:
        lower = RestrictedMatrix.of_entries(Space(level.space.dofmap, n), level.free, coarse_matrix)
        coarse = two_level_cycle(lower, coarse_matrix.diagonal() ** -0.5, coarse_modes)
    coarse_cycle = coarse or multigrid_cycle(coarse_matrix, coarse_modes, n, above)

    def corrected(residual: Array) -> tuple[Array, Array]:
        on_the_coarse_level = coarse_cycle(restrict(residual))
        correction = prolong(on_the_coarse_level)
        return correction, matrix.product(correction) if respond is None else respond(on_the_coarse_level)

    return partial(smoother.around, corrected)
