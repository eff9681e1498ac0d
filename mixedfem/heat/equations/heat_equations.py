"""The discrete equations of heat conduction: what the mixed and the primal method have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.postprocessing.region_values import RegionValues
from mixedfem.fem.space import Field, Quantity
from mixedfem.fem.system import State
from mixedfem.fem.terms import Term
from mixedfem.heat.equations import null_space
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.dirichlet import DirichletTemperatures
from mixedfem.heat.terms.heat_balance import Conduction, Storage
from mixedfem.heat.terms.loads import loads_of
from mixedfem.heat.terms.nitsche import ContactTerm
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.runtime.errors import InputError, known_name
from mixedfem.solvers.equations import Equations
from mixedfem.solvers.linear_system import LinearSystem, SPDSystem
from mixedfem.solvers.solver import Solver

_IMBALANCE_PER_STEP = 0.03
"""A time step may leave this fraction of a steady solve's imbalance, because those of many steps add up."""


@dataclass(frozen=True)
class FluxField:
    """A heat flux. It is continuous within each label of `patches`, or everywhere if that is None."""

    quantity: Quantity
    patches: Array | None
    degree: int
    """The polynomial degree that a file needs to show it, and the temperature with it."""
    recovery: str | None = None
    """How the flux of a primal element was recovered."""


@dataclass(frozen=True, eq=False)
class HeatState(ThermalState):
    """A state of the full equations, with the quantities that follow from their residual."""

    system: HeatEquations

    @cached_property
    def losses(self) -> Array:
        """The residual of the heat balance. It is cached, because several checks of a solved state use it."""
        system = self.system
        return system.residual(self, [term for term in system.terms if term.test == "T"])[system.layout["T"]].copy()

    @cached_property
    def gains(self) -> Array:
        """The watts that each node gains by conduction and from the loads."""
        return -self.system.residual(replace(self, stage=None))[self.system.layout["T"]]

    @cached_property
    def rate_of_change(self) -> Field:
        """∂T/∂t at this instant of a transient run, whatever the scheme: S ∂T/∂t is what each free node gains."""
        system = self.system
        return Field(system.space, system.storage.change_for(self.gains, self.dirichlet_rates, self))


