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
from mixedfem.system import System, gauss_points_for
from mixedfem.tensors import Array
from primal import elements, recovery


class PrimalSolution(Solution):
    """Its flux is raw, −k∇T in each cell, until `recovered`."""

    def recovered(self, flux: str) -> Self:
        """The same solution with its flux "raw", "averaged" at the nodes, or "projected" in L2."""
        supply, solution = self._supply, copy.copy(self)
        found = recovery.recovered(flux, self._flow.quantity, 3, supply.space, supply.problem.parts, supply.cells)
        solution._show(Flow(*found, self._flow.quadratic))
        return solution


class PrimalSystem(System):
    """Its state is T alone. A prescribed flux enters through H only, even if it is marked as enforced."""

    solution_type = PrimalSolution

    def __init__(self, problem: Problem, element: ElementChoice = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}")
        name, bases = elements.choose(problem.mesh, element)
        gauss_points = gauss_points_for(problem.mesh, bases.values())
        super().__init__(problem, name, bases, gauss_points)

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
