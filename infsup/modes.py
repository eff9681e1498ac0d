"""The inf-sup eigenproblem B A⁻¹ Bᵀ x = γ² C x: how much of a temperature's gradient the flux can feel."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from mixedfem import InputError, SolveError, System, errors
from mixedfem.discrete.fields import Fields, Named
from mixedfem.discrete.space import Field
from mixedfem.machine import require_memory, serial_blas
from mixedfem.mixed import MixedSystem
from mixedfem.result import Result
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array

METHODS = ("auto", "dense", "sparse")
_DENSE_UP_TO = 400
_SHIFT = 0.01
"""ARPACK's tolerance is relative, and could never be met by an eigenvalue of zero."""


class Mode(Result):
    """A temperature pattern, scaled to a largest coefficient of 1, and its `gamma`. It can be plotted and written."""

    def __init__(self, system: System, gamma: float, coefficients: Array) -> None:
        self.gamma = gamma
        problem, space = system.problem, system.space
        named = {"temperature": Named(Field(space, coefficients / coefficients[np.argmax(np.abs(coefficients))]))}
        self._fields = Fields(problem.mesh, named, problem.parts, tuple(problem.materials), None, space.quadratic)

    def temperature(self, points: ArrayLike) -> Array:
        return self._fields.probe("temperature", points)


def constant(system: System, *, method: str = "auto") -> float:
    """γ, between 0 and 1, over the free temperatures and with any enforced flux.

    `method` is "dense", "sparse" (Lanczos, which never forms A⁻¹), or "auto" to choose by size.
    """
    return worst_modes(system, 1, method=method)[0].gamma


def worst_modes(system: System, count: int = 1, *, method: str = "auto") -> list[Mode]:
    """The modes with the smallest γ, worst first. The sparse method may give a repeated γ only once."""
    if not isinstance(system, MixedSystem):
        raise InputError("the inf-sup test needs a mixed system, from mixedfem.assemble")
    method = errors.known_name("method", method, METHODS)
    free = _free(system)
    if errors.count(count, "count") > len(free):
        raise InputError(f"{count} mode(s) were asked for, and the system has {len(free)} free temperatures")
    dense = method == "dense" or (method == "auto" and len(free) <= _DENSE_UP_TO) or len(free) <= 2 * count + 1
    conductance = system.C[free][:, free]
    with serial_blas():
        values, vectors = (_dense if dense else _sparse)(system, free, conductance, count)
    coefficients = np.zeros((count, system.space.size))
    coefficients[:, free] = vectors.T
    gammas = np.sqrt(np.where(values < 1e-12, 0, np.minimum(values, 1)))
    return [Mode(system, float(gammas[i]), coefficients[i]) for i in np.argsort(values)]


def _free(system: MixedSystem) -> Array:
    """Both sides vanish on a constant; holding one vertex of each piece with no fixed temperature leaves it out."""
    mesh, space, held = system.problem.mesh, system.space, system.is_fixed.copy()
    piece = np.empty(space.size, dtype=int)
    for block, unknowns in space.unknowns.items():
        piece[unknowns] = mesh.topology.pieces[block.cells, None]
    loose = np.flatnonzero(~np.isin(piece, piece[held]) & (space.one != 0))
    held[loose[np.unique(piece[loose], return_index=True)[1]]] = True
    return np.flatnonzero(~held)


def _dense(system: MixedSystem, free: Array, conductance: csr_array, count: int) -> tuple[Array, Array]:
    require_memory(40.0 * len(free) ** 2, f"the dense method, on {len(free)} temperatures,", SolveError)
    inverse = Solver("direct").inverse(system.flux_law(np.zeros(system.n_unknowns), 0.0))
    coupling = system.coupling.formed[free]
    coupling.resize(len(free), system.temperatures.start)  # the multipliers carry no heat
    batches = (coupling[first : first + 64].T.toarray() for first in range(0, len(free), 64))
    schur = -np.hstack([coupling @ inverse(batch) for batch in batches])
    try:
        values, vectors = scipy.linalg.eigh(schur, conductance.toarray(), subset_by_index=(0, count - 1))
    except scipy.linalg.LinAlgError:
        raise SolveError("C is singular to rounding: the cells are too thin, or the contrast too large") from None
    return values, vectors


def _sparse(system: MixedSystem, free: Array, conductance: csr_array, count: int) -> tuple[Array, Array]:
    flux_inverse = Solver(tolerance=1e-9, reused=True).inverse(system.flux_law(np.zeros(system.n_unknowns), 0.0))
    primal_inverse = Solver(reused=True).inverse(system.definite(system.C, free))

    def shifted_schur(vector: Array) -> Array:
        temperature, drive = np.zeros(system.space.size), np.zeros(system.temperatures.start)
        temperature[free] = vector
        drive[system.fluxes] = system.coupling.drive(temperature)
        heat = system.coupling.heat(flux_inverse(drive)[system.fluxes])
        return np.asarray(_SHIFT * (conductance @ vector) - heat[free])

    try:
        values, vectors = eigsh(
            LinearOperator(conductance.shape, shifted_schur, dtype=float),
            count,
            M=conductance,
            Minv=LinearOperator(conductance.shape, primal_inverse, dtype=float),
            which="SA",
            v0=np.random.default_rng(0).standard_normal(len(free)),
            ncv=min(len(free), 2 * count + 40),
            maxiter=300,
            tol=1e-5,
        )
    except ArpackNoConvergence:
        raise SolveError('the Lanczos iteration for γ did not converge; try method="dense"') from None
    return values - _SHIFT, vectors
