"""The heat system that users hold: the equations of a problem on one element, which can be solved and inspected."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from mixedfem.fem.space import Quantity
from mixedfem.heat.equations import checks, solving
from mixedfem.heat.equations.heat_equations import HeatEquations
from mixedfem.heat.results.solution import Solution, temperature_on
from mixedfem.heat.systems.blocks import Blocks
from mixedfem.heat.systems.export import Export
from mixedfem.numerics.tensors import Array
from mixedfem.parallel.launch import world
from mixedfem.parallel.local_mesh import LocalMesh
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError, known_name, located, warn
from mixedfem.solvers.solver import METHODS, TOLERANCE, Solver

SOLVERS = (*METHODS, "petsc")

Guess: TypeAlias = Solution | Callable[[HeatEquations, str], Quantity] | None
"""An earlier solution, or a function that gives its field "temperature" or "flux" on the cells of a system."""


class System(Blocks, Export):
    """A heat problem on one element, from `mixedfem.assemble` or `primal.assemble`.

    Attributes
    ----------
    problem : Problem
    element : str
        The name of the element.
    n_unknowns : int
    C, D, S : scipy.sparse.csr_array
        The blocks of conduction and convection, in W/K, and of capacity, in J/K. A mixed system has A and B too.
        A problem whose values depend on T has no blocks.
    F, H, K : numpy.ndarray
        The vectors of the sources, the prescribed flux and the surroundings, in W.
    """

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE, guess: Guess = None) -> Solution:
        """Find the steady state.

        Parameters
        ----------
        solver : {"auto", "direct", "iterative", "petsc"}
            "auto" chooses by size between the next two. "petsc" shares the work between MPI ranks.
        tolerance : float
            The relative true residual at which an iterative solve stops.
        guess : Solution, optional
            A solution on any mesh of the same body, from which an iterative solve or Newton's method starts.

        Returns
        -------
        Solution
        """
        system, method = self.for_solver(solver)
        return _steady_solution(system, Solver(method, tolerance), guess)

    def for_solver(self, solver: str) -> tuple[Self, str]:
        """Return the system to solve, and the method. "petsc" is an iterative solve of each rank's own cells."""
        solver = known_name("solver", solver, SOLVERS)
        return (self._local, "iterative") if solver == "petsc" else (self, solver)

    @cached_property
    def _local(self) -> Self:
        if self.mesh.comm.uses_petsc:
            return self
        return self.on(LocalMesh.share_of(self.mesh, world(), self.problem.contact_set.cell_pairs()), self.problem)


@collective
def _steady_solution(system: System, solver: Solver, guess: Guess) -> Solution:
    if any("t" in applied.value.depends for applied in system.problem.values()):
        warn("some values depend on t, but the problem is solved as a steady one, at t = 0")
    state, newton_steps = solving.steady_state(system, solver, guess=_interpolated(guess, system))
    checks.warn_of_what_the_mesh_misses(state)
    checks.warn_if_out_of_bounds(state)
    checks.warn_if_out_of_balance(state, solver.tolerance)
    return system.solution_type(state, solver.statistics(system, newton_steps))


def _interpolated(guess: Guess, system: System) -> Array | None:
    """Return the fields of a guess as a vector of the system's unknowns."""
    if guess is None:
        return None
    if not isinstance(guess, Solution) and not callable(guess):
        raise InputError(f"the guess must be a Solution, not {type(guess).__name__}")
    vector = np.zeros(system.n_unknowns)
    with located("the guess"):
        for field, space in system.spaces.items():
            if field == "q" and space.components == 1:
                continue  # a flux with a Piola mapping has no nodes, and starts from zero
            name = {"T": "temperature", "q": "flux"}[field]
            if not isinstance(guess, Solution):
                quantity = guess(system, name)
            elif field == "T":
                quantity = temperature_on(guess.fields, system.mesh, system.problem.temperature_unit)
            else:
                quantity = guess.fields.on(system.mesh, name)
            vector[system.layout[field]] = space.field_of(quantity, system.material_ids).coefficients.ravel()
    return vector