class HeatEquations(Discretisation, Equations):
    """The sum of the `transport` terms, which a method supplies, the `loads`, and the heat that is stored."""

    def __init__(self, problem: Problem, mesh: Mesh, element: str, bases: Iterable[Basis]) -> None:
        super().__init__(problem, mesh, element, bases)
        self.conduction = Conduction(problem.conductivity_depends)
        self.storage = Storage(problem.capacity_depends)
        self.loads = [*loads_of(self), *(term for term in problem.terms if term.test == "T")]
        """The terms that bring heat or take it away, and do not merely move it."""

    @property
    def terms(self) -> Sequence[Term]:
        return [*self.transport, *self.loads, self.storage]

    @property
    def transient_terms(self) -> Sequence[Term]:
        """The terms that are zero in a steady state."""
        return [self.storage]

    @cached_property
    def constraints(self) -> DirichletTemperatures:
        return DirichletTemperatures(self.problem, self.space)

    @cached_property
    def contacts(self) -> list[ContactTerm]:
        return self._contact_terms(symmetry=1 if self.is_stable else -1)

    @property
    def is_stable(self) -> bool:
        """Whether the energy of the flux is known to be a fair share of ∫ ∇T·k∇T."""
        return True

    @property
    def flux_order(self) -> int:
        """The power of the size of the cells by which the error of the flux falls."""
        return self.space.degree

    @cached_property
    def regions(self) -> RegionValues:
        return RegionValues("T", self.space, max(3, self.gauss_points))

    @cached_property
    def boundary_loads(self) -> list[tuple[str, Term]]:
        """The loads on boundaries, each with the name of its boundary as the mesh spells it."""
        names = self.mesh.boundaries
        return [
            (known_name("boundary", load.boundary, names), load) for load in self.loads if load.boundary is not None
        ]

    @cached_property
    def overlapping(self) -> set[str]:
        """The boundaries that have faces on which another boundary's load acts."""
        mesh = self.mesh
        names = list(mesh.boundaries)
        loaded = {name for name, _ in self.boundary_loads}
        pairs = [pair for i, j in mesh.overlapping(names) for pair in ((i, j), (j, i))]
        found = {names[i] for i, j in pairs if names[j] in loaded}
        return set().union(*mesh.comm.allgather(found))

    def uniform(self, temperature: float, time: float) -> HeatState:
        """Return the state with one temperature everywhere, and no flux."""
        vector = np.zeros(self.n_unknowns)
        vector[self.layout["T"]] = temperature * self.space.one
        return HeatState(self, vector, time)

    def starting_from(self, state: HeatState) -> HeatState:
        """Return the state with the flux that goes with its temperatures, at the start of a transient run."""
        return self.with_consistent_flux(state)

    def nearer_to_steady(self, guess: HeatState, solver: Solver) -> HeatState:
        """Return a better initial guess for Newton's method, if this method needs one."""
        return guess

    def active_terms(self, state: HeatState) -> Sequence[Term]:
        return [term for term in self.terms if state.stage is not None or term not in self.transient_terms]

    def jacobian_key(self, state: State, depends: frozenset[str]) -> Hashable:
        assert isinstance(state, ThermalState)
        stage = state.stage
        span, capacity_time = (None, None) if stage is None else (stage.span, stage.capacity_time)
        return span, (state.time, capacity_time) if "t" in depends else None

    def linearised(self, state: HeatState) -> LinearSystem:
        loads = self.load_jacobian(state)
        if state.stage is None:
            null_space.require_no_null_space(self, loads)
        return self.linearised_with(state, loads)

    def load_jacobian(self, state: HeatState) -> Jacobian:
        """Return the Jacobian of the load and capacity terms."""
        return self.jacobian(state, [*self.loads, self.storage])

    def imbalance(self, state: HeatState, tolerance: float) -> tuple[float, float]:
        """Return the watts by which the whole body is out of balance, and those that a tolerance allows."""
        is_fixed = self.constraints.is_fixed
        losses = self.space.one * state.losses
        flows = [losses[is_fixed], *(term.assemble_residual(state)["T"] for term in self.loads)]
        allowed = tolerance * self.mesh.comm.total(map(np.abs, flows))
        if state.stage is not None:
            allowed *= _IMBALANCE_PER_STEP
        return abs(self.mesh.comm.total([losses[~is_fixed]])), allowed

    @property
    def primal_conduction(self) -> Conduction:
        """The conduction term that `as_primal` uses."""
        return self.conduction

    def as_primal(self, state: HeatState, loads: Jacobian, whole: Operator | None = None) -> SPDSystem:
        """Return the symmetric system of C, the contacts and the Jacobian of the loads, over the free temperatures.

        `whole` is the true matrix, if this one only preconditions it.
        """
        operator = Operator.of(self.primal_conduction.matrix(state))
        for term in self._symmetric_contacts:
            operator += Operator.of(term.matrix(state))
        if ("T", "T") in loads:
            operator += loads["T", "T"].symmetric_part
        return SPDSystem(
            self.space,
            self.constraints.free,
            operator,
            whole,
            lines=lambda: Tau(self, 0).lines(state, self.space),
            is_compiled=self.is_large,
        )

    def in_element_basis(self) -> Self:
        """Return the same equations, with states in the basis of the blocks A and B."""
        return self

    def converted(self, state: HeatState) -> HeatState:
        """Return a state of the same equations in another basis as one of these."""
        if self.mesh is not self.mesh.whole:
            raise InputError('a solution from the solver "petsc" is spread over ranks, and has no single vector')
        converted = HeatState(self, state.vector.copy(), state.time)
        if "q" not in self.spaces or self.spaces["q"].components == 1:
            return converted
        return converted.with_field("q", self.spaces["q"].field_of(state.field("q")).coefficients.ravel())

    @cached_property
    def _symmetric_contacts(self) -> list[ContactTerm]:
        return self.contacts if self.is_stable else self._contact_terms(symmetry=1)

    def _contact_terms(self, symmetry: int) -> list[ContactTerm]:
        depends = self.problem.conductivity_depends
        return [ContactTerm(interface, depends, symmetry) for interface in self.problem.contact_set.interfaces]

    # What a method must provide.

    @abstractmethod
    def on(self, mesh: Mesh, problem: Problem) -> Self:
        """Return the same method for another problem, on its mesh or on some of its cells."""

    @property
    @abstractmethod
    def transport(self) -> Sequence[Term]:
        """The terms by which heat moves within the body."""

    @abstractmethod
    def linearised_with(self, state: HeatState, loads: Jacobian) -> LinearSystem:
        """Return the whole Jacobian over the free unknowns, given its part `load_jacobian`."""

    @abstractmethod
    def with_consistent_flux(self, state: HeatState) -> HeatState:
        """Return the state with the same temperatures, and the flux that Fourier's law gives for them."""

    @property
    @abstractmethod
    def flux_patches(self) -> Array | None:
        """A label for each cell of the problem, within which this method's flux is continuous; None if it always is."""

    @abstractmethod
    def flux_field(self, state: HeatState) -> FluxField:
        """Return the flux of a state."""
