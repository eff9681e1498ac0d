"""The hierarchical error estimate of a linear element: its distance from the quadratic solution on the same mesh.

It costs a larger solve, and serves where cells are too slender for the balanced flux to see the error along them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import dot, grad, times
from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.equations.primal_equations import PrimalEquations
from mixedfem.heat.terms.state import Stage
from mixedfem.numerics.tensors import Array
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS
from mixedfem.solvers.solver import Solver

_LONG_STEP = 1e4
"""The span of the quadratic solve, in time steps. The capacity then fixes the level of T, and damps none of the error.
"""


def squared_errors(state: HeatState) -> tuple[Array, Array]:
    """Return for each cell the energy of the difference between the two fluxes, and that of the quadratic one."""
    linear = state.system
    mesh = linear.mesh
    bases = {shape: lagrange(shape, NODE_COUNTS[shape].complete) for shape in mesh.whole.shapes}
    system = PrimalEquations(linear.problem, mesh, "quadratic", bases)
    T = state.field("T")
    guess = HeatState(system, system.space.field_of(T).coefficients, state.time)
    if state.stage is not None:
        rate = state.rate_of_change
        storing = assembly.vector(
            lambda P, cell: P * cell.rho_c * rate(cell.chunk), system.space, guess.cells(system.cells)
        )
        guess = replace(guess, stage=Stage(guess.T, _LONG_STEP * state.stage.span, -storing, state.stage.capacity_time))
    solver = Solver("iterative" if mesh.comm.uses_petsc else "auto", 1e-6)
    errors, energies = np.empty((2, mesh.n_cells))
    for cell in solving.solve(guess, solver).state.cells(system.cells):
        difference = cell.q + times(cell.k, grad(cell.function(T)))
        for found, q in (errors, difference), (energies, cell.q):
            found[cell.chunk.cells] = assembly.integrals(dot(q, times(cell.resistivity, q)), cell).real
    return errors, energies
