"""Hierarchical error estimates: the distance of a solution from one of a higher degree on the same mesh.

They cost a larger solve. They serve where cells are too slender for the balanced flux to see the error along them, and
for the results that have no guaranteed bound.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import dot, grad, times
from mixedfem.fem.functionals import Functional
from mixedfem.fem.space import CellwiseField
from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.equations.primal_equations import PrimalEquations
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.state import Stage
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.equations import corrector, linear_solver
from mixedfem.solvers.solver import LinearSolver, Solver

_LONG_STEP = 1e4
"""The span of the higher solve, in time steps. The capacity then fixes the level of T, and damps none of the error."""
_ADJOINT_TOLERANCE = 1e-4
"""The tolerance of an adjoint solve, which only weights the cells."""


class HigherDegree:
    """The primal solution of one degree more than a `given` state has. Its temperature is always continuous."""

    def __init__(self, given: HeatState, tolerance: float) -> None:
        self._given = given
        lower = given.system
        mesh = lower.mesh
        for term in lower.problem.terms:
            if "q" in (term.test, term.trial):
                raise InputError(
                    f"the term {type(term).__name__} is for the field q, which a primal solve does not have"
                )
        degree = lower.space.degree + 1
        bases = {shape: lagrange_of_degree(shape, degree) for shape in mesh.whole.shapes}
        system = PrimalEquations(lower.problem, mesh, f"degree {degree}", bases)
        guess = HeatState(system, system.space.field_of(given.field("T")).coefficients, given.time)
        if given.stage is not None:
            rate = given.rate_of_change
            storing = assembly.vector(
                lambda P, cell: P * cell.rho_c * rate(cell.chunk), system.space, guess.cells(system.cells)
            )
            stage = Stage(guess.T, _LONG_STEP * given.stage.span, -storing, given.stage.capacity_time)
            guess = replace(guess, stage=stage)
        self._solver = Solver("iterative" if mesh.comm.uses_petsc else "auto", tolerance)
        self.state = solving.solve(guess, self._solver).state

        self.squared_errors, self.energies = np.empty((2, mesh.n_cells))
        """For each cell, the energy of the difference between the two fluxes, and that of the higher one."""
        for cell in self.state.cells(system.cells):
            if lower.space.is_continuous:
                difference = cell.q + times(cell.k, grad(cell.function(given.field("T"))))
            else:
                difference = cell.q - given.cell(cell.chunk).q
            for found, q in (self.squared_errors, difference), (self.energies, cell.q):
                found[cell.chunk.cells] = assembly.integrals(dot(q, times(cell.resistivity, q)), cell).real

    def weighted_errors(self, functional: Functional, weights: Callable[[CellValues], Array] | None = None) -> Array:
        """Return each cell's error, times that which the lower degree would make in the adjoint of a functional.

        That is the dual weighted residual of Becker and Rannacher (2001), with the linearised adjoint. A heat flow is a
        sum of residuals with some (cells, functions) `weights`, which are part of its adjoint.
        """
        system = self.state.system
        space = system.space
        with serial_blas():
            solve = corrector(system, lambda rhs: self._transposed(rhs, _ADJOINT_TOLERANCE))
            z = solve(functional.gradient(self.state))

        def beyond_the_lower_degree(chunk: CellValues) -> Array:
            local = space.in_cells(z, chunk)
            if weights is not None:
                local = local + weights(chunk)[:, : local.shape[1]]
            return np.asarray(local @ _remainder(space.basis(chunk.block), self._given.system.space.basis(chunk.block)))

        remainder = CellwiseField(space, beyond_the_lower_degree)
        squares = np.empty(system.mesh.n_cells)
        for cell in self.state.cells(system.cells):
            function = cell.function(remainder)
            squares[cell.chunk.cells] = assembly.integrals(weak_form.conduction(function, function, cell), cell)
        return np.asarray(np.sqrt(np.abs(squares * self.squared_errors)))

    @cached_property
    def _transposed(self) -> LinearSolver:
        return linear_solver(self.state, self._solver).transposed


@cache
def _remainder(higher: Basis, lower: Basis) -> Array:
    """Return the matrix that turns a row of nodal values into those of their difference from the lower interpolant."""
    return np.asarray(
        np.eye(len(higher)) - higher.values(lower.nodes) @ lower.interpolation @ lower.values(higher.nodes)
    )
