"""The conversion of degenerate cells, such as hexahedra collapsed on an axis, to the shapes that they really are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.input_arrays import DROPPED
from mixedfem.mesh.repair.validity import describe_cell
from mixedfem.mesh.topology import components
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import NODE_COUNTS, SHAPES, Entity, Shape
from mixedfem.runtime.errors import InputError

_CELLS_AT_ONCE = 4096
"""The cells whose edges are measured together, so that they stay in the cache."""
_ZERO_LENGTH = 1e-14
"""An edge that is shorter than this fraction of its cell's longest has only rounding for a length."""


class SoundCells(NamedTuple):
    """Cells without repeated vertices, and how they relate to the given ones."""

    points: Array
    """The points that some cell uses."""
    groups: list[tuple[Shape, Array]]
    new_point: Array
    """The new number of each given point."""
    old_cell: Array
    """The given number of each cell of the groups."""


def sound_cells(points: Array, blocks: Sequence[Block]) -> SoundCells:
    """Convert degenerate cells to their true shapes, and drop the points that no cell uses."""
    same = _welds(points, blocks)
    if (same != np.arange(len(points))).any():
        blocks = [replace(block, nodes=same[block.nodes]) for block in blocks]
    groups = list(_uncollapsed(points, blocks))
    used = np.zeros(len(points), dtype=bool)
    for _, nodes, _ in groups:
        used[nodes] = True
    new_point = np.where(used, np.cumsum(used) - 1, DROPPED)[same]
    renumbered = [(shape, nodes if used.all() else new_point[nodes]) for shape, nodes, _ in groups]
    return SoundCells(points[used], renumbered, new_point, np.concatenate([old for _, _, old in groups]))


def _welds(points: Array, blocks: Sequence[Block]) -> Array:
    """Return the point that stands for each point, once the two ends of every edge of zero length are merged."""
    pairs = []
    for block in blocks:
        edges = np.array(block.shape.edges)
        for first in range(0, len(block), _CELLS_AT_ONCE):
            vertices = block.vertices[first : first + _CELLS_AT_ONCE]
            corners = points.real.take(vertices, axis=0)
            along = corners.take(edges[:, 0], axis=1) - corners.take(edges[:, 1], axis=1)
            squares = np.einsum("cei,cei->ce", along, along)
            cell, edge = np.nonzero(squares <= _ZERO_LENGTH**2 * squares.max(axis=1, keepdims=True))
            pairs.append(vertices[cell[:, None], edges[edge]])
    return representatives(np.concatenate(pairs), len(points))


def representatives(pairs: Array, size: int) -> Array:
    """Return the lowest number in each item's group, where `pairs` link items into groups."""
    if not len(pairs):
        return np.arange(size)
    labels = components(pairs[:, 0], pairs[:, 1], size)
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def _uncollapsed(points: Array, blocks: Sequence[Block]) -> Iterator[tuple[Shape, Array, Array]]:
    """Yield (shape, nodes, old cell numbers) for groups of cells with distinct vertices."""
    for block in blocks:
        ordered = np.sort(block.vertices, axis=1)
        repeats = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
        if not repeats.all():
            nodes = block.nodes[~repeats] if repeats.any() else block.nodes
            yield block.shape, nodes, block.start + np.flatnonzero(~repeats)
        rows = np.flatnonzero(repeats)
        vertices = block.vertices[rows]
        patterns, which = np.unique(
            np.argmax(vertices[:, :, None] == vertices[:, None, :], axis=2), axis=0, return_inverse=True
        )
        for i, pattern in enumerate(patterns):
            cells = rows[which.ravel() == i]
            found = true_shape(block.shape, block.nodes.shape[1], tuple(pattern))
            if found is None:
                raise InputError(
                    f"{describe_cell(points, blocks, block.start + cells[0])} is flat, or has vertices that "
                    "coincide in a way that leaves no wedge, pyramid or tetrahedron"
                )
            yield found[0], block.nodes[cells][:, found[1]], block.start + cells


def _cycles(faces: Sequence[Sequence[int]]) -> set[Entity]:
    """Return faces as cycles from their lowest vertex, without repeats. Faces with no area left are dropped."""
    distinct = [[v for i, v in enumerate(face) if v != face[i - 1]] for face in faces]
    return {tuple(np.roll(face, -int(np.argmin(face)))) for face in distinct if len(set(face)) > 2}


def true_shape(given: Shape, n_nodes: int, same: Entity) -> tuple[Shape, list[int]] | None:
    """Return the shape that remains when vertex i coincides with vertex same[i], and the columns of its nodes."""
    remaining = _cycles([[same[v] for v in face] for face in given.faces])
    kept = sorted(set(same))
    richness = NODE_COUNTS[given].index(n_nodes)
    spans = [{same[v] for v in entity} for entity in given.entities]
    candidates = [shape for shape in SHAPES.values() if len(shape.corners) == len(kept)]
    for shape in candidates:
        for order in permutations(kept):
            if _cycles([[order[v] for v in face] for face in shape.faces]) == remaining:
                entities = shape.entities[: NODE_COUNTS[shape][richness]]
                return shape, [spans.index({order[v] for v in entity}) for entity in entities]
    return None
