"""An elastic problem on one element: K u = F at rest, and M ü + K u = F in motion."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem import InputError, errors
from mixedfem.discrete.space import Quantity, Space
from mixedfem.elements import ElementChoice
from mixedfem.machine import serial_blas
from mixedfem.meshes.validity import require_integrable
from mixedfem.solution import Statistics
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.system import gauss_points_for, require_room
from mixedfem.tensors import Array
from primal import elements, recovery
from primal.elasticity.body import Body
from primal.elasticity.problem import Problem
from primal.elasticity.solution import Mode, Solution
from primal.elasticity.supports import Supports
from primal.elasticity.vibration import equations_of, lowest_modes


class System:
    """It has `problem`, `element`, `n_unknowns`, and K, M and F before any support. Unknown 3i + j is u_j at node i.

    Cells are shaped by no more nodes than the element has, for otherwise a rigid rotation would strain them.
    """

    def __init__(self, problem: Problem, element: ElementChoice = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected an elasticity.Problem, not {type(problem).__name__}")
        self.problem, (self.element, bases) = problem, elements.choose(problem.mesh, element)
        if any(name not in elements.ELEMENTS for name in self.element.split("+")):
            raise errors.unknown("primal element", self.element, elements.ELEMENTS)
        mesh = problem.mesh._with_nodes({shape: len(basis) for shape, basis in bases.items()})
        require_room(mesh, gauss_points := gauss_points_for(mesh, bases.values()))
        require_integrable(mesh.points, mesh.blocks, mesh.inspection.folded, gauss_points)
        self.body = Body(problem, Space(mesh, bases), gauss_points)
        self.supports, self.n_unknowns = Supports(self.body.space, problem.boundaries), 3 * self.body.space.size
        self.body.warn_of_jumps()

    @cached_property
    def K(self) -> csr_array:
        return self.stiffness.copy()

    @cached_property
    def M(self) -> csr_array:
        return self.mass.copy()

    @property
    def F(self) -> Array:
        """At t = 0, with the thermal load."""
        return self.loads(0.0)[0].copy()

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE) -> Solution:
        """The body at rest. `solver` is "auto", "direct" or "iterative"; `tolerance` is the latter's."""
        method = Solver(solver, tolerance)
        if self.body.loads_vary or self.supports.moves:
            errors.doubt("some values depend on t, but the problem is solved as a static one, at t = 0")
        return self.solution(self.at_rest(method), 0.0, method)

    def modes(self, count: int = 6, *, solver: str = "auto") -> list[Mode]:
        """The natural modes with the lowest frequencies. A body that is free to move starts with some at 0 Hz."""
        method, modes = Solver(solver), []
        values, shapes = lowest_modes(self.stiffness, self.mass, self.supports, errors.count(count, "count"), method)
        for value, shape in zip(values, shapes.T, strict=True):
            unbalanced = self.stiffness @ shape - value * (self.mass @ shape)
            modes.append(Mode(self.body, self.supports, shape, unbalanced, None, 0.0, self._statistics(method)))
            modes[-1].frequency = float(np.sqrt(value) / (2 * np.pi))
        return modes

    # What marching in time builds on.

    @cached_property
    def stiffness(self) -> csr_array:
        """The solves' own, which no user's change to K can reach."""
        return self.body.stiffness()

    @cached_property
    def mass(self) -> csr_array:
        return self.body.mass()

    def loads(self, time: float) -> tuple[Array, Quantity | None]:
        """F, and the thermal strain that is part of it."""
        return self._loads(time) if self.body.loads_vary and time else self._first_loads

    @cached_property
    def _first_loads(self) -> tuple[Array, Quantity | None]:
        return self._loads(0.0)

    def _loads(self, time: float) -> tuple[Array, Quantity | None]:
        strain = self.body.thermal_strain(time)
        return self.body.forces(time) + self.body.thermal_forces(strain), strain

    def at_rest(self, solver: Solver, time: float = 0.0) -> Array:
        self.supports.require_held()
        held, free = self.supports.displacement(time), self.supports.free
        with serial_blas():
            inverse = solver.inverse(equations_of(self.stiffness, self.supports))
            return np.asarray(held + free @ inverse(free @ (self.loads(time)[0] - self.stiffness @ held)))

    def solution(
        self,
        displacement: Array,
        time: float,
        solver: Solver,
        inertia: Array | float = 0.0,
        loads: tuple[Array, Quantity | None] | None = None,
    ) -> Solution:
        forces, strain = loads or self.loads(time)
        unbalanced = self.stiffness @ displacement + inertia - forces
        return Solution(self.body, self.supports, displacement, unbalanced, strain, time, self._statistics(solver))

    def _statistics(self, solver: Solver) -> Statistics:
        return Statistics(self.element, self.n_unknowns, solver.used, solver.iterations, solver.factorisations)


def assemble(problem: Problem, element: ElementChoice = None) -> System:
    """The problem on a primal element, such as "H20" or "T10"; with none named, on the mesh's own."""
    return System(problem, element)


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    stress: str = "averaged",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> Solution:
    """Short for `assemble(problem, element).solve().recovered(stress)`."""
    recovery.checked(stress)
    return assemble(problem, element).solve(solver=solver, tolerance=tolerance).recovered(stress)
