"""The inf-sup test of a mixed heat system, whose γ measures how much of a temperature gradient the flux can see."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator

from infsup.eigenproblem import BYTES_PER_DENSE_ENTRY, Eigenproblem
from mixedfem import InputError, SolveError, System
from mixedfem.fem.postprocessing.fields import Fields, NamedField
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
"""Temperatures. With more, Lanczos's method is quicker."""
_INNER_TOLERANCE = 1e-9
"""The tolerance of the solves with A inside Lanczos's method, far below that of its eigenvalues."""
_ROUNDING = 1e-12
"""An eigenvalue below this is zero."""


class Mode(Result):
    """A temperature pattern, scaled to a largest coefficient of 1, and its `gamma`. It can be plotted and written.

    `plot` cuts it where it peaks, unless it is given a plane, a line or a view.
    """

    def __init__(self, system: System, gamma: float, coefficients: Array) -> None:
        self.gamma = gamma
        problem = system.problem
        space = system.space
        self._pattern = Field(space, coefficients / coefficients[np.argmax(np.abs(coefficients))])
        named = {"temperature": NamedField(self._pattern, signed=True)}
        names = tuple(problem.materials)
        super().__init__(
            Fields(space.mesh, named, problem.material_ids, names, None, space.display_degree, shows_cells=True)
        )

    def cut(self) -> tuple[str, float]:
        """Return the plane through the peak of the mode on which it varies most."""
        space = self._pattern.space
        chunks = list(space.nodes_in(self.mesh.region("all")))
        x = np.hstack([chunk.x.reshape(3, -1) for chunk in chunks])
        values = np.concatenate([self._pattern(chunk).ravel() for chunk in chunks])
        peak = x[:, np.argmax(np.abs(values).round(6))]
        nearness = np.abs(x - peak[:, None]) <= 1e-6 * np.ptp(x, axis=1, keepdims=True)
        spreads = [np.ptp(values[near]).round(3) for near in nearness]
        areas = np.prod(np.ptp(x, axis=1)) / np.ptp(x, axis=1)
        axis = max(range(3), key=lambda i: (spreads[i] * (areas[i] > 0.1 * areas.max()), areas[i].round(9), i))
        return "xyz"[axis], float(peak[axis])

    def _usual_plane(self) -> tuple[str, float]:
        return self.cut()

    def temperature(self, points: ArrayLike) -> Array:
        """Return the pattern at some points.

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
    """Return the inf-sup constant γ, over the free temperatures and with any enforced flux.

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
    """Return the temperature patterns that the flux sees least.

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
    size = n_modes(system)
    if errors.count(count, "count") > size:
        raise InputError(f"{count} mode(s) were asked for, and the system has {size} free temperatures")
    dense = method == "dense" or (method == "auto" and size <= _DENSE_UP_TO) or size <= 2 * count + 1
    if dense:
        require_memory(BYTES_PER_DENSE_ENTRY * size**2, f"the dense method, on {size} temperatures,", SolveError)
    problem = eigenproblem_of(system, dense=dense)
    with serial_blas():
        values, vectors = problem.dense(count) if dense else problem.lanczos(count)
    coefficients = np.zeros((count, system.space.size))
    coefficients[:, system.constraints.free] = vectors.T
    values = system.primal_weight + (1 - system.primal_weight) * values
    gammas = np.sqrt(np.where(values < _ROUNDING, 0, np.minimum(values, 1)))
    return [Mode(system, float(gammas[i]), coefficients[i]) for i in np.argsort(values)]


def mixed(system: System) -> MixedSystem:
    if not isinstance(system, MixedSystem):
        raise InputError("the inf-sup test needs a mixed system, from mixedfem.assemble")
    return system


def eigenproblem_of(system: MixedSystem, *, dense: bool) -> Eigenproblem:
    """Return the eigenproblem of a heat system, over its free temperatures and with any enforced flux."""
    space = system.space
    free = system.constraints.free
    state = system.uniform(0.0, 0.0)
    n_flux = system.layout.sizes["q"]
    solver = Solver("direct") if dense else Solver(tolerance=_INNER_TOLERANCE, reused=True)
    solve = solver.linear_solver(system.flux_equations(state))

    def flux_mass_inverse(rhs: Array) -> Array:
        with_multipliers = np.zeros((system.layout["T"].start, *rhs.shape[1:]))
        with_multipliers[:n_flux] = rhs
        return solve(with_multipliers)[:n_flux]

    def norm_inverse(kept: Array) -> Callable[[Array], Array]:
        return Solver(reused=True).linear_solver(SPDSystem(space, free[kept], system.C))

    gradient = system.gradient.matrix(state)
    selection = eye_array(space.size, format="csr")[free]
    if dense:
        B = selection @ gradient.formed.T
    else:
        transposed = gradient.transposed()
        shape = len(free), n_flux
        B = LinearOperator(shape, lambda q: (transposed @ q)[free], lambda T: gradient @ (selection.T @ T), dtype=float)
    piece = space.dofmap.for_each_dof(system.mesh.topology.pieces)
    floating = np.setdiff1d(piece, piece[system.constraints.is_fixed])
    constants = (piece[free, None] == floating) * space.one[free, None]
    return Eigenproblem(flux_mass_inverse, B, system.C[free][:, free], constants, norm_inverse)


def n_modes(system: MixedSystem) -> int:
    """Return the number of eigenvalues: the free temperatures, less a constant for each piece that has none fixed."""
    piece = system.space.dofmap.for_each_dof(system.mesh.topology.pieces)
    return len(system.constraints.free) - len(np.setdiff1d(piece, piece[system.constraints.is_fixed]))
