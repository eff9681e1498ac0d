"""A consistent orientation for a set of faces."""

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.mesh.input_arrays import as_points
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.surface import Surface
from mixedfem.mesh.topology import SIDES, components, renumber
from mixedfem.numerics.tensors import Array, einsum, scatter_add
from mixedfem.runtime.errors import InputError, position

_LEVEL = 1e-3
"""A sheet whose mean normal has a smaller component than this along a direction does not face that way."""


def oriented(mesh: Mesh, faces: Array, toward: ArrayLike | None) -> tuple[Array, Array | None]:
    """Return a sign for each face that makes the normals of each connected sheet agree, and their direction.

    The signed normals point along `toward` on average. By default that is the axis closest to the mean normal. For a
    tube or a closed surface they point outward, and the direction is None.
    """
    local = faces[mesh.owned.local_cells(faces[:, 0]) >= 0]
    surface = Surface(mesh.points, mesh.topology, local)
    tables = mesh.vertex_identities(surface.vertices), surface.centres, surface.normals, mesh.face_areas(local).real
    vertices, centres, normals, areas = map(mesh.comm.concatenate, tables)
    signs, direction = _across(renumber(vertices)[0], centres, normals, areas, toward)
    known = mesh.comm.concatenate(SIDES * mesh.cell_identities(local[:, 0]) + local[:, 1])
    order = np.argsort(known)
    wanted = SIDES * mesh.cell_identities(faces[:, 0]) + faces[:, 1]
    return signs[order[np.searchsorted(known, wanted, sorter=order)]], direction


def _across(
    vertices: Array, places: Array, directions: Array, areas: Array, toward: ArrayLike | None
) -> tuple[Array, Array | None]:
    """Return what `oriented` does, from the vertices, the centre, the normal and the area of every face."""
    sheets, signs = _sheets(vertices)
    vectors = (signs * areas)[:, None] * directions

    def mean(values: Array) -> Array:
        return np.asarray(scatter_add(sheets, values, sheets.max() + 1) / np.bincount(sheets, areas))

    normals = np.column_stack([mean(component) for component in vectors.T])
    if toward is None and np.abs(normals).max() < _LEVEL:
        centres = np.column_stack([mean(areas * component) for component in places.T])
        outward = mean(einsum("fi,fi->f", vectors, places - centres[sheets]))
        return signs * np.sign(outward)[sheets], None

    if toward is None:
        toward = np.eye(3)[np.abs(normals).sum(axis=0).round(6).argmax()]
    direction = as_points(np.array([toward], dtype=object), "toward")[0].real
    alignment = normals @ direction
    if (np.abs(alignment) <= _LEVEL * np.linalg.norm(direction)).any():
        raise InputError(
            f"its faces do not all look toward {position(direction)}, or away: give a direction across them"
        )
    return signs * np.sign(alignment)[sheets], direction


def _sheets(vertices: Array) -> tuple[Array, Array]:
    """Return a sheet label and a sign for each face. Neighbours agree if they run along their edge in opposite ways."""
    n = len(vertices)
    start = vertices.ravel()
    end = np.roll(vertices, -1, axis=1).ravel()
    edges = np.flatnonzero(start != end)
    keys = renumber((np.minimum(start, end) * (start.max() + 1) + np.maximum(start, end))[edges])[0]
    of_two = np.bincount(keys)[keys] == 2
    one, other = edges[of_two][np.argsort(keys[of_two], kind="stable")].reshape(-1, 2).T
    disagree = start[one] == start[other]
    # Face i is item i as it is, and item n + i turned over.
    first = np.concatenate([one // 4, one // 4 + n])
    second = np.concatenate([other // 4 + n * disagree, other // 4 + n * ~disagree])
    as_it_is, turned = components(first, second, 2 * n).reshape(2, n)
    if (as_it_is == turned).any():
        raise InputError("its faces make a band with one side only")
    return renumber(np.minimum(as_it_is, turned))[0], np.where(as_it_is < turned, 1, -1)
