"""How far a flux is from the outflow that the boundary conditions prescribe, at the points of faces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mixedfem.fem.forms import ONE, dot
from mixedfem.fem.space import Field
from mixedfem.fem.terms import Term
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh.topology import SIDES, face_codes, grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array


def by_loads(system: HeatEquations, faces: Array) -> Iterator[tuple[Array, list[Term]]]:
    """Group some outer faces by the loads that act on them."""
    mesh = system.mesh
    label = np.zeros(SIDES * mesh.n_cells, dtype=int)
    loads: list[list[Term]] = [[]]
    for name, term in system.boundary_loads:
        codes = face_codes(mesh.boundary(name))
        earlier, which = np.unique(label[codes], return_inverse=True)
        label[codes] = len(loads) + which
        loads += [[*loads[group], term] for group in earlier]
    return ((faces[chosen], loads[group]) for group, chosen in grouped(label[face_codes(faces)]))


def outflow_and_film(face: HeatCell, loads: Sequence[Term], state: HeatState) -> tuple[Array, Array]:
    """Return the W/m² that some loads take out at the points of a face, and their film coefficient."""
    outflow = np.zeros(1)
    film = np.zeros(1)
    for term in loads:
        face.condition = getattr(term, "condition", None)
        outflow = outflow + term.residual(ONE, face)
        if "T" in term.jacobian_forms(state):
            slope = term.jacobian(ONE, ONE, face)
            film = film + slope * np.sign(np.real(slope))
    return outflow, film


def excess_outflow(face: HeatCell, flux: Field, loads: Sequence[Term], state: HeatState) -> tuple[Array, Array]:
    """Return the W/m² by which q·n exceeds what the loads take out, and their film coefficient."""
    outflow, film = outflow_and_film(face, loads, state)
    return dot(face.function(flux), face.normal) - outflow, film


def resistance(face: HeatCell, tau: Tau) -> Array:
    """Return the resistance, in m² K/W, that a flux meets on its way from a face into the cell."""
    chunk = face.chunk
    normal = chunk.normal.real
    k = face.normal_k.real
    thickness = np.ptp(tensors.dot(normal.mean(axis=2, keepdims=True), chunk.nodes.real), axis=1, keepdims=True)
    width = np.sqrt(k * tau.extents(face).squared_width.real)
    return np.asarray(np.minimum(thickness, width / (3 * tau.degree**2)) / k)
