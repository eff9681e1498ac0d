"""The primal method for heat: (C + D) T = F − H + K, with the flux found afterwards from the gradient."""

import copy
from typing import Self, cast

import numpy as np
from scipy.sparse import csr_array

from mixedfem import tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.space import Field
from mixedfem.elements import ElementChoice
from mixedfem.errors import InputError
from mixedfem.physics.problem import Problem
from mixedfem.solution import Flow, Solution
from mixedfem.solvers.equations import Definite
from mixedfem.solvers.solver import TOLERANCE
from mixedfem.system import System, gauss_points_for, warn_if_curved_beyond
from mixedfem.tensors import Array
from mixedfem.values import POSITION
from primal import elements, recovery


class PrimalSolution(Solution):
    """Its flux is raw, −k∇T in each cell, until `recovered`."""

    def recovered(self, flux: str) -> Self:
        """The same solution with its flux "raw", "averaged" at the nodes, or "projected" in L2."""
        supply, solution = self._supply, copy.copy(self)
        if recovery.checked(flux) != "raw":
            self._warn_of_smeared_jumps()
        found = recovery.recovered(
            flux, self._flow.quantity, 3, supply.space, supply.problem.parts, supply.problem.patches, supply.cells
        )
        solution._show(Flow(*found, self._flow.quadratic))
        return solution

    def _warn_of_smeared_jumps(self) -> None:
        in_space = any(p.conductivity.depends & POSITION for p in self.problem.properties)
        if in_space and not self._supply.recovery_checked:
            self._supply.recovery_checked = True
            level = sum(self.temperature_range()).real / 2
            self.problem.warn_of_jumps(self.problem.patches, level, self.time)


class PrimalSystem(System):
    """Its state is T alone. A prescribed flux enters through H only, even if it is marked as enforced."""

    solution_type = PrimalSolution

    def __init__(self, problem: Problem, element: ElementChoice = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}")
        name, bases = elements.choose(problem.mesh, element)
        gauss_points = gauss_points_for(problem.mesh, bases.values())
        super().__init__(problem, name, bases, gauss_points)
        if element is None:
            warn_if_curved_beyond(problem.mesh, bases, name)

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE) -> PrimalSolution:
        return cast(PrimalSolution, super().solve(solver=solver, tolerance=tolerance))

    @property
    def n_others(self) -> int:
        return 0

    @property
    def n_on_all_ranks(self) -> int:
        return self.space.layout.total

    def conduction(self, state: Array, time: float, about: Array) -> Array:
        return np.asarray(-(self.conductance(about, time) @ state))

    def linearised(self, state: Array, time: float, free: Array, exchange: csr_array, newton: bool) -> Definite:
        skew = None
        if newton:
            slope, field = self.conductivity_slope(state, time), Field(self.space, state)
            skew = integrals.transport(
                self.space, self.supply.cells, lambda s: tensors.times(slope(s), field.gradient(s))
            )
        return self.definite(self.conductance(state, time) + exchange, free, skew)

    def patches_of(self, problem: Problem) -> Array:
        return problem.mesh.cell_numbers

    def flow(self, state: Array, time: float) -> Flow:
        k, field = self.conductivity(state, time), Field(self.space, state)
        return Flow(
            lambda s: -tensors.times(k(s), field.gradient(s)), self.problem.mesh.cell_numbers, self.space.quadratic
        )


def assemble(problem: Problem, element: ElementChoice = None) -> PrimalSystem:
    """The problem on a primal element, such as "H8" or "H20"; with none named, on the mesh's own."""
    return PrimalSystem(problem, element)


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    flux: str = "raw",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> PrimalSolution:
    """Short for `assemble(problem, element).solve().recovered(flux)`."""
    recovery.checked(flux)
    return assemble(problem, element).solve(solver=solver, tolerance=tolerance).recovered(flux)
