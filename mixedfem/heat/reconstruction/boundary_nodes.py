"""The normal component of a recovered flux at boundary nodes, set to what the boundary conditions prescribe.

The balanced flux holds q·n only in the mean over each function. Beside a feature that the cells do not resolve, its
nodal values may then be far from the prescribed ones, and nodes are where users look.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from mixedfem.fem.forms import at_points
from mixedfem.fem.normal_constraints import least_change
from mixedfem.fem.space import Field, Space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.reconstruction import outflow
from mixedfem.heat.stabilisation.face_terms import faces_not_fixed
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import face_codes
from mixedfem.reference.quadrature import Quadrature, at_nodes_of_face
from mixedfem.runtime.errors import InputError


def with_prescribed_outflow(flux: Field, state: HeatState, tau: Tau) -> Field:
    """Return the flux with q·n corrected at the nodes of outer faces, except where T is fixed or a contact acts."""
    system = state.system
    mesh = system.mesh
    space = flux.space
    if not system.space.is_nodal or space.dofmap.signs or any(term.boundary for term in system.problem.terms):
        return flux
    surface = mesh.local_faces(mesh.whole.surface)
    is_free = np.isin(face_codes(surface), face_codes(faces_not_fixed(system.problem, mesh)))
    changes = []
    for faces, terms in outflow.by_loads(system, surface[is_free]):
        for face in state.cells(mesh.face_values(partial(_nodes, space), faces, system.material_ids)):
            change = np.zeros(face.chunk.x.shape[1:])
            with suppress(InputError):  # a load may be singular at a node, and integrable all the same
                excess, film = outflow.excess_outflow(face, flux, terms, state)
                change = change - at_points(excess / (1 + film * outflow.resistance(face, tau)))
            changes.append((face.chunk, change))
    held = np.bincount(space.functions_at(space.nodes_on(surface[~is_free])), minlength=space.size)
    is_held = space.scatter_reverse(held.astype(float)) > 0
    return Field(space, flux.coefficients + least_change(space, changes) * ~is_held[:, None])


def _nodes(space: Space, block: Block, side: int) -> Quadrature:
    return at_nodes_of_face(space.basis(block), side)
