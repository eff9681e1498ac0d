"""Multigrid for a quadratic element whose first coarse level is the linear element on the same cells.

What the linear element cannot show is rough, and a few steps of Chebyshev's iteration remove it. Those are products
with a matrix, which threads share, and they see only residuals, for which single precision is enough. In thin cells
each step solves for whole lines of nodes across the thickness, in double precision.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csc_array, csr_array, eye_array, kron
from scipy.sparse.linalg import splu

from mixedfem.fem import sparse
from mixedfem.fem.space import Space
from mixedfem.fem.sparse import Matrix
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import Shape
from mixedfem.solvers.krylov import Product
from mixedfem.solvers.multigrid import multigrid_cycle
from mixedfem.tensors import Array

_DEGREE = 3
"""Of the smoother."""
_LANCZOS_STEPS = 12
_MOST_LEFT = {1: 0.05, 3: 0.3}
"""Beyond this, algebraic multigrid on the whole matrix is the quicker. For vectors it is much the dearer."""
_SLOWEST = 0.8
"""The same for a cycle that smooths along lines."""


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
    smoother = _Chebyshev(sparse.product_with(sparse.scaled(matrix, scale)), scale, np.float32)
    if smoother.leaves(np.repeat(space.dofmap.entities[free] % 4 != 0, n)) <= _MOST_LEFT[n]:
        return _cycle(matrix, modes, space, free, smoother)
    del smoother
    labels = None if lines is None else lines()[free]
    if labels is None or np.bincount(labels).max() == 1:
        return None
    apply = sparse.product_with(matrix)
    along_lines = _Chebyshev(
        lambda x: scale * apply(scale * x), scale, np.float64, _line_inverse(matrix, scale, labels)
    )
    cycle = _cycle(matrix, modes, space, free, along_lines)
    return cycle if _contraction(cycle, apply, scale) <= _SLOWEST else None


def _line_inverse(matrix: Matrix, scale: Array, labels: Array) -> Product:
    """Of the scaled matrix, without its entries between different lines."""
    rows = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(matrix.indptr))
    is_within = labels[rows] == labels[matrix.indices]
    rows = rows[is_within]
    columns = matrix.indices[is_within]
    blocks = csc_array((matrix.data[is_within] * scale[rows] * scale[columns], (rows, columns)), matrix.shape)
    solve: Product = splu(blocks, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    return solve


def _contraction(cycle: Product, apply: Product, scale: Array) -> float:
    """How much of an error the fourth cycle leaves, in the energy norm."""
    error = scale * np.random.default_rng(0).standard_normal(len(scale))
    energies = []
    for _ in range(4):
        residual = apply(error)
        energies.append(error @ residual)
        error -= cycle(residual)
    return float(np.sqrt(abs(error @ apply(error) / energies[-1])))


def _cycle(matrix: Matrix, modes: Array, space: Space, free: Array, smoother: _Chebyshev) -> Product:
    n = space.components
    transfer, at_vertices = linear_level(space, free)
    if n > 1:
        transfer = kron(transfer, eye_array(n).toarray()).tobsr((n, n))
    response = sparse.multiplied(matrix, transfer)
    restriction = transfer.T.asformat(transfer.format)
    coarse_modes = modes.reshape(len(free), n, -1)[at_vertices].reshape(n * len(at_vertices), -1)
    coarse = multigrid_cycle(csr_array(sparse.multiplied(restriction, response)), coarse_modes, n)
    prolong, restrict, respond = (sparse.product_with(own, matrix) for own in (transfer, restriction, response))

    def cycle(rhs: Array) -> Array:
        solution, residual = smoother.with_residual(rhs)
        correction = coarse(restrict(residual))
        residual -= respond(correction)
        solution += prolong(correction)
        solution += smoother(residual)
        return solution

    return cycle


class _Chebyshev:
    """The polynomial of the fourth kind, which needs no lower bound on the eigenvalues (Lottes, 2023).

    `product` is with the scaled matrix, in the given precision, and `relax` is a rough inverse of that.
    """

    def __init__(self, product: Product, scale: Array, precision: type, relax: Product = lambda x: x) -> None:
        self._product = product
        self._scale = scale
        self._precision = precision
        self._relax = relax
        self._largest = 1.1 * _largest_eigenvalue(product, relax, self._noise())

    def __call__(self, rhs: Array) -> Array:
        scaled, size = self._normalised(rhs)
        return np.asarray(self._steps(scaled, self._product, updates=False) * (size * self._scale))

    def with_residual(self, rhs: Array) -> tuple[Array, Array]:
        scaled, size = self._normalised(rhs)
        solution = self._steps(scaled, self._product, updates=True)
        return solution * (size * self._scale), scaled * (size / self._scale)

    def leaves(self, is_fine: Array) -> float:
        """How much of a random residual is left by smoothing the fine unknowns alone: compatible relaxation."""
        mask: Array = is_fine.astype(self._precision)
        residual = self._noise() * mask
        before = np.linalg.norm(residual)
        for _ in range(3):
            self._steps(residual, lambda x: self._product(x) * mask, updates=True)
        return float(np.linalg.norm(residual) / before)

    def _noise(self) -> Array:
        return np.random.default_rng(0).standard_normal(len(self._scale), np.float32).astype(self._precision)

    def _normalised(self, rhs: Array) -> tuple[Array, float]:
        scaled = self._scale * rhs
        size = float(np.linalg.norm(scaled)) or 1.0
        return np.multiply(scaled, 1 / size, out=np.empty(len(rhs), self._precision)), size

    def _steps(self, residual: Array, product: Product, *, updates: bool) -> Array:
        """From a guess of zero. The residual is changed, and is that of the result if it `updates`."""
        step = self._relax(residual) * (4 / 3 / self._largest)
        solution = step.copy()
        for i in range(1, _DEGREE):
            residual -= product(step)
            step *= (2 * i - 1) / (2 * i + 3)
            step += self._relax(residual) * ((8 * i + 4) / (2 * i + 3) / self._largest)
            solution += step
        if updates:
            residual -= product(step)
        return solution


def _largest_eigenvalue(product: Product, relax: Product, start: Array) -> float:
    """Of the one after the other, by Lanczos's method."""
    vector = np.zeros_like(start)
    following = start
    diagonal = []
    beside = []
    for _ in range(_LANCZOS_STEPS):
        relaxed = relax(following)
        beside.append(float(np.sqrt(following @ relaxed)))
        before = vector
        vector = following / beside[-1]
        relaxed = relaxed / beside[-1]
        following = product(relaxed)
        diagonal.append(float(following @ relaxed))
        following -= diagonal[-1] * vector + beside[-1] * before
    return float(eigvalsh_tridiagonal(diagonal, beside[1:])[-1])
