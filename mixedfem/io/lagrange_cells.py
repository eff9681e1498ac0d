"""Cells of degree 3 and 4 in files: the order that VTK gives their nodes, and the linear cells between those nodes."""

from functools import cache
from itertools import permutations, product

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.shapes import HEXAHEDRON, TETRAHEDRON, WEDGE, Shape

VTK_TYPES = {TETRAHEDRON: 71, HEXAHEDRON: 72, WEDGE: 73}
WITH_NODES = {
    20: (TETRAHEDRON, 3),
    35: (TETRAHEDRON, 4),
    64: (HEXAHEDRON, 3),
    125: (HEXAHEDRON, 4),
    40: (WEDGE, 3),
    75: (WEDGE, 4),
}
"""The shape and the degree of the Lagrange cell that has so many nodes."""

_ENTITIES = {
    TETRAHEDRON: "01 12 20 03 13 23 013 231 032 021 0123",
    HEXAHEDRON: "01 12 32 03 45 56 76 47 04 15 26 37 0|3|4 1|2|5 0|1|4 3|2|7 0|1|3 4|5|7 0|1|3|4",
    WEDGE: "01 12 20 34 45 53 03 14 25 012 345 0|1|3 1|2|4 2|0|5 012|3",
}
"""The edges, the faces and the interior in VTK's order. Each is a vertex, followed by those towards which its nodes
run, the fastest first. A bar parts the factors of a tensor product."""


@cache
def vtk_order(shape: Shape, degree: int, *, before_version_9: bool) -> Array:
    """Return the nodes of our basis in the order of VTK's Lagrange cell.

    VTK 9 exchanged two edges of the hexahedron. It expects the earlier order in a file of version 1.0, as ours are.
    """
    entities = _ENTITIES[shape].replace("26 37", "37 26") if before_version_9 else _ENTITIES[shape]
    points = list(shape.vertices)
    for entity in entities.split():
        origin, *ends = shape.vertices[[int(vertex) for vertex in entity.replace("|", "")]]
        in_simplex = len(entity.partition("|")[0]) - 1
        for backwards in product(range(1, degree), repeat=len(ends)):
            steps = backwards[::-1]
            if sum(steps[:in_simplex]) < degree:
                points.append(origin + np.array(steps) @ (ends - origin) / degree)
    return _numbers(shape, degree, np.array(points))


@cache
def linear_cells(shape: Shape, degree: int) -> Array:
    """Return the degree³ linear cells of the same shape that join the nodes."""
    corners = np.array(list(product(range(degree), repeat=3)))[:, None]
    if shape is HEXAHEDRON:
        cells = corners + (shape.vertices + 1) / 2
    elif shape is WEDGE:
        upright = shape.vertices.clip(0)
        cells = np.vstack([corners + upright, corners + (1, 1, 0) + upright * (-1, -1, 1)])
        cells = cells[(cells[..., :2].sum(axis=2) <= degree).all(axis=1)]
    else:  # Freudenthal's tetrahedra, sheared so that they fit the reference cell
        paths = np.cumsum([np.vstack([np.zeros(3), axes]) for axes in permutations(np.eye(3))], axis=1)
        cells = (corners[:, None] + paths).reshape(-1, 4, 3) @ np.array([(1, 0, 0), (-1, 1, 0), (0, -1, 1)])
        cells = cells[(cells >= 0).all(axis=(1, 2))]
        is_mirrored = np.linalg.det(cells[:, 1:] - cells[:, :1]) < 0
        cells[is_mirrored] = cells[is_mirrored][:, shape.mirror]
    lowest = shape.vertices.min(axis=0)
    return _numbers(shape, degree, lowest + (1 - lowest) * cells / degree)


def _numbers(shape: Shape, degree: int, points: Array) -> Array:
    """Return the numbers of the nodes of our basis that are at some points of the reference cell."""
    nodes = lagrange_of_degree(shape, degree).nodes
    return np.asarray(np.abs(points[..., None, :] - nodes).sum(axis=-1).argmin(axis=-1))
