"""A heat problem on one element: what the mixed and the primal system have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import system
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.postprocessing.region_values import Regions
from mixedfem.fem.space import Space
from mixedfem.fem.terms import Term
from mixedfem.heat.equations import solving
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.internal_surfaces import Passages
from mixedfem.heat.results.solution import FluxField, Solution
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.systems.blocks import Blocks
from mixedfem.heat.systems.export import Algebra
from mixedfem.heat.terms.dirichlet import FixedTemperatures
from mixedfem.heat.terms.heat_balance import Conduction, Storage, loads_of
from mixedfem.heat.terms.nitsche import ContactTerm
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.parallel.launch import world
from mixedfem.parallel.local_mesh import LocalMesh
from mixedfem.reference.basis import Basis
from mixedfem.runtime.errors import known_name
from mixedfem.solvers.linear_system import LinearSystem, SPDSystem
from mixedfem.solvers.solver import METHODS, TOLERANCE, Solver

SOLVERS = (*METHODS, "petsc")


class System(system.System, Blocks, Algebra):
    """A heat problem on one element, from `mixedfem.assemble` or `primal.assemble`.

    Attributes
    ----------
    problem : Problem
    element : str
        Its name.
    n_unknowns : int
    C, D, S : scipy.sparse.csr_array
        The blocks of conduction and convection, in W/K, and of capacity, in J/K. A mixed system has A and B too.
        A problem whose values depend on T has none.
    F, H, K : numpy.ndarray
        Those of the sources, the given flux and the surroundings, in W.
    """

    problem: Problem
    solution_type: type[Solution] = Solution
    primal_share = 1.0
    """α: how much of the heat balance is made with −k∇T in place of q."""

    def __init__(self, problem: Problem, mesh: Mesh, element: str, bases: Iterable[Basis]) -> None:
        super().__init__(problem, mesh, element, bases)
        self.conduction = Conduction(problem.conductivity_depends)
        self.storage = Storage(problem.capacity_depends)
        self.loads = [
            *loads_of(self),
            *(term for term in problem.terms if term.test == "T"),
        ]
        """The terms that bring heat or take it away, and do not merely move it."""

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE) -> Solution:
        """Find the steady state.

        Parameters
        ----------
        solver : {"auto", "direct", "iterative", "petsc"}
            "auto" chooses by size between the next two. "petsc" shares the work between MPI ranks.
        tolerance : float
            The relative true residual at which an iterative solve stops.

        Returns
        -------
        Solution
        """
        own, method = self.for_solver(solver)
        return solving.steady_solution(own, Solver(method, tolerance))

    # What follows serves the solvers, and the packages above.

    @property
    def space(self) -> Space:
        """Of the temperature."""
        return self.spaces["T"]

    @property
    def terms(self) -> Sequence[Term]:
        return [*self.transport, *self.loads, self.storage]

    @cached_property
    def contacts(self) -> list[ContactTerm]:
        depends = self.problem.conductivity_depends
        return [ContactTerm(own, depends, 1 if self.is_stable else -1) for own in self.problem.assembly.interfaces]

    @property
    def is_stable(self) -> bool:
        """Whether the energy of its flux is known to be a fair share of ∫ ∇T·k∇T."""
        return True

    @cached_property
    def _symmetric_contacts(self) -> list[ContactTerm]:
        depends = self.problem.conductivity_depends
        return self.contacts if self.is_stable else [ContactTerm(own.interface, depends, 1) for own in self.contacts]

    @cached_property
    def passages(self) -> Passages:
        return Passages(self)

    @cached_property
    def regions(self) -> Regions:
        return Regions(self.space, max(3, self.gauss_points))

    @cached_property
    def boundary_loads(self) -> list[tuple[str, Term]]:
        """Each with its boundary's name, as the mesh spells it."""
        names = self.mesh.boundaries
        return [(known_name("boundary", own.boundary, names), own) for own in self.loads if own.boundary is not None]

    @cached_property
    def overlapping(self) -> set[str]:
        """The boundaries that have faces on which another boundary's load acts."""
        mesh = self.mesh
        names = list(mesh.boundaries)
        loaded = {name for name, _ in self.boundary_loads}
        pairs = [pair for i, j in mesh.overlapping(names) for pair in ((i, j), (j, i))]
        found = {names[i] for i, j in pairs if names[j] in loaded}
        return set().union(*mesh.communicator.allgather(found))

    @cached_property
    def fixed(self) -> FixedTemperatures:
        return FixedTemperatures(self.problem, self.space)

    def uniform(self, temperature: float, time: float) -> HeatState:
        """The state with this temperature everywhere, and no flux."""
        vector = np.zeros(self.n_unknowns)
        vector[self.slices["T"]] = temperature * self.space.one
        return HeatState(self, vector, time)

    @property
    def transient_terms(self) -> Sequence[Term]:
        """Those that are nothing in a steady state."""
        return [self.storage]

    def starting_from(self, state: HeatState) -> HeatState:
        """The state with the flux that goes with its temperatures, at an instant that no time step has led to."""
        return self.with_its_flux(state)

    def nearer_to_steady(self, guess: HeatState, solver: Solver) -> HeatState:
        """A better start for Newton's method, if this method needs one."""
        return guess

    def supply_jacobian(self, state: HeatState) -> Jacobian:
        """Of all but the `transport`."""
        return self.jacobian(state, [*self.loads, self.storage])

    @property
    def primal_conduction(self) -> Conduction:
        """The one that `as_primal` has."""
        return self.conduction

    def as_primal(self, state: HeatState, supply: Jacobian, whole: csr_array | None = None) -> SPDSystem:
        """C, the contacts and the `supply`'s Jacobian, over the free T. `whole` is the true matrix, if it differs."""
        operator = Operator.of(self.primal_conduction.matrix(state))
        for term in self._symmetric_contacts:
            operator += Operator.of(term.matrix(state))
        if ("T", "T") in supply:
            exchange = supply["T", "T"]
            operator += Operator.of((exchange.formed + exchange.formed.T) / 2) if self.problem.terms else exchange
        matrix = operator.summed
        return SPDSystem(
            self.space,
            self.fixed.free,
            matrix,
            whole,
            lines=lambda: Tau(self, 0).lines(state, self.space),
            is_compiled=self.is_large,
        )

    def for_solver(self, solver: str) -> tuple[Self, str]:
        """The system to solve, and the method. "petsc" is an iterative solve of each rank's own cells."""
        solver = known_name("solver", solver, SOLVERS)
        return (self._local, "iterative") if solver == "petsc" else (self, solver)

    @cached_property
    def _local(self) -> Self:
        if self.mesh.communicator.uses_petsc:
            return self
        return self.on(LocalMesh.share_of(self.mesh, world(), self.problem.assembly.cell_pairs()), self.problem)

    # What a method must provide.

    @abstractmethod
    def on(self, mesh: Mesh, problem: Problem) -> Self:
        """The same method for a problem, on its mesh or on some of the cells."""

    @property
    @abstractmethod
    def transport(self) -> Sequence[Term]:
        """The terms by which heat moves within the body."""

    @abstractmethod
    def linearised(self, state: HeatState, supply: Jacobian) -> LinearSystem:
        """The whole Jacobian over the unknowns that are not fixed, given the part of it that is `supply_jacobian`."""

    @abstractmethod
    def with_its_flux(self, state: HeatState) -> HeatState:
        """The state with the same temperatures, and the flux that goes with them."""

    @property
    @abstractmethod
    def flux_patches(self) -> Array | None:
        """A label for each cell of the problem, within which this method's flux is continuous; None if it always is."""

    @abstractmethod
    def flux_field(self, state: HeatState) -> FluxField: ...
