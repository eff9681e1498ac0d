"""Multigrid for a quadratic element whose first coarse level is the linear element on the same cells.

What the linear element cannot show is rough, and a few steps of Chebyshev's iteration remove it. Those are products
with a matrix, which threads share, and they see only residuals, for which single precision is enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array, eye_array, kron

from mixedfem.fem import sparse
from mixedfem.fem.space import Space
from mixedfem.fem.sparse import Matrix
from mixedfem.reference.families import lagrange
from mixedfem.solvers.krylov import Product
from mixedfem.solvers.multigrid import multigrid_cycle
from mixedfem.tensors import Array

_DEGREE = {1: 3, 3: 3}
"""Of the smoother, by the number of components."""
_LANCZOS_STEPS = 12
_MOST_LEFT = {1: 0.05, 3: 0.3}
"""Beyond this, algebraic multigrid on the whole matrix is the quicker. For vectors it is much the dearer."""


def from_linear(space: Space) -> csr_array:
    """(functions, vertices): the linear element's functions, in terms of the space's own."""
    n_vertices = space.mesh.topology.numbers(1)[1]
    rows, columns, values = [], [], []
    is_done = np.zeros(space.size, dtype=bool)
    for (block, dofs), vertices in zip(space.dofmap.dofs.items(), space.mesh.topology.numbers(1)[0], strict=True):
        basis = space.basis(block)
        local = (lagrange(block.shape, len(block.shape.corners)).values(basis.nodes) @ basis.interpolation).round(12)
        seen_in = np.full(space.size, -1)
        seen_in[dofs.ravel()] = np.arange(dofs.size)
        own = np.flatnonzero((seen_in >= 0) & ~is_done)
        is_done[own] = True
        cells, functions = np.divmod(seen_in[own], len(basis))
        weights = local.T[functions]
        if block in space.dofmap.signs:
            weights = weights * space.dofmap.signs[block][cells, functions, None]
        which, corners = np.nonzero(weights)
        rows.append(own[which])
        columns.append(vertices[cells[which], corners])
        values.append(weights[which, corners])
    places = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return csr_array((np.concatenate(values), places), shape=(space.size, n_vertices))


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


def two_level_cycle(matrix: Matrix, scale: Array, modes: Array, space: Space, free: Array) -> Product | None:
    """Or None if that would not work: thin cells and anisotropy leave smooth errors that are not linear ones."""
    if not has_a_linear_level(space, free):
        return None
    n = space.components
    smoother = _Chebyshev(matrix, scale, _DEGREE[n])
    if smoother.leaves(np.repeat(space.dofmap.entities[free] % 4 != 0, n)) > _MOST_LEFT[n]:
        return None

    transfer, at_vertices = linear_level(space, free)
    if n > 1:
        transfer = kron(transfer, eye_array(n).toarray()).tobsr((n, n))
    response = matrix @ transfer
    restriction = transfer.T.asformat(transfer.format)
    coarse_modes = modes.reshape(len(free), n, -1)[at_vertices].reshape(n * len(at_vertices), -1)
    coarse = multigrid_cycle(csr_array(restriction @ response), coarse_modes, n)
    prolong, restrict, respond = map(sparse.product_with, (transfer, restriction, response))

    def cycle(rhs: Array) -> Array:
        solution, residual = smoother.with_residual(rhs)
        correction = coarse(restrict(residual))
        residual -= respond(correction)
        solution += prolong(correction)
        solution += smoother(residual)
        return solution

    return cycle


class _Chebyshev:
    """The polynomial of the fourth kind, which needs no lower bound on the eigenvalues (Lottes, 2023)."""

    def __init__(self, matrix: Matrix, scale: Array, degree: int) -> None:
        self._degree = degree
        self._scale = scale
        self._product = sparse.product_with(sparse.scaled(matrix, self._scale))
        self._largest = 1.1 * _largest_eigenvalue(self._product, len(self._scale))

    def __call__(self, rhs: Array) -> Array:
        scaled, size = self._in_single_precision(rhs)
        return np.asarray(self._steps(scaled, self._product, updates=False) * (size * self._scale))

    def with_residual(self, rhs: Array) -> tuple[Array, Array]:
        scaled, size = self._in_single_precision(rhs)
        solution = self._steps(scaled, self._product, updates=True)
        return solution * (size * self._scale), scaled * (size / self._scale)

    def leaves(self, is_fine: Array) -> float:
        """How much of a random residual is left by smoothing the fine unknowns alone: compatible relaxation."""
        mask = is_fine.astype(np.float32)
        residual = np.random.default_rng(0).standard_normal(len(mask), np.float32) * mask
        before = np.linalg.norm(residual)
        for _ in range(3):
            self._steps(residual, lambda x: self._product(x) * mask, updates=True)
        return float(np.linalg.norm(residual) / before)

    def _in_single_precision(self, rhs: Array) -> tuple[Array, float]:
        scaled = self._scale * rhs
        size = float(np.linalg.norm(scaled)) or 1.0
        return np.multiply(scaled, 1 / size, out=np.empty(len(rhs), np.float32)), size

    def _steps(self, residual: Array, product: Product, *, updates: bool) -> Array:
        """From a guess of zero. The residual is changed, and is that of the result if it `updates`."""
        step = residual * (4 / 3 / self._largest)
        solution = step.copy()
        for i in range(1, self._degree):
            residual -= product(step)
            step *= (2 * i - 1) / (2 * i + 3)
            step += residual * ((8 * i + 4) / (2 * i + 3) / self._largest)
            solution += step
        if updates:
            residual -= product(step)
        return solution


def _largest_eigenvalue(product: Product, size: int) -> float:
    """By Lanczos's method."""
    vector = np.random.default_rng(0).standard_normal(size, np.float32)
    vector /= np.linalg.norm(vector)
    before = np.zeros_like(vector)
    diagonal = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):
        following = product(vector) - beside[-1] * before
        diagonal.append(float(following @ vector))
        following -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(following)))
        before, vector = vector, following / beside[-1]
    return float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
