"""Natural modes: the lowest solutions of K u = ω² M u."""

import warnings

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg

from mixedfem import InputError, SolveError
from mixedfem.elasticity.supports import Supports
from mixedfem.mesh.sweep import Sweep
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.solver import Solver

_DENSE_UP_TO = 600
"""With at most this many unknowns, a dense eigensolver is quicker than Lanczos's method."""
_FACTORISED_UP_TO = 1.5e8
"""The most entries of the LU factors. An eigenproblem takes so many solves that large factors still pay."""
_EXTRA = 4
"""The modes that are found beyond those asked for, so that a repeated frequency at the end is not missed."""


def lowest_modes(K: csr_array, M: csr_array, supports: Supports, count: int, solver: Solver) -> tuple[Array, Array]:
    """Return ω², and a column of modal mass 1 for each mode. The free rigid motions come first.

    The layer of an extruded section can also shear from back to front, which a plane body cannot. Such modes are left
    out.
    """
    squares, shapes = _lowest(K, M, supports, count, solver)
    sweep = supports.space.mesh.sweep
    if sweep is None or sweep.radial is not None:
        return squares, shapes
    n_free = round(supports.projector.trace())
    while len(plane := np.flatnonzero(_is_plane(shapes, supports.points, sweep))) < count:
        if len(squares) == n_free:
            raise InputError(f"{count} modes were asked for, and the section has {len(plane)}")
        squares, shapes = _lowest(K, M, supports, min(2 * len(squares) + _EXTRA, n_free), solver)
    return squares[plane[:count]], shapes[:, plane[:count]]


def _is_plane(shapes: Array, points: Array, sweep: Sweep) -> Array:
    places = points[:, sweep.in_plane]
    _, first, line = np.unique((places / np.ptp(places)).round(9), axis=0, return_index=True, return_inverse=True)
    u = shapes.reshape(len(places), 3, -1)
    return np.asarray(np.linalg.norm(u - u[first[line.ravel()]], axis=(0, 1)) < 0.1 * np.linalg.norm(u, axis=(0, 1)))


def _lowest(K: csr_array, M: csr_array, supports: Supports, count: int, solver: Solver) -> tuple[Array, Array]:
    free = supports.projector
    rigid = _rigid_modes(M, supports)
    n_free = round(free.trace())
    wanted = count - rigid.shape[1]
    if count > n_free:
        raise InputError(f"{count} modes were asked for, and the body has {n_free} free unknowns")
    if wanted <= 0:
        return np.zeros(count), rigid[:, :count]
    if n_free <= max(_DENSE_UP_TO, 6 * (count + _EXTRA)):
        basis = scipy.linalg.orth(free.toarray(), rcond=1e-6)
        shapes = basis @ scipy.linalg.eigh(basis.T @ (K @ basis), basis.T @ (M @ basis))[1][:, rigid.shape[1] : count]
    else:
        shapes = _sparse(K, csr_array(free @ M @ free), supports, rigid, wanted + _EXTRA, solver)
    shapes /= np.sqrt(np.sum(shapes * (M @ shapes), axis=0))
    values = np.sum(shapes * (K @ shapes), axis=0)
    order = np.argsort(values)[:wanted]
    return np.append(np.zeros(rigid.shape[1]), np.maximum(values[order], 0)), np.hstack([rigid, shapes[:, order]])


def _rigid_modes(M: csr_array, supports: Supports) -> Array:
    columns = [np.empty((M.shape[0], 0))]
    for _, nodes, left in supports.loose:
        motions = np.zeros((supports.space.size, 3, left.shape[1]))
        motions[nodes] = supports.rigid_motions(nodes) @ left
        flat = motions.reshape(M.shape[0], -1)
        columns.append(flat @ np.linalg.inv(np.linalg.cholesky(flat.T @ (M @ flat))).T)
    return np.hstack(columns)


def _sparse(K: csr_array, M: csr_array, supports: Supports, rigid: Array, count: int, solver: Solver) -> Array:
    """Find modes by shift-invert Lanczos if K can be factorised, and otherwise by LOBPCG with multigrid."""
    shift = 1e-8 * K.trace() / M.trace() if rigid.size else 0.0  # so that a free body's matrix has an inverse
    equations = supports.linear_system(K + shift * M)
    momenta = M @ rigid

    def elastic(vectors: Array) -> Array:
        return np.asarray(supports.projector @ vectors - rigid @ (momenta.T @ vectors))

    start = elastic(np.random.default_rng(0).standard_normal((M.shape[0], count)))
    if solver.method == "direct" or (solver.method == "auto" and equations.fill <= _FACTORISED_UP_TO):
        inverse = Solver("direct").linear_solver(equations)
        operator = LinearOperator(
            M.shape, lambda load: elastic(inverse(load - momenta @ (rigid.T @ load))), dtype=float
        )
        try:
            return elastic(eigsh(equations.matrix, count, M, sigma=0, OPinv=operator, v0=start[:, 0], tol=1e-12)[1])
        except ArpackError as error:
            raise SolveError(f"the search for natural modes failed: {error}") from None

    def smooth(loads: Array) -> Array:
        return elastic(np.column_stack([equations.precondition(np.ascontiguousarray(load)) for load in loads.T]))

    solver.work.method = "iterative"
    shapes = start
    for _ in range(20):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # its own test is absolute; ours follows
            values, shapes = lobpcg(equations.matrix, shapes, M, smooth, tol=1e-300, maxiter=20, largest=False)
        residuals = (equations.matrix @ shapes - (M @ shapes) * values)[:, :-_EXTRA]
        if (np.sum(residuals * smooth(residuals), axis=0) <= 1e-12 * values[:-_EXTRA]).all():
            return np.asarray(shapes)
    raise SolveError('the search for natural modes did not converge; try solver="direct"')
