"""A problem on one element: what the mixed and the primal system have in common.

A *state* is the vector of all unknowns, with the temperatures last. A *residual* has the same layout, and its
temperature rows are the watts that each node gains. Time stepping and Newton's method see nothing else.
On a share of the mesh, states are whole and residuals partial (see `parallel.layout`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from mixedfem.discrete import bounds, integrals, level
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.discrete.supply import Supply
from mixedfem.errors import InputError, SolveError, doubt, known_name
from mixedfem.machine import require_memory, serial_blas
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.mesh import Mesh, total
from mixedfem.meshes.validity import require_integrable
from mixedfem.parallel.mpi import world
from mixedfem.parallel.team import Team
from mixedfem.physics.conditions import Convection, Flux
from mixedfem.physics.materials import Properties
from mixedfem.physics.problem import Problem
from mixedfem.reference.basis import Basis
from mixedfem.reference.rules import gauss_rule
from mixedfem.reference.shapes import Shape
from mixedfem.solution import Flow, Solution, Statistics
from mixedfem.solvers.equations import Definite, Equations
from mixedfem.solvers.newton import newton
from mixedfem.solvers.solver import METHODS, TOLERANCE, Inverse, Solver
from mixedfem.tensors import Array
from mixedfem.values import derivative


@dataclass(frozen=True)
class Stage:
    """The storage term of an implicit stage: heat is stored at the rate (E(T) − E(before)) / span − known."""

    before: Array
    span: float
    known: Array | float
    capacity_time: float


def gauss_points_for(mesh: Mesh, bases: Iterable[Basis]) -> int:
    """One rule serves every block."""
    return max(basis.gauss_points for basis in (*bases, *(block.basis for block in mesh.blocks)))


def warn_if_curved_beyond(mesh: Mesh, bases: Mapping[Shape, Basis], element: str) -> None:
    """An element that lacks the functions which shape the cells cannot hold even a linear temperature."""
    worst, cell = 0.0, 0
    for block in mesh.blocks:
        basis = bases[block.shape]
        if len(basis) >= block.nodes.shape[1]:
            continue
        for sample in block.samples(mesh.points.real, gauss_rule(block.shape, 2)):
            own_nodes = sample.nodes[:, :, : len(basis)] - sample.nodes[:, :, :1]
            gradient = sample.physical(sample.rule.gradient_of(basis, own_nodes))
            errors = np.abs(gradient - np.eye(3)[:, :, None, None]).max(axis=(0, 1, 3))
            worst, cell = max((worst, cell), (errors.max(), sample.cells[errors.argmax()]))
    if worst > 1e-3:
        doubt(
            f"the default element, {element}, has fewer nodes than these curved cells, and so cannot hold even a "
            f"linear temperature: the gradient of one is {100 * worst:.2g} % off in {mesh.describe(cell)}. Use a "
            "primal element with all the nodes of the cells, or name this element to accept that"
        )


def require_room(mesh: Mesh, gauss_points: int) -> None:
    """Refuses a problem whose geometry alone would not fit in memory."""
    require_memory(300.0 * gauss_points**3 * mesh.n_cells, f"a solve on {mesh.n_cells} cells", SolveError)


class System(ABC):
    """It has `problem`, `element` (a name), `n_unknowns`, and the blocks, which are built when first asked for.

    The blocks are those before any constraint, at t = 0. A problem whose values depend on T has none.
    """

    solution_type: type[Solution] = Solution

    def __init__(self, problem: Problem, element: str, bases: Mapping[Shape, Basis], gauss_points: int) -> None:
        require_integrable(problem.mesh.points, problem.mesh.blocks, problem.mesh.inspection.folded, gauss_points)
        self.problem, self.element, self._bases, self._gauss_points = problem, element, bases, gauss_points
        self.conductivity_depends = frozenset().union(*(p.conductivity.depends for p in problem.properties))

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE) -> Solution:
        """The steady state. `solver` is "auto", "direct", "iterative" or "petsc"; `tolerance` is for the last two."""
        system, solver = self.for_solver(solver)
        method = Solver(solver, tolerance)
        if self.problem.depends("t"):
            doubt("some values depend on t, but the problem is solved as a steady one, at t = 0")
        with system.team.together("solving", self.element, tolerance):
            state, steps = system.steady_state(method)
            system.warn_of_what_the_mesh_misses(state[system.temperatures], 0.0)
            system.warn_if_out_of_bounds(state[system.temperatures], 0.0)
            return system.solution(state, 0.0, method, newton_steps=steps)

    def warn_of_what_the_mesh_misses(self, T: Array, time: float, *, storing: bool = False) -> None:
        """Jumps within a material, and peaks of a fixed temperature between the nodes."""
        self.supply.fixed.warn_if_between_nodes(T, time)
        level = self.team.sum(self.mean(T)) / self.team.size
        self.problem.whole.warn_of_jumps(self.patches_of(self.problem.whole), level, time, storing=storing)

    def warn_if_out_of_bounds(self, T: Array, time: float) -> None:
        """Of a steady temperature."""
        found = bounds.excursion(self.space.extremes(T), self.supply.bounds(T, time))
        if found:
            cells = self.team.gather(bounds.steepest_cell(self.space, T, found))
            place = max(cell for own in cells for cell in own)[1]
            doubt(
                f"{found.describe(place)}. The cells there are too coarse for the change of temperature across them: "
                "refine the mesh towards that point"
            )

    @property
    def n_unknowns(self) -> int:
        return self.space.size + self.n_others

    @cached_property
    def C(self) -> csr_array:
        """∫ ∇P·k∇P."""
        return self.conductance(self._linear("C", self.conductivity_depends), 0.0).copy()

    @cached_property
    def D(self) -> csr_array:
        """∮ h P P."""
        return self.supply.boundary_stiffness(self._linear("D", *(c._depends for _, c in self.problem.exchanges)), 0.0)

    @cached_property
    def S(self) -> csr_array:
        """∫ ρc P P."""
        return self.supply.capacity(self._linear("S", self.supply.capacity_depends), 0.0).copy()

    @cached_property
    def F(self) -> Array:
        """∫ P f."""
        return self.supply.sources(self._linear("F", self.supply.source_depends), 0.0).copy()

    @cached_property
    def H(self) -> Array:
        """∮ P h, with h the prescribed outward flux."""
        return -self.supply.inflow(self._linear("H", *(c._depends for _, c in self.problem.exchanges)), 0.0, Flux)

    @cached_property
    def K(self) -> Array:
        """∮ h T_ambient P."""
        return self.supply.inflow(self._linear("K", *(c._depends for _, c in self.problem.exchanges)), 0.0, Convection)

    def _linear(self, block: str, *depends: frozenset[str]) -> Array:
        if any("T" in variables for variables in depends):
            raise InputError(f"the block {block} exists only for a problem whose values do not depend on T")
        return np.zeros(self.space.size)

    # What a method must provide.

    @property
    @abstractmethod
    def n_others(self) -> int:
        """The unknowns before the temperatures."""

    @property
    @abstractmethod
    def n_on_all_ranks(self) -> int: ...

    @abstractmethod
    def conduction(self, state: Array, time: float, about: Array) -> Array:
        """Conduction's part of the residual, with k taken at the temperatures `about`."""

    @abstractmethod
    def linearised(self, state: Array, time: float, free: Array, exchange: csr_array, newton: bool) -> Equations:
        """Minus the derivative of the residual, over the `free` temperatures and all other unknowns.

        `exchange` is the part from the supply and storage. `newton` asks for the term in dk/dT as well.
        """

    @abstractmethod
    def patches_of(self, problem: Problem) -> Array | None:
        """A label for each cell, within which this method's flux is continuous; None if it is so everywhere."""

    @abstractmethod
    def flow(self, state: Array, time: float) -> Flow: ...

    # What the methods, and the packages above, build on. Nothing large is made before it is used, so that no rank
    # spends memory on the cells of another.

    @cached_property
    def space(self) -> Space:
        require_room(self.problem.mesh, self._gauss_points)
        return Space(self.problem.mesh, self._bases)

    @cached_property
    def supply(self) -> Supply:
        return Supply(self.problem, self.space, self._gauss_points)

    @cached_property
    def temperatures(self) -> slice:
        return slice(self.n_others, self.n_unknowns)

    @cached_property
    def is_fixed(self) -> Array:
        return self.supply.fixed(0.0)[0]

    @property
    def team(self) -> Team:
        return self.problem.mesh.team

    def for_solver(self, solver: str) -> tuple[Self, str]:
        """ "petsc" is an iterative solve in which every rank has the system of its own cells."""
        return (self._share, "iterative") if known_name("solver", solver, METHODS) == "petsc" else (self, solver)

    @cached_property
    def _share(self) -> Self:
        share, kind = object.__new__(type(self)), type(self)
        vars(share).update(
            {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}
        )
        with (team := world()).together("sharing a problem"):
            share.problem = self.problem.shared(team)
        return share

    def conductivity(self, T: Array, time: float) -> Quantity:
        return self.supply.material(
            lambda p, s: p.conductivity(*self.supply.arguments(p.conductivity.depends, s, time, T))
        )

    def conductivity_slope(self, T: Array, time: float) -> Quantity:
        def slope(p: Properties, s: Sample) -> Array:
            return derivative(lambda nudged: p.conductivity(s.x, time, nudged), Field(self.space, T)(s))

        return self.supply.material(slope)

    def conductance(self, T: Array, time: float) -> csr_array:
        if self.conductivity_depends & {"t", "T"}:
            return integrals.stiffness(self.space, self.supply.cells, self.conductivity(T, time))
        return self._steady_conductance

    @cached_property
    def _steady_conductance(self) -> csr_array:
        return integrals.stiffness(self.space, self.supply.cells, self.conductivity(np.empty(0), 0.0))

    def definite(self, matrix: csr_array, free: Array, skew: csr_array | None = None) -> Definite:
        """Equations over the free temperatures."""
        return Definite(self.space, free, matrix[free][:, free], None if skew is None else skew[free][:, free])

    def residual(self, state: Array, time: float, stage: Stage | None = None, about: Array | None = None) -> Array:
        T = state[self.temperatures]
        supplied = self.supply.sources(T, time) + self.supply.inflow(T, time)
        if stage is not None:
            supplied = supplied - self.supply.stored(stage.before, T, stage.capacity_time) / stage.span + stage.known
        # Conduction ignores a uniform temperature, and taking one off keeps the digits of small differences.
        shifted = state.copy()
        shifted[self.temperatures] -= self.mean(T.real) * self.space.one
        residual = self.conduction(shifted, time, T if about is None else about)
        residual = residual.astype(np.result_type(residual, supplied), copy=False)
        residual[self.temperatures] += supplied
        return residual

    def mean(self, T: Array) -> float:
        """A middle value, from the unknowns at vertices."""
        vertices = self.problem.mesh.topology.numbers(1)[1]
        return float(np.median(T[:vertices] / np.where(self.space.one[:vertices], self.space.one[:vertices], 1)))

    def tangent(self, state: Array, time: float, stage: Stage | None = None, *, newton: bool = True) -> Equations:
        T = state[self.temperatures]
        exchange = self.supply.stiffness(T, time)
        if stage is None:
            level.require_anchor(self.supply, self.is_fixed, exchange)
        else:
            exchange = exchange + self.supply.capacity(T, stage.capacity_time) / stage.span
        newton = newton and "T" in self.conductivity_depends
        return self.linearised(state, time, np.flatnonzero(~self.is_fixed), exchange, newton)

    def corrector(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From a solver over the free unknowns, the map from a residual to a change of state."""
        first, free = self.temperatures.start, self.temperatures.start + np.flatnonzero(~self.is_fixed)

        def correct(residual: Array) -> Array:
            if np.iscomplexobj(residual):
                raise InputError("the problem has complex values; they are for `sensitivities` alone")
            step, change = solve(np.concatenate([residual[:first], residual[free]])), np.zeros(len(residual))
            change[:first], change[free] = step[:first], step[first:]
            return change

        return correct

    def with_fixed(self, state: Array, time: float) -> Array:
        values = self.supply.fixed(time)[1]
        state = state.astype(np.result_type(state, values))
        state[self.temperatures][self.is_fixed] = values[self.is_fixed]
        return state

    def flux_law(self, state: Array, time: float) -> Equations:
        """The equations that are left when every temperature is held."""
        nothing = csr_array((self.space.size, self.space.size))
        return self.linearised(state, time, np.empty(0, dtype=int), nothing, newton=False)

    def state_at(self, T: Array, time: float, solver: Solver) -> Array:
        """The state with these temperatures and the flux that goes with them."""
        state = np.concatenate([np.zeros(self.temperatures.start), T])
        if others := self.temperatures.start:
            with serial_blas():
                state[:others] = solver.inverse(self.flux_law(state, time))(self.residual(state, time)[:others])
        return state

    def steady_state(self, solver: Solver, time: float = 0.0) -> tuple[Array, list[float]]:
        start = np.zeros(self.n_unknowns)
        start[self.temperatures] = level.first_guess(self.supply, self.is_fixed, time) * self.space.one
        if self.problem.depends("T"):
            anchored = level.anchoring_guess(self.supply, self.is_fixed, time)
            if self.team.any((anchored != start[self.temperatures]).any()):
                level.require_anchor(self.supply, self.is_fixed, self.supply.stiffness(anchored, time))
                at_rest = self.with_fixed(start, time)
                if not self.team.any(self.residual(at_rest, time).any()):  # and Newton's method would only creep to it
                    return at_rest, []
                start[self.temperatures] = anchored
        return self.settle(start, time, solver)

    def settle(
        self, start: Array, time: float, solver: Solver, stage: Stage | None = None
    ) -> tuple[Array, list[float]]:
        """The state whose residual is zero, and the sizes of the Newton steps that led there."""
        state = self.with_fixed(start, time)
        with serial_blas():
            if self._depends("T", stage):
                state, steps = self._newton(start, state, time, solver, stage)
            else:
                state, steps = self._balanced(state, time, stage, self.inverse(state, time, solver, stage)), []
        if (
            self.problem.temperature_unit
            and self.space.extremes(state[self.temperatures])[0] < self.problem.absolute_zero
        ):
            doubt("the temperature falls below absolute zero: check the loads and the temperature unit")
        return state, steps

    def inverse(self, state: Array, time: float, solver: Solver, stage: Stage | None = None) -> Inverse:
        """Of the tangent. The solver keeps it for as long as it stays the same."""
        if self._depends("T", stage):
            return solver.kept(None, lambda: self.tangent(state, time, stage))
        varies = self._depends("t", stage, matrix_only=True)
        key = (stage and stage.span, varies and (time, stage and stage.capacity_time))
        return solver.kept(key, lambda: self.tangent(state, time, stage))

    def _depends(self, variable: str, stage: Stage | None, *, matrix_only: bool = False) -> bool:
        stored = stage is not None and variable in self.supply.capacity_depends
        return stored or self.problem.depends(variable, matrix_only=matrix_only)

    def _balanced(self, state: Array, time: float, stage: Stage | None, inverse: Inverse) -> Array:
        """A linear solve. An iterative one goes on until the body as a whole is in balance too."""
        residual = self.residual(state, time, stage)
        state = state + self.corrector(inverse.warm)(residual)
        for _ in range(0 if inverse.direct else 2):
            residual, T = self.residual(state, time, stage), state[self.temperatures]
            gains = self.space.one * residual[self.temperatures]
            flows = (gains[self.is_fixed], self.supply.sources(T, time), self.supply.inflow(T, time))
            allowed = inverse.solver.tolerance * total(map(np.abs, flows), self.team)
            allowed *= 1 if stage is None else 0.03  # over many steps the imbalances add up
            imbalance = abs(total([gains[~self.is_fixed]], self.team))
            if imbalance <= allowed or not allowed:
                break
            reduction = max(1e-4, 0.1 * allowed / imbalance)
            state += self.corrector(lambda rhs, reduction=reduction: inverse(rhs, reduction))(residual)  # type: ignore[misc]
        return state

    def _newton(
        self, start: Array, state: Array, time: float, solver: Solver, stage: Stage | None
    ) -> tuple[Array, list[float]]:
        def residual(trial: Array) -> Array:
            return self.residual(trial, time, stage)

        if "T" in self.conductivity_depends and self.team.any((state != start).any()):
            # One step with k frozen spreads out the jump at fixed temperatures, which would mislead dk/dT.
            correct = self.corrector(solver.inverse(self.tangent(start, time, stage, newton=False)))
            state = state + correct(self.residual(state, time, stage, start[self.temperatures]) - residual(start))
        iterate = partial(
            newton,
            residual,
            lambda at: self.corrector(self.inverse(at, time, solver, stage)),
            self.temperatures,
            self.space.layout,
        )
        if "T" not in self.conductivity_depends or not self.temperatures.start:
            return iterate(state)

        def completed(trial: Array) -> Array:
            return self.state_at(trial[self.temperatures], time, solver.for_masses())

        # A flux that lags behind T hides a bad step from the damping. Keeping up costs a solve for every trial,
        # so it is done only for a problem that turns out to need damping.
        def carefully() -> tuple[Array, list[float]]:
            return iterate(completed(state), completed=completed)

        return iterate(state, instead_of_damping=carefully)

    def solution(
        self,
        state: Array,
        time: float,
        solver: Solver,
        storing: Array | float = 0.0,
        newton_steps: Iterable[float] = (),
    ) -> Solution:
        """`storing` is the rate at which each node stores heat, which fixed nodes draw from their boundary."""
        used = "petsc" if self.team.on_petsc else solver.used
        statistics = Statistics(
            self.element, self.n_on_all_ranks, used, solver.iterations, solver.factorisations, tuple(newton_steps)
        )

        def reactions() -> Array:
            return np.asarray(self.is_fixed * (storing - self.residual(state, time)[self.temperatures]))

        T = state[self.temperatures]
        return self.solution_type(self.supply, T, self.flow(state, time), reactions, time, statistics)
