"""Results that are linear in the temperature and bounded in its energy, as weights on cells and faces.

    J = ∫ density T + ∮ face_density T + ∫ of_sources f + ∮ of_faces (heat in) + ∮ of_contacts (heat across)

The adjoint problem has the densities as its loads, minus `of_faces` as its fixed and its ambient temperature, and
`of_contacts` as the jump at which no heat crosses a contact.
"""

from typing import NamedTuple

import numpy as np

from mixedfem.heat.equations.heat_equations import HeatEquations
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.sampling import AREA_POINTS
from mixedfem.heat.terms.nitsche import Signs
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import SIDES, components, face_codes
from mixedfem.numerics.tensors import Array


class Goal(NamedTuple):
    """The weights of a result on one rank's mesh. Those of faces have the shape (cells, sides)."""

    density: Array
    face_density: Array
    of_sources: Array
    of_faces: Array
    of_contacts: Array


def _nothing(mesh: Mesh) -> Goal:
    of_cells, of_faces = np.zeros(mesh.n_cells), np.zeros((mesh.n_cells, SIDES))
    return Goal(of_cells, of_faces, of_cells, of_faces, of_faces)


def mean_temperature(system: HeatEquations, where: str) -> Goal:
    """Return the mean temperature of a region, or else of a boundary."""
    mesh = system.mesh
    if where in mesh.regions:
        density = np.zeros(mesh.n_cells)
        density[mesh.region(where)] = 1 / mesh.volume(where)
        return _nothing(mesh)._replace(density=density)
    if np.isin(face_codes(mesh.whole.boundary(where)), face_codes(system.problem.contact_set.faces)).any():
        raise UnmetAssumptionError(f"boundary {where!r} lies in a contact")
    faces = mesh.boundary(where)
    density = np.zeros((mesh.n_cells, SIDES))
    density[*faces.T] = 1 / mesh.comm.total(chunk.measure for chunk in mesh.face_values(AREA_POINTS, faces))
    return _nothing(mesh)._replace(face_density=density)


def heat_in(system: HeatEquations, boundary: str | None) -> Goal:
    """Return the heat that enters through one boundary, or through all."""
    mesh = system.mesh
    numbers = mesh.topology.face_numbers
    is_counted = numbers >= 0 if boundary is None else np.isin(numbers, mesh.face_numbers(mesh.boundary(boundary)))
    return _nothing(mesh)._replace(of_faces=is_counted.astype(float))


def heat_across(system: HeatEquations, shared: Array, signs: Signs) -> Goal:
    """Return the heat that leaves through the `shared` inner faces, and that crosses contacts with some `signs`.

    The first is all that the part behind the faces gains in other ways, so they must cut that part off.
    """
    mesh = system.mesh
    whole = mesh.whole
    is_behind = np.zeros(whole.n_cells)
    if whole.comm.any(len(shared)):
        one, other = whole.topology.inner_faces()
        sense = signs(one, other)
        parts = whole.unified(components(one[sense == 0, 0], other[sense == 0, 0], whole.n_cells))
        is_behind = np.isin(parts, whole.comm.concatenate(np.unique(parts[shared[:, 0]]))).astype(float)
        if whole.comm.any((is_behind[one[:, 0]] - is_behind[other[:, 0]] != sense).any()):
            raise UnmetAssumptionError("the surface ends inside the body, so heat can pass round its edge")
    first, second, _ = system.problem.contact_set.pairs_of_faces
    of_contacts = np.zeros((whole.n_cells, SIDES))
    of_contacts[*first.T] = signs(first, second) - is_behind[first[:, 0]] + is_behind[second[:, 0]]
    of_sources = is_behind[mesh.cell_numbers]
    of_faces = np.broadcast_to(of_sources[:, None], (mesh.n_cells, SIDES))
    return _nothing(mesh)._replace(of_sources=of_sources, of_faces=of_faces, of_contacts=of_contacts[mesh.cell_numbers])


def on_faces(table: Array, chunk: CellValues) -> Array:
    """Return the (faces, 1) entries of a (cells, sides) table for the faces of a chunk."""
    return np.asarray(table[chunk.cells, chunk.quadrature.side, None])
