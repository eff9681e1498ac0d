"""Distorted and randomly renumbered meshes, on which elements are tested."""

from functools import cache
from itertools import permutations

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.reference.shapes import Entity, Shape


@cache
def _rotations(shape: Shape) -> list[Entity]:
    """Return every order of a cell's vertices that gives the same cell with the same orientation."""
    corners = np.column_stack([shape.vertices, np.ones(len(shape.vertices))])
    frame = [0, *(a + b for a, b in shape.edges if 0 in (a, b))]
    images = corners[np.array(list(permutations(range(len(corners)), 4)))]
    maps = np.linalg.inv(corners[frame]) @ images
    distances = np.abs((corners @ maps)[:, :, None] - corners).sum(axis=-1)
    proper = (distances.min(axis=2).max(axis=1) < 1e-9) & (np.linalg.det(maps) > 0.5)
    return [tuple(order) for order in distances[proper].argmin(axis=2)]


def scrambled(mesh: Mesh, seed: int = 0) -> Mesh:
    """Return the same mesh with each cell rotated at random, and with cells and points numbered at random."""
    random = np.random.default_rng(seed)
    new_point = random.permutation(len(mesh.points))
    cells = []
    old_cell = []
    for block in mesh.blocks:
        orders = np.array([block.shape.renumbered(order, block.nodes.shape[1]) for order in _rotations(block.shape)])
        rows = random.permutation(len(block))
        cells.append((block.shape.name, new_point[block.nodes[rows[:, None], random.choice(orders, len(block))]]))
        old_cell.append(block.start + rows)
    new_cell = np.argsort(np.concatenate(old_cell))
    outlines = {name: mesh.topology.face_vertices(faces) for name, faces in mesh.boundaries.items()}
    return Mesh(
        mesh.points[np.argsort(new_point)],
        cells,
        regions={name: new_cell[members] for name, members in mesh.regions.items()},
        boundaries={
            name: [new_point[rows[rows[:, 3] >= 0]], new_point[rows[rows[:, 3] < 0, :3]]]
            for name, rows in outlines.items()
        },
    )


def distorted(mesh: Mesh, amount: float, axes: str = "xyz", seed: int = 0) -> Mesh:
    """Move each node of a box at random along `axes`, by up to `amount` of the node spacing. It stays a box."""
    points = mesh.points.copy()
    shifts = np.random.default_rng(seed).uniform(-amount, amount, points.shape)
    for axis in map("xyz".index, axes):
        levels = np.unique(points[:, axis])
        inside = (points[:, axis] > levels[0]) & (points[:, axis] < levels[-1])
        points[inside, axis] += np.diff(levels).min() * shifts[inside, axis]
    return mesh.mapped(lambda x, y, z: points.T)
