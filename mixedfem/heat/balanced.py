"""The balanced flux: the continuous field that comes nearest to both Fourier's law and the heat balance.

Given T, it is the q with the functions of T for which, for every V,

    ∫ V·k⁻¹(q + k∇T) + Σ over cells τ ∫ div V (ρc ∂T/∂t + div q − f) = 0

The second term is of the kind in Masud and Hughes, CMAME 191 (2002), and Correa and Loula, CNME 23 (2007).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mixedfem.errors import InputError, SolveError
from mixedfem.fem import assembly
from mixedfem.fem.forms import ONE, Function, Integrand, div, dot, times
from mixedfem.fem.space import Field, Space
from mixedfem.fem.terms import Term
from mixedfem.heat import weak_form
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.flows import HeatFlows
from mixedfem.heat.state import HeatState
from mixedfem.machine import require_memory, serial_blas
from mixedfem.reference.families import lagrange
from mixedfem.solvers.masses import MassSolver
from mixedfem.tensors import Array

_DIVERGENCE = 3
"""δ, the weight of the heat balance against Fourier's law."""
_BYTES_PER_ENTRY_OF_A_CELL = 20

_ONLY_A_GRADIENT = Function.of(np.zeros((3, 1, 1, 1)), lambda: np.eye(3).reshape(3, 3, 1, 1, 1))


def balanced_flux(state: HeatState) -> Field:
    """It is continuous within each of the problem's patches."""
    system = state.system
    mesh = system.mesh
    size = sum(len(block) * (3 * len(system.space.basis(block))) ** 2 for block in mesh.blocks)
    require_memory(_BYTES_PER_ENTRY_OF_A_CELL * float(size), "the balanced flux", SolveError)
    space = Space.on(mesh, system.space.bases, system.problem.patches[mesh.cell_numbers], 3).orthogonalised()
    weights = np.concatenate([_tau(cell, system.space.quadratic) for cell in state.cells(system.cells)])
    of_cells = weights[np.argsort(np.concatenate([sample.cells for sample in system.cells]))]

    def tau(cell: HeatCell) -> Array:
        return np.asarray(of_cells[cell.sample.cells, None])

    def left(V: Array, q: Array, cell: HeatCell) -> Integrand:
        return weak_form.flux_mass(V, q, cell) + tau(cell) * div(V) * div(q)

    def fouriers_law(V: Array, cell: HeatCell) -> Integrand:
        return -weak_form.coupling(cell.T, V, cell)

    def gained(term: Term, V: Array, cell: HeatCell) -> Integrand:
        return -tau(cell) * div(V) * term.residual(ONE, cell)

    def stored(rate: Field, V: Array, cell: HeatCell) -> Integrand:
        return tau(cell) * div(V) * cell.rho_c * rate(cell.sample)

    with serial_blas():
        load = assembly.vector(fouriers_law, space, state.cells(system.cells))
        for term in system.loads:
            if term.boundary is None:
                load = load + assembly.vector(partial(gained, term), space, term.cells(state))
        if state.stage is not None:
            load = load - assembly.vector(partial(stored, _rate(state)), space, state.cells(system.cells))
        matrix = assembly.matrix(left, space, space, state.cells(system.cells))
        return Field(space, MassSolver(space, matrix)(load).reshape(-1, 3))


def require_plain_balance(state: HeatState, at_the_solve: HeatFlows) -> None:
    """The heat balance must hold at points, with −k∇T as the only flux. A user's own term may carry another."""
    if state.system.problem.terms and HeatFlows(state).generated != at_the_solve.generated:
        raise InputError("a term has been changed since the solve, so the heat balance is no longer known")
    for term in state.system.problem.terms:
        moves_heat = term.test != "T" or term.between_cells
        if not moves_heat and term.boundary is None:
            moves_heat = any(np.any(term.residual(_ONLY_A_GRADIENT, cell)) for cell in term.cells(state))
        if state.system.mesh.anywhere(moves_heat):
            raise InputError(
                f"the term {type(term).__name__} moves heat by other means than −k∇T, so there is no balanced flux"
            )


def _tau(cell: HeatCell, is_quadratic: bool) -> Array:
    """δ / (p² Σ ∇N·k∇N), with the mean of that sum over a cell, and its vertex functions N. In m³ K/W."""
    sample = cell.sample
    shape = sample.block.shape
    along_reference_axes = sample.quadrature.gradients(lagrange(shape, len(shape.corners)))
    gradients = np.einsum("ijcq,jnq->incq", sample.inverse_jacobian(), along_reference_axes)
    stiffness = dot(gradients, times(cell.k, gradients)).sum(axis=0)
    mean = np.sum(stiffness * sample.measure, axis=1) / sample.measure.sum(axis=1)
    order = 2 if is_quadratic else 1
    return np.asarray(_DIVERGENCE / (order**2 * mean))


def _rate(state: HeatState) -> Field:
    """∂T/∂t at this very instant of a march, whatever the scheme: S ∂T/∂t is the heat that each free node gains."""
    assert state.stage is not None
    system = state.system
    moment = 1e-6 * (state.stage.capacity_time - state.time)  # into the step, where the loads are known to be valid
    rate = (system.fixed.values(state.time + moment) - system.fixed.values(state.time)) / moment
    gains = -system.residual(replace(state, stage=None))[system.slices["T"]]
    S = system.storage.capacity.matrix(state)
    free = system.fixed.free
    rate[free] = MassSolver(system.space, S, free)((gains - S @ rate)[free])
    return Field(system.space, rate)
