"""The intersection of a plane or a line with the cells, however thin they are."""

from functools import cache
from itertools import permutations

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, WEDGE, Shape

_HALVINGS = 24
"""The bisections that locate where a line leaves a cell. They find a layer of a ten-millionth of a step."""
_CUT_EDGES = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}
"""The edges that each piece of a cut joins, by the number of a simplex's corners and of those below the plane."""
_BULGE = 0.15
"""A quadratic cell may reach beyond its nodes by an eighth of its extent, and this leaves a margin."""
_MAX_CROSSINGS = 10_000
"""A line that crosses more cells than this is already sampled finely enough."""


@cache
def in_a_cell(shape: Shape, n: int) -> tuple[Quadrature, Array]:
    """Return a lattice with n steps per edge, collapsed from that of a cube, and the tetrahedra between its points."""
    u, v, w = np.mgrid[0 : n + 1, 0 : n + 1, 0 : n + 1].reshape(3, -1) / n
    if shape is HEXAHEDRON:
        points = np.column_stack([2 * u - 1, 2 * v - 1, 2 * w - 1])
    elif shape is WEDGE:
        points = np.column_stack([u * (1 - v), v, 2 * w - 1])
    elif shape is PYRAMID:
        points = np.column_stack([(2 * u - 1) * (1 - w), (2 * v - 1) * (1 - w), w])
    else:
        points = np.column_stack([u * (1 - v) * (1 - w), v * (1 - w), w])
    paths = np.cumsum([(0, *steps) for steps in permutations(((n + 1) ** 2, n + 1, 1))], axis=1)
    tetrahedra = (np.flatnonzero((u < 1) & (v < 1) & (w < 1))[:, None, None] + paths).reshape(-1, 4)
    has_volume = np.abs(np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]])) > 1e-14
    points, numbers = np.unique(points + 0.0, axis=0, return_inverse=True)
    return Quadrature(points), numbers.ravel()[tetrahedra[has_volume]]


@cache
def on_a_face(shape: Shape, side: int, n: int) -> tuple[Quadrature, Array]:
    """Return a lattice on one side of a cell, and its triangles, which are anticlockwise seen from outside."""
    face = shape.faces[side]
    u, v = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1)
    triangles = np.flatnonzero((u < n) & (v < n))[:, None, None] + np.array([(0, n + 1, 1), (n + 1, n + 2, 1)])
    triangles = triangles.reshape(-1, 3)
    is_on_it = (u + v <= n) | (len(face) == 4)
    triangles = (np.cumsum(is_on_it) - 1)[triangles[is_on_it[triangles].all(axis=1)]]
    return Quadrature(shape.on(face, np.column_stack([u, v])[is_on_it] / n), side=side), triangles


def cut(values: Array, simplices: Array, axis: int, level: float) -> Array:
    """Cut triangles or tetrahedra by a plane, and return segments or triangles as (pieces, corners, channels).

    `values` are (cells, points, channels), the first three of which are x, y and z. `simplices` join those points.
    """
    n = simplices.shape[1]
    n_below = (values[..., axis] < level)[:, simplices].sum(axis=2)
    pieces = [np.empty((0, n - 1, values.shape[2]))]
    for count in range(1, n):
        cell, simplex = np.nonzero(n_below == count)
        corners = values[cell[:, None], simplices[simplex]]
        corners = np.take_along_axis(corners, np.argsort(corners[..., axis, None], axis=1), axis=1)
        for edges in _CUT_EDGES[n, count]:
            below, above = (corners[:, ends] for ends in np.transpose(edges))
            fraction = (level - below[..., axis]) / (above[..., axis] - below[..., axis])
            pieces.append(below + fraction[..., None] * (above - below))
    return np.concatenate(pieces)


def cells_near(mesh: Mesh, low: Array, high: Array) -> Array:
    """Return the cells that may reach into a box, which may be flat."""
    found = []
    for block in mesh.blocks:
        rows = np.arange(len(block))
        for axis in np.argsort(high - low):
            places = mesh.points.real[:, axis][block.nodes[rows]]
            least = places.min(axis=1)
            greatest = places.max(axis=1)
            bulge = 0 if block.nodes.shape == block.vertices.shape else _BULGE * (greatest - least)
            rows = rows[(least - bulge <= high[axis]) & (greatest + bulge >= low[axis])]
        found.append(block.start + rows)
    return np.concatenate(found)


def in_every_cell(mesh: Mesh, points: Array) -> Array:
    """Return points along a line, with more inserted wherever the line passes from one cell into another."""
    cells = _cells_at(mesh, points)
    for _ in range(_HALVINGS):
        changes = np.flatnonzero(np.diff(cells))
        if not 0 < len(changes) < _MAX_CROSSINGS:
            break
        middles = (points[changes] + points[changes + 1]) / 2
        points = np.insert(points, changes + 1, middles, axis=0)
        cells = np.insert(cells, changes + 1, _cells_at(mesh, middles))
    return points


def _cells_at(mesh: Mesh, points: Array) -> Array:
    cells = np.full(len(points), -1)
    for chosen, chunk in mesh.point_values(points, skip_outside=True):
        cells[chosen] = mesh.cell_identities(chunk.cells)
    return np.asarray(mesh.comm.concatenate(cells[None]).max(axis=0))
