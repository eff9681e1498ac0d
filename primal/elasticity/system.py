"""An elastic problem on one element: K u = F at rest, and M ü + K u = F in motion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem import InputError, Term
from mixedfem.elasticity import weak_form
from mixedfem.elasticity.conditions import Force
from mixedfem.elasticity.problem import Problem
from mixedfem.elasticity.state import Discretisation, ElasticState
from mixedfem.elasticity.supports import Supports
from mixedfem.elasticity.thermal_strain import ThermalStrain
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.space import Space
from mixedfem.mesh.search.property_jumps import warn_of_jumps
from mixedfem.numerics.tensors import Array
from mixedfem.reference.element import ElementChoice
from mixedfem.runtime import errors
from mixedfem.solvers import equations
from mixedfem.solvers.equations import Equations
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.values.value import POSITION
from primal import elements, recovery
from primal.elasticity.solution import Mode, Solution
from primal.elasticity.vibration import lowest_modes

_BALANCE = 1e-6
"""The fraction of the internal forces that may be out of balance, unless the solver's tolerance is loose."""


class System(Discretisation, Equations):
    """An elastic problem on one element. Unknown 3i + j is component j of the displacement at node i.

    Cells are shaped by no more nodes than the element has, for otherwise a rigid rotation would strain them.

    Parameters
    ----------
    problem : Problem
    element : str, or one for each shape, optional
        Such as "H20" or "T10". By default, the one with the mesh's own nodes.

    Attributes
    ----------
    n_unknowns : int
    K, M : scipy.sparse.csr_array
        The stiffness in N/m and the mass in kg, before any support.
    F : numpy.ndarray
        The loads at t = 0, the thermal one among them, in N.
    """

    def __init__(self, problem: Problem, element: ElementChoice = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected an elasticity.Problem, not {type(problem).__name__}")
        name, self._bases = elements.choose(problem.mesh, element)
        if any(material_id not in elements.ELEMENTS for material_id in name.split("+")):
            raise errors.unknown("primal element", name, elements.ELEMENTS)
        mesh = problem.mesh.with_nodes({shape: len(basis) for shape, basis in self._bases.items()})
        super().__init__(problem, mesh, name, self._bases.values())
        self.space = self.spaces["u"]
        self.supports = Supports(self.space, problem.conditions)
        self.thermal = ThermalStrain(problem, self.space, self.cells, self.gauss_points)
        self._stiffness = weak_form.Stiffness()
        self._mass = weak_form.Mass()
        self._loads = _loads_of(problem)
        self._warn_of_jumps()

    @cached_property
    def K(self) -> csr_array:
        return csr_array(self.stiffness, copy=True)

    @cached_property
    def M(self) -> csr_array:
        return self.mass.copy()

    @property
    def F(self) -> Array:
        return self.forces(0.0)

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE) -> Solution:
        """Find the static equilibrium.

        Parameters
        ----------
        solver : {"auto", "direct", "iterative"}
            "auto" chooses by size.
        tolerance : float
            The relative true residual at which an iterative solve stops.

        Returns
        -------
        Solution
        """
        method = Solver(solver, tolerance)
        if any("t" in applied.value.depends for applied in self.problem.values()):
            errors.warn("some values depend on t, but the problem is solved as a static one, at t = 0")
        state = self.at_rest(method)
        return Solution(state, method.statistics(self), self.residual(state))

    def modes(self, count: int = 6, *, solver: str = "auto") -> list[Mode]:
        """Find the natural modes with the lowest frequencies. A body that is free to move starts with some at 0 Hz.

        Parameters
        ----------
        count : int
            How many.
        solver : {"auto", "direct", "iterative"}
            "auto" chooses by size.

        Returns
        -------
        list of Mode
        """
        method = Solver(solver)
        K = csr_array(self.stiffness)
        M = self.mass
        squares, shapes = lowest_modes(K, M, self.supports, errors.count(count, "count"), method)
        modes = []
        for omega_squared, u in zip(squares, shapes.T, strict=True):
            state = ElasticState(self, u, 0.0, frequency=float(np.sqrt(omega_squared) / (2 * np.pi)))
            modes.append(Mode(state, method.statistics(self), K @ u - omega_squared * (M @ u)))
        return modes

    # What follows serves the solvers, and time integration.

    def _make_spaces(self) -> Mapping[str, Space]:
        return {"u": Space.on(self.mesh, self._bases, components=3)}

    @property
    def terms(self) -> Sequence[Term]:
        return [self._stiffness, *self._loads]

    def undeformed(self, time: float) -> ElasticState:
        return ElasticState(self, np.zeros(self.n_unknowns), time)

    @property
    def stiffness(self) -> Matrix:
        """The stiffness matrix that solves use. A user's changes to `K` do not reach it."""
        matrix: Matrix = self._stiffness.matrix(self.undeformed(0.0))
        return matrix

    @property
    def mass(self) -> csr_array:
        self.problem.require_densities()
        matrix: csr_array = self._mass.matrix(self.undeformed(0.0))
        return matrix

    def forces(self, time: float) -> Array:
        """Return the load vector F at a time."""
        return 0 - self.residual(self.undeformed(time), self._loads)

    def at_rest(self, solver: Solver, time: float = 0.0) -> ElasticState:
        """Return the state of static equilibrium under the loads of one time."""
        self.supports.require_held()
        return equations.solve(self.undeformed(time), solver).state

    @property
    def constraints(self) -> Supports:
        return self.supports

    def linearised(self, state: ElasticState) -> SPDSystem:
        return self.supports.borrowing(self.stiffness)

    def imbalance(self, state: ElasticState, tolerance: float) -> tuple[float, float]:
        """Return the force that is out of balance. A stiff part that its support moves starts far from equilibrium."""
        residual = self.residual(state)
        internal_forces = scipy.linalg.norm(residual + self.forces(state.time))
        return scipy.linalg.norm(self.supports.projector @ residual), max(_BALANCE, 100 * tolerance) * internal_forces

    def _warn_of_jumps(self) -> None:
        """Warn of constants that jump within a material, because stress is recovered as if it were smooth there."""
        problem = self.problem
        for material_id, material in enumerate(problem.materials.values()):
            values = [*material.hooke.constants, *(material.expansion.entries if material.expansion else ())]
            if any(value.depends & POSITION for value in values):
                level = float(np.mean(self.thermal.temperature(0.0)(self.cells[0]).real))
                warn_of_jumps(
                    problem.material_name(material_id),
                    values,
                    self.mesh,
                    problem.cells_of(material_id),
                    None,
                    level,
                    0.0,
                )


