"""The a posteriori error estimate: the distance of −k∇T from the balanced flux, in the energy norm.

The balanced flux holds q·n only weakly, so what it misses at the points of outer faces and interfaces is added. A
discontinuous temperature has no such flux, and its own is compared with that of a continuous one of a degree more.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import dot, grad, times
from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.error import face_residuals, hierarchical, reliability
from mixedfem.heat.reconstruction import balanced_flux
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.io.result import Result
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, is_tensor
from mixedfem.runtime.errors import InputError, SolveError

_EXACT = 1e-8
"""An estimate below this is rounding, and needs no reliability check."""
_MAX_FOR_A_QUADRATIC_SOLVE = 5000
"""The most linear unknowns for the hierarchical estimate. Its solve has eight times as many, and then takes seconds."""
_HIGHER_TOLERANCE = 1e-6
"""The tolerance of a solve of higher degree, which starts from the given solution and need only find its error."""
_POINTS_TO_SPARE = 500_000
"""The budget of points at which a variable conductivity is inspected."""


class ErrorEstimate(Result):
    """The error that comes from the size of the cells. It can be plotted and written, as the field "error".

    It is the error of the flux −k∇T. For a mixed element it is the larger of that and the error of its unknown q.

    Attributes
    ----------
    relative : float
        As a fraction of the flux, both in the energy norm, which is the root of ∫ q·k⁻¹q.
    cells : numpy.ndarray
        Each cell's part of that. Their squares add up to its square.
    """

    def __init__(self, state: HeatState, *, rough: bool = False) -> None:
        system = state.system
        mesh = system.mesh
        if system.space.is_continuous:
            errors, energies, is_unreliable = _by_the_balanced_flux(state, rough=rough)
        else:
            higher = hierarchical.HigherDegree(state, _HIGHER_TOLERANCE)
            errors, energies, is_unreliable = higher.squared_errors, higher.energies, False

        energy = max(mesh.comm.total([energies]), mesh.comm.total([errors]))
        has_a_flux = energy > _rounding(state)
        local_errors = np.sqrt(errors / energy) if has_a_flux else np.zeros(len(errors))
        self.cells: Array = mesh.gather_cell_data(local_errors)
        self.relative = min(1.0, mesh.comm.total([local_errors**2]) ** 0.5)
        named = {"error": NamedField(partial(_constant_in_cells, local_errors))}
        super().__init__(
            Fields(mesh, named, system.material_ids, tuple(system.problem.materials), mesh.cell_numbers, 1)
        )

        if self.relative > _EXACT:
            if is_unreliable:
                reliability.warn_of_thin_cells()
            reliability.warn_of_non_manifold_vertices(state, local_errors)
            if system.space.is_continuous:
                reliability.warn_of_steps(state)


def _by_the_balanced_flux(state: HeatState, *, rough: bool) -> tuple[Array, Array, bool]:
    """Return each cell's squared error and energy, and whether the cells are too thin for that to be trusted."""
    system = state.system
    mesh = system.mesh
    of_flux = balanced_flux.FluxSystem(system, against_locking=False)  # locking can only raise the estimate
    flux = of_flux.solve(state, rough=rough)
    tau = of_flux.least_squares.tau
    of_gradient, of_mixed_flux, energies = np.empty((3, mesh.n_cells))
    hidden = [np.empty(0)]
    has_a_tensor = False
    for cell in state.cells(_chunks(system)):
        here = cell.chunk.cells
        q = cell.function(flux)
        distance = q + times(cell.k, grad(cell.T))
        of_gradient[here] = _squared_norm(distance, cell)
        of_mixed_flux[here] = _squared_norm(q - cell.q, cell) if "q" in system.spaces else 0
        energies[here] = _squared_norm(q, cell)
        has_a_tensor |= is_tensor(cell.k)
        may_lock = is_tensor(cell.k) and system.space.degree == 1
        hidden.append(_squared_norm(reliability.hidden_error(distance, cell, tau, may_lock=may_lock), cell))
    errors = max(of_gradient, of_mixed_flux, key=lambda candidate: mesh.comm.total([candidate]))
    errors += face_residuals.at_outer_faces(state, flux, tau) + face_residuals.at_interfaces(state, flux, tau)
    errors += face_residuals.at_contacts(state, flux, tau)
    errors = np.maximum(errors, face_residuals.at_fixed_faces(state, tau))
    errors = np.maximum(errors, face_residuals.of_unresolved_loads(state, tau))
    is_unreliable = reliability.hides_most(mesh.comm.total(hidden), mesh.comm.total([errors]))
    is_exact = mesh.comm.total([errors]) <= _EXACT**2 * mesh.comm.total([energies])
    if is_unreliable and system.space.degree == 1 and not is_exact:
        is_unreliable = mesh.comm.any(has_a_tensor)  # else a fine mesh has several cells along each needle
        if system.space.n_global_unknowns <= _MAX_FOR_A_QUADRATIC_SOLVE:
            with suppress(InputError, SolveError, MemoryError):
                quadratic = hierarchical.HigherDegree(state, _HIGHER_TOLERANCE)
                if mesh.comm.total([quadratic.squared_errors]) > mesh.comm.total([errors]):
                    errors, energies = quadratic.squared_errors, quadratic.energies
                is_unreliable = False
    return errors, energies, is_unreliable


def _constant_in_cells(values: Array, chunk: CellValues) -> Array:
    return np.broadcast_to(values[chunk.cells, None], chunk.x.shape[1:])


def _chunks(system: HeatEquations) -> Iterable[CellValues]:
    """Return the cells, with more points if the conductivity varies, since a layer or a peak may lie between the usual
    ones.
    """
    if not system.problem.conductivity_depends - {"t"}:
        return system.cells
    along_an_axis = np.clip(np.cbrt(_POINTS_TO_SPARE / system.mesh.n_global_cells), system.gauss_points + 1, 12)
    return system.mesh.cell_values(int(along_an_axis), system.mesh.region("all"), system.material_ids)


def _squared_norm(q: Array, cell: HeatCell) -> Array:
    if not q.any():
        return np.zeros(len(cell.chunk.rows))
    return assembly.integrals(dot(q, times(cell.resistivity, q)), cell).real


def _rounding(state: HeatState) -> float:
    """Return the energy that rounding alone leaves in a body of uniform temperature."""
    system = state.system
    noise = 1e-12 * state.T.real
    return system.mesh.comm.total([system.conduction.matrix(state).diagonal().real * noise**2])
