"""Non-manifold vertices, at which good conductors touch with no face between them, as on a chequerboard.

An element joins them there, and the true solution hardly does: it is singular, with an exponent near zero.
"""

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import components, distinct
from mixedfem.numerics.tensors import Array


def non_manifold_cells(mesh: Mesh, conductivities: Array, dirichlet_faces: Array, contrast: float) -> Array:
    """Return the cells around such vertices. A cell is a poor conductor if a neighbour is better by `contrast`.

    The `dirichlet_faces` count as one more good conductor.
    """
    if conductivities.max() < contrast * conductivities.min():
        return np.empty(0, dtype=int)
    numbers = [mesh.cell_numbers[block.cells].repeat(block.vertices.shape[1]) for block in mesh.blocks]
    cells = np.concatenate(numbers)
    vertices = np.concatenate([block.vertices for block in mesh.blocks], axis=None).astype(np.int64)
    best = np.zeros(len(mesh.points))
    np.maximum.at(best, vertices, conductivities[cells])
    is_good = contrast * conductivities[cells] > best[vertices]
    has_a_poor_cell = (
        np.bincount(vertices[~is_good], minlength=len(mesh.points) + 1) > 0
    )  # one more for a triangle's −1

    # A corner is a vertex of one good cell, or of the Dirichlet faces, which have the number after the last cell.
    def corners(of_vertices: Array, in_cells: Array | int) -> Array:
        return np.asarray(of_vertices * (mesh.n_cells + 1) + in_cells)

    one, other = mesh.topology.inner_faces()
    dirichlet_faces = np.argwhere(
        np.isin(mesh.topology.face_numbers, mesh.face_numbers(dirichlet_faces))
    )  # from both sides
    faces = np.vstack([one, dirichlet_faces])
    beyond = np.concatenate([other[:, 0], np.full(len(dirichlet_faces), mesh.n_cells)])
    of_faces = mesh.topology.face_vertices(faces)
    rows, columns = np.nonzero(has_a_poor_cell[of_faces])
    links = np.array([corners(of_faces[rows, columns], side[rows]) for side in (faces[:, 0], beyond)])
    of_cells = corners(vertices, cells)[is_good & has_a_poor_cell[vertices]]
    good = distinct(np.concatenate([of_cells, links[1, beyond[rows] == mesh.n_cells]]))
    first, second = np.searchsorted(good, links[:, np.isin(links, good).all(axis=0)])
    one_of_each_group = np.unique(components(first, second, len(good)), return_index=True)[1]
    n_groups = np.bincount(good[one_of_each_group] // (mesh.n_cells + 1), minlength=len(mesh.points))
    return distinct(cells[n_groups[vertices] > 1])
