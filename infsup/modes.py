"""The inf-sup eigenproblem B A⁻¹ Bᵀ x = γ² C x: how much of a temperature's gradient the flux can feel."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from mixedfem import InputError, SolveError, System
from mixedfem.fem.postprocessing.fields import Fields, Named
from mixedfem.fem.space import Field
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.io.result import Result
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import errors
from mixedfem.runtime.machine import require_memory, serial_blas
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.solver import Solver

METHODS = ("auto", "dense", "sparse")
_DENSE_UP_TO = 400
_SHIFT = 0.01
"""ARPACK's tolerance is relative, and could never be met by an eigenvalue of zero."""


class Mode(Result):
    """A temperature pattern, scaled to a largest coefficient of 1, and its `gamma`. It can be plotted and written.

    `plot` cuts it where it peaks, unless it is given a plane, a line or a view.
    """

    def __init__(self, system: System, gamma: float, coefficients: Array) -> None:
        self.gamma = gamma
        problem = system.problem
        space = system.space
        self._pattern = Field(space, coefficients / coefficients[np.argmax(np.abs(coefficients))])
        named = {"temperature": Named(self._pattern, signed=True)}
        names = tuple(problem.materials)
        super().__init__(Fields(space.mesh, named, problem.parts, names, None, space.quadratic, shows_cells=True))

    def cut(self) -> tuple[str, float]:
        """The plane through its peak on which it varies most."""
        space = self._pattern.space
        samples = list(space.nodes_in(self.mesh.region("all")))
        x = np.hstack([sample.x.reshape(3, -1) for sample in samples])
        values = np.concatenate([self._pattern(sample).ravel() for sample in samples])
        peak = x[:, np.argmax(np.abs(values).round(6))]
        nearness = np.abs(x - peak[:, None]) <= 1e-6 * np.ptp(x, axis=1, keepdims=True)
        spreads = [np.ptp(values[near]).round(3) for near in nearness]
        areas = np.prod(np.ptp(x, axis=1)) / np.ptp(x, axis=1)
        axis = max(range(3), key=lambda i: (spreads[i] * (areas[i] > 0.1 * areas.max()), areas[i].round(9), i))
        return "xyz"[axis], float(peak[axis])

    def _usual_plane(self) -> tuple[str, float]:
        return self.cut()

    def temperature(self, points: ArrayLike) -> Array:
        """The pattern at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        float, or numpy.ndarray (n,)
            With no unit.
        """
        return self.fields.probe("temperature", points)


def constant(system: System, *, method: str = "auto") -> float:
    """The inf-sup constant γ, over the free temperatures and with any enforced flux.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`.
    method : {"auto", "dense", "sparse"}
        "sparse" is Lanczos's, which never forms A⁻¹. "auto" chooses by size.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> import infsup, mixedfem as mf
    >>> system = mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1)}), "HC8/8")
    >>> print(f"{infsup.constant(system):.3f}")
    1.000
    """
    return worst_modes(system, 1, method=method)[0].gamma


def worst_modes(system: System, count: int = 1, *, method: str = "auto") -> list[Mode]:
    """The temperature patterns that the flux feels least.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`.
    count : int
        How many.
    method : {"auto", "dense", "sparse"}
        As for `constant`. The sparse one may give a repeated γ only once.

    Returns
    -------
    list of Mode
        That with the smallest γ first.
    """
    system = mixed(system)
    method = errors.known_name("method", method, METHODS)
    free = free_temperatures(system)
    if errors.count(count, "count") > len(free):
        raise InputError(f"{count} mode(s) were asked for, and the system has {len(free)} free temperatures")
    dense = method == "dense" or (method == "auto" and len(free) <= _DENSE_UP_TO) or len(free) <= 2 * count + 1
    conductance = system.C[free][:, free]
    with serial_blas():
        values, vectors = (dense_eigenpairs if dense else _sparse)(system, free, conductance, count)
    coefficients = np.zeros((count, system.space.size))
    coefficients[:, free] = vectors.T
    values = system.primal_share + (1 - system.primal_share) * values
    gammas = np.sqrt(np.where(values < 1e-12, 0, np.minimum(values, 1)))
    return [Mode(system, float(gammas[i]), coefficients[i]) for i in np.argsort(values)]


def mixed(system: System) -> MixedSystem:
    if not isinstance(system, MixedSystem):
        raise InputError("the inf-sup test needs a mixed system, from mixedfem.assemble")
    return system


def free_temperatures(system: MixedSystem) -> Array:
    """Both sides vanish on a constant; holding one vertex of each piece with no fixed temperature leaves it out."""
    space = system.space
    held = system.fixed.is_fixed.copy()
    piece = space.dofmap.for_each_dof(system.mesh.topology.pieces)
    loose = np.flatnonzero(~np.isin(piece, piece[held]) & (space.one != 0))
    held[loose[np.unique(piece[loose], return_index=True)[1]]] = True
    return np.flatnonzero(~held)


def dense_eigenpairs(system: MixedSystem, free: Array, conductance: csr_array, count: int) -> tuple[Array, Array]:
    require_memory(40.0 * len(free) ** 2, f"the dense method, on {len(free)} temperatures,", SolveError)
    state = system.uniform(0.0, 0.0)
    solve_for_flux = Solver("direct").linear_solver(system.flux_equations(state))
    B = csr_array(system.gradient.matrix(state).formed.T)[free]
    B.resize(len(free), system.slices["T"].start)  # the multipliers carry no heat
    batches = (B[first : first + 64].T.toarray() for first in range(0, len(free), 64))
    schur = np.hstack([B @ solve_for_flux(batch) for batch in batches])
    try:
        values, vectors = scipy.linalg.eigh(schur, conductance.toarray(), subset_by_index=(0, count - 1))
    except scipy.linalg.LinAlgError:
        raise SolveError("C is singular to rounding: the cells are too thin, or the contrast too large") from None
    return values, vectors


def _sparse(system: MixedSystem, free: Array, conductance: csr_array, count: int) -> tuple[Array, Array]:
    state = system.uniform(0.0, 0.0)
    solve_for_flux = Solver(tolerance=1e-9, reused=True).linear_solver(system.flux_equations(state))
    primal_inverse = Solver(reused=True).linear_solver(SPDSystem(system.space, free, system.C))
    fluxes = system.slices["q"]

    def shifted_schur(vector: Array) -> Array:
        T = np.zeros(system.space.size)
        T[free] = vector
        gradient = np.zeros(system.slices["T"].start)
        gradient[fluxes] = system.gradient.matrix(state) @ T
        q = -solve_for_flux(gradient)[fluxes]
        return np.asarray(_SHIFT * (conductance @ vector) + (system.divergence.matrix(state) @ q)[free])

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