def _loads_of(problem: Problem) -> list[Term]:
    loads: list[Term] = []
    for material_id, material in enumerate(problem.materials.values()):
        loads.append(weak_form.BodyForce(material.body_force.entries, material_id=material_id))
        if problem.temperature is not None:
            loads.append(weak_form.ThermalLoad(material_id, problem.heats_in_time))
    return loads + [
        weak_form.SurfaceForce(name, condition)
        for name, condition in problem.conditions
        if isinstance(condition, Force)
    ]


def assemble(problem: Problem, element: ElementChoice = None) -> System:
    """Discretise an elastic problem with a primal element.

    Parameters
    ----------
    problem : Problem
    element : str, or one for each shape, optional
        Such as "H20" or "T10". By default, the one with the mesh's own nodes.

    Returns
    -------
    System
        To solve, to find the modes of, or to set vibrating.
    """
    return System(problem, element)


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    stress: str = "averaged",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> Solution:
    """Find the displacement and the stress of a body at rest.

    Parameters
    ----------
    problem : Problem
    element : str, or one for each shape, optional
        Such as "H20" or "T10". By default, the one with the mesh's own nodes.
    stress : {"raw", "averaged", "projected"}
        As it is in each cell; averaged at the nodes; or projected in L2.
    solver : {"auto", "direct", "iterative"}
        "auto" chooses by size.
    tolerance : float
        The relative true residual at which an iterative solve stops.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import mixedfem as mf
    >>> from primal import elasticity as el
    >>> faces = {name: el.Symmetry() for name in ("xmin", "ymin", "zmin")} | {"xmax": el.Traction((2e6, 0, 0))}
    >>> bar = el.Problem(mf.box((2, 1, 1)), {"all": el.Material(young=200e9, poisson=0.3)}, faces)
    >>> print(f"{el.solve(bar).displacement((1, 0, 0))[0]:.1e} m")
    1.0e-05 m
    """
    recovery.checked(stress)
    return assemble(problem, element).solve(solver=solver, tolerance=tolerance).recovered(stress)
