"""Where a plane or a line passes through the cells, however thin they are."""

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.tensors import Array

_MOST_CORNERS = 6
_HALVINGS = 24


def cut(points: Array, block: Block, axis: int, level: float, floor: float) -> tuple[Array, Array]:
    """The rows of the cells that a plane across an axis cuts, and the corners of each cut in order.

    The corners are (6, rows, 3) reference points on the edges, which are taken as straight. The last is repeated if
    there are fewer. Of two cells whose common face is in the plane, the one below it is cut, unless the plane is at the
    `floor` of the body.
    """
    heights = points[block.vertices, axis] - level
    rounding = 1e-9 * np.ptp(heights, axis=1, keepdims=True)
    on_the_floor = level - floor <= rounding
    above = np.where(on_the_floor, heights > rounding, heights >= -rounding)
    rows = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    first, second = np.array(block.shape.edges).T
    heights = heights[rows]
    above = above[rows]
    crosses = above[:, first] != above[:, second]
    fraction = heights[:, first] / np.where(crosses, heights[:, first] - heights[:, second], 1)
    fraction = np.clip(fraction, 0, 1)[:, :, None]

    def on_the_edges(vertices: Array) -> Array:
        return np.asarray(vertices[..., first, :] + fraction * (vertices[..., second, :] - vertices[..., first, :]))

    flat = np.delete(on_the_edges(points[block.vertices[rows]]), axis, axis=2)
    counts = crosses.sum(axis=1, keepdims=True)
    flat -= np.sum(flat * crosses[:, :, None], axis=1, keepdims=True) / counts[:, :, None]
    order = np.argsort(np.where(crosses, np.arctan2(flat[..., 1], flat[..., 0]), np.inf), axis=1)
    edges = np.take_along_axis(order, np.minimum(np.arange(_MOST_CORNERS), counts - 1), axis=1)
    return rows, np.take_along_axis(on_the_edges(block.shape.vertices), edges[:, :, None], axis=1).swapaxes(0, 1)


def length_and_width(polygons: Array) -> tuple[Array, Array]:
    """Of (polygons, corners, 2): the diagonal of its box, and its area over that."""
    offsets = polygons - polygons[:, :1]
    following = np.roll(offsets, -1, axis=1)
    areas = np.abs(np.sum(offsets[..., 0] * following[..., 1] - offsets[..., 1] * following[..., 0], axis=1)) / 2
    lengths = np.linalg.norm(np.ptp(polygons, axis=1), axis=1)
    return lengths, areas / np.where(lengths, lengths, 1)


def in_every_cell(mesh: Mesh, points: Array) -> Array:
    """Points in a row along a line, with more between them wherever the line goes from one cell into another."""
    cells = _cells_at(mesh, points)
    for _ in range(_HALVINGS):
        changes = np.flatnonzero(np.diff(cells))
        if not 0 < len(changes) < 10_000:
            break
        middles = (points[changes] + points[changes + 1]) / 2
        points = np.insert(points, changes + 1, middles, axis=0)
        cells = np.insert(cells, changes + 1, _cells_at(mesh, middles))
    return points


def _cells_at(mesh: Mesh, points: Array) -> Array:
    cells = np.full(len(points), -1)
    for chosen, sample in mesh.point_samples(points, skip_outside=True):
        cells[chosen] = mesh.cell_identities(sample.cells)
    return np.asarray(mesh.collected(cells[None]).max(axis=0))
