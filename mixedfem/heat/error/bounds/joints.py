"""The contacts of a problem as pairs of faces that match, across which a flux can be continuous."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.heat.model.contacts import Interface
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.interfaces.face_pairs import COINCIDENT, paired
from mixedfem.mesh.topology import face_codes
from mixedfem.numerics.tensors import Array


class MatchedFaces(NamedTuple):
    """The two sides of some faces of a contact, at the same points."""

    first: CellValues
    second: CellValues
    resistance: Array
    """1/h at the points, in m² K/W. It is zero in a perfect joint."""


def matched_faces(state: HeatState, sampling: Sampling, extra_points: int) -> list[MatchedFaces]:
    """Return the faces of all contacts that conduct."""
    comm = state.system.mesh.comm
    matched = []
    for interface in state.system.problem.contact_set.interfaces:
        if not interface.may_conduct:
            continue
        owner, conductance, joint = interface
        pairs = list(_pairs(state, interface, sampling, sampling.gauss_points + extra_points))
        if 2 * comm.sum(sum(len(first.rows) for first, _ in pairs)) != len(joint.faces):
            raise UnmetAssumptionError(f"the faces of {owner} do not match")
        if conductance is None:
            matched += [MatchedFaces(first, second, np.zeros((1, 1))) for first, second in pairs]
            continue
        values = [state.cell(first, owner).evaluate(conductance) for first, _ in pairs]
        if comm.any(not all(h.all() for h in values)):
            raise UnmetAssumptionError(f"the conductance of {owner} is zero in places")
        if not extra_points:
            sampling.check(owner, conductance, [first for first, _ in pairs], is_inverted=True)
        matched += [MatchedFaces(*pair, 1 / h) for pair, h in zip(pairs, values, strict=True)]
    return matched


def _pairs(
    state: HeatState, interface: Interface, sampling: Sampling, gauss_points: int
) -> Iterator[tuple[CellValues, CellValues]]:
    """Yield those of this rank's pairs of faces whose points coincide."""
    mesh = state.system.mesh
    first, second = (mesh.local_faces(faces) for faces in (interface.joint.first, interface.joint.second))
    distances = np.linalg.norm(mesh.face_centres(first) - mesh.face_centres(second), axis=1)
    order = np.argsort(distances, kind="stable")
    nearest = order[np.unique(face_codes(first)[order], return_index=True)[1]]
    for pair in paired(mesh, first[nearest], second[nearest], gauss_points, state.system.material_ids):
        one, other = (sampling.resampled(side, side.quadrature) for side in pair)
        if (np.abs(one.x - other.x).max(axis=(0, 2)) <= COINCIDENT * np.ptp(one.x, axis=2).max(axis=0)).all():
            yield one, other
