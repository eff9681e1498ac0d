"""How wrong a solution is: the distance of −k∇T from the balanced flux, in the norm that k⁻¹ weights.

The balanced flux meets the conditions on the boundary only weakly, so what it misses of them is added.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from mixedfem.errors import warn
from mixedfem.fem import assembly
from mixedfem.fem.fields import Fields, Named
from mixedfem.fem.forms import ONE, dot, grad, times
from mixedfem.fem.space import Field
from mixedfem.heat import balanced, tau
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.face_balance import faces_not_fixed
from mixedfem.heat.state import HeatState
from mixedfem.io.result import Result
from mixedfem.tensors import Array

_NOTICED_SHARE = 0.1


class ErrorEstimate(Result):
    """The error that comes from the size of the cells. It can be plotted and written, as the field "error".

    It is that of −k∇T, or of a mixed element's own flux if that is larger.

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
        of_flux = balanced.FluxSystem(system)
        flux = of_flux.solve(state, rough=rough)
        of_gradient, of_own_flux, energies, aspects = np.empty((4, mesh.n_cells))
        for cell in state.cells(system.cells):
            here = cell.sample.cells
            raw = -times(cell.k, grad(cell.T))
            q = cell.function(flux)
            of_gradient[here] = _squared_norm(q - raw, cell)
            of_own_flux[here] = _squared_norm(q - cell.q, cell) if "q" in system.spaces else 0
            energies[here] = _squared_norm(q, cell)
            aspects[here] = of_flux.balance.tau.aspects(cell)
        errors = max(of_gradient, of_own_flux, key=lambda own: mesh.total([own]))
        errors += _missed_at_the_boundary(state, flux)

        energy = max(mesh.total([energies]), mesh.total([errors]))
        has_a_flux = energy > _rounding(state)
        own_cells = np.sqrt(errors / energy) if has_a_flux else np.zeros(len(errors))
        self.cells: Array = mesh.for_all_cells(own_cells)
        self.relative = min(1.0, float(np.linalg.norm(self.cells)))
        named = {"error": Named(lambda sample: np.broadcast_to(own_cells[sample.cells, None], sample.x.shape[1:]))}
        super().__init__(Fields(mesh, named, system.parts, tuple(system.problem.materials), mesh.cell_numbers, False))

        thin = tau.THINNEST // 2
        in_thin_cells = mesh.total([energies[aspects > thin]])
        if has_a_flux and in_thin_cells > _NOTICED_SHARE * energy:
            warn(
                f"the error estimate may be many times too low: {100 * in_thin_cells / energy:.0f} % of the flux's "
                f"energy is in cells more than {thin} times as long as they are thick. Refine the mesh, and compare"
            )


def _squared_norm(q: Array, cell: HeatCell) -> Array:
    return assembly.integrals(dot(q, times(cell.resistivity, q)), cell).real


def _missed_at_the_boundary(state: HeatState, flux: Field) -> Array:
    """For each cell, ∮ h/(3 p² k) (q·n − what the conditions take out)², over outer faces where T is not fixed.

    That is about the energy which such a flux would have, if it died away within the cell's thickness h. A stiff
    film takes up most of such a flux itself, and that part is left out.
    """
    system = state.system
    mesh = system.mesh
    faces = faces_not_fixed(system.problem, mesh)

    terms = [term for term in system.loads if term.boundary is not None]
    acts = np.zeros((len(faces), len(terms)), dtype=bool)
    for column, term in enumerate(terms):
        acts[:, column] = np.isin(mesh.face_numbers(faces), mesh.face_numbers(mesh.boundary(str(term.boundary))))
    order = 2 if system.space.quadratic else 1
    missed = np.zeros(mesh.n_cells)
    for acting in np.unique(acts, axis=0):
        alike = faces[(acts == acting).all(axis=1)]
        for face in state.cells(mesh.face_samples(system.gauss_points + 1, alike, system.parts)):
            miss = dot(face.function(flux), face.normal)
            film = np.zeros(1)
            for term in compress(terms, acting):
                face.condition = getattr(term, "condition", None)
                miss = miss - term.residual(ONE, face)
                if "T" in term.jacobian_forms(state):
                    film = film + np.abs(term.jacobian(ONE, ONE, face))
            sample = face.sample
            thickness = np.ptp(dot(sample.normal.mean(axis=2, keepdims=True), sample.nodes.real), axis=1, keepdims=True)
            k = dot(face.normal, times(face.k, face.normal))
            resistance = thickness / (3 * order**2 * k)
            into_the_cell = miss / (1 + film * resistance)
            np.add.at(missed, sample.cells, assembly.integrals(resistance * into_the_cell**2, face).real)
    return missed


def _rounding(state: HeatState) -> float:
    """The energy that rounding alone leaves in a body of one temperature."""
    system = state.system
    noise = 1e-12 * state.T.real
    return system.mesh.total([system.conduction.matrix(state).diagonal().real * noise**2])
