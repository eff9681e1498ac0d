"""Unmerged faces: places where cells touch but are not joined, and so would pass no heat and no force."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.repair.degenerate_cells import representatives
from mixedfem.mesh.search.locate import Locator
from mixedfem.mesh.surface import TOLERANCE, Surface, opposed_pairs, shortest_edges
from mixedfem.mesh.topology import Topology, distinct, renumber_rows
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.runtime.errors import position, positive

_FACETING_MARGIN = 1.5
"""Two meshes of one curved wall may be this many sagittas apart."""
_OFF_CENTRE = np.array([0.361, 0.413])
"""Face coordinates that are no simple fractions, and lie inside a triangle too."""


def coincident(points: Array, topology: Topology, tolerance: float = TOLERANCE) -> Array:
    """Return the pairs of surface nodes that are closer than `tolerance` times the shortest edge at either."""
    positive(tolerance, "the tolerance")
    points = points.real
    reach = np.full(len(points), np.inf)
    for block in topology.blocks:
        nodes = block.nodes[(topology.sharing[block.cells] == 1).any(axis=1)]
        shortest = shortest_edges(points, block, nodes)
        np.minimum.at(reach, nodes.ravel(), np.repeat(tolerance * shortest, nodes.shape[1]))
    surface = np.flatnonzero(np.isfinite(reach))
    if not len(surface):
        return np.empty((0, 2), dtype=int)
    distance, other = KDTree(points[surface]).query(points[surface], k=8, distance_upper_bound=reach[surface].max())
    one, neighbour = np.nonzero(np.isfinite(distance))
    pairs = surface[np.column_stack([one, other[one, neighbour]])]
    return np.asarray(pairs[(pairs[:, 0] < pairs[:, 1]) & (distance[one, neighbour] <= reach[pairs].min(axis=1))])


class UnmergedFaces:
    """The outer `faces` that lie against other cells, and the centres of the cells that are `sunk` in others."""

    def __init__(self, points: Array, topology: Topology) -> None:
        self._points = points.real
        self._topology = topology
        surface = Surface(self._points, topology, topology.outer_faces)
        touching, self.sunk = _touching(self._points, topology, surface)
        self.faces = surface.faces[np.union1d(touching, _quadrilaterals_on_triangles(surface))]

    def describe(self, faces: Array, sunk: Array) -> str | None:
        """Return the warning for some of the faces and sunk cells, or None if there are none."""
        if len(sunk):
            return (
                f"parts of the mesh touch or overlap, and some cells lie inside others, as at {position(sunk[0])}. "
                "That volume counts twice, and no heat or force passes between them: cut one part out of the other, "
                "and mesh them together"
            )
        if not len(faces):
            return None
        surface = Surface(self._points, self._topology, faces)
        if len(on_triangles := _quadrilaterals_on_triangles(surface)):
            return (
                f"a quadrilateral face meets two triangles near {position(surface.centres[on_triangles[0]])}: the "
                "cells are joined at their vertices only, and the fields will not be continuous there. Put a pyramid "
                "between them"
            )
        same = representatives(coincident(self._points, self._topology), len(self._points))
        merged = np.where(surface.is_triangle[:, None] & (np.arange(4) == 3), -1, same[surface.vertices])
        numbers = renumber_rows(merged)[0]
        is_unmatched = np.bincount(numbers)[numbers] < 2
        remedy = (
            "Their nodes do not match, so merging cannot join them: mesh the parts together, with common faces"
            if is_unmatched.any()
            else "To join them, use merge = true in a case, or mesh.merged()"
        )
        return (
            f"parts of the mesh touch or overlap but are not joined, so no heat or force will cross there: "
            f"{len(faces)} face(s) lie against other cells, one of them at "
            f"{position(surface.centres[is_unmatched.argmax()])}. {remedy}"
        )


def _quadrilaterals_on_triangles(surface: Surface) -> Array:
    """Return the quadrilaterals of which three vertices are also a triangle of the surface."""
    if surface.is_triangle.all() or not surface.is_triangle.any():
        return np.empty(0, dtype=int)
    quadrilaterals = np.flatnonzero(~surface.is_triangle)
    halves = np.vstack([np.delete(surface.vertices[quadrilaterals], corner, axis=1) for corner in range(4)])
    numbers = renumber_rows(np.vstack([halves, surface.vertices[surface.is_triangle, :3]]))[0]
    matched = np.isin(numbers[: len(halves)], numbers[len(halves) :])
    return np.asarray(quadrilaterals[matched.reshape(4, -1).any(axis=0)])


def _touching(points: Array, topology: Topology, surface: Surface) -> tuple[Array, Array]:
    """Return the outer faces that lie against another cell, and the centres of cells that lie inside another."""
    slack = surface.slack
    # Two meshes of one curved wall are as far apart as their facets are from the wall, unless their cells are curved.
    reach = slack + _FACETING_MARGIN * np.maximum(surface.sagitta - surface.bulge, 0)

    touching = np.zeros(len(surface.faces), dtype=bool)
    suspect = np.zeros(len(surface.faces), dtype=bool)
    for first, second in opposed_pairs(surface.corners, surface.normals, slack + _FACETING_MARGIN * surface.sagitta):
        of_two_cells = surface.faces[first, 0] != surface.faces[second, 0]
        one = first[of_two_cells]
        other = second[of_two_cells]
        flush = _flush(surface, one, other, np.minimum(slack[one], slack[other]))
        touching[one[flush]] = True
        suspect[one] = True

    # A whole piece may be sunk in another, far from any face of it. Otherwise only the cells at the surface matter.
    if topology.pieces.max() > 0:
        suspect[:] = True
        cells = np.arange(topology.n_cells)
    else:
        cells = distinct(surface.faces[suspect, 0])
    if not len(cells):
        return np.flatnonzero(touching), np.empty((0, 3))
    locator = Locator(points, only(topology.blocks, cells))
    probed = np.flatnonzero(suspect & ~touching)
    probed_cells = np.searchsorted(cells, surface.faces[probed, 0])
    origins = _off_centre(points, topology.blocks, surface.faces[probed])
    for i, distance in enumerate((slack[probed], reach[probed] / 2, reach[probed])):
        tried = np.flatnonzero(~touching[probed] & ((distance > 2 * slack[probed]) | (i == 0)))
        in_front = origins[tried] + distance[tried, None] * surface.normals[probed[tried]]
        touching[probed[tried]] = locator.is_inside(in_front, probed_cells[tried])

    sunk = np.empty((0, 3))
    if topology.pieces.max() > 0:
        outer = distinct(surface.faces[:, 0])
        centres = np.vstack([block.centres(points, slice(None), -1) for block in only(topology.blocks, outer)])
        sunk = centres[locator.is_inside(centres, outer)]
    return np.flatnonzero(touching), sunk


def _off_centre(points: Array, blocks: Sequence[Block], faces: Array) -> Array:
    """Return a point of each face that is unlikely to be in front of an edge of another mesh."""
    found = np.empty((len(faces), 3))
    for block in blocks:
        for side, face in enumerate(block.shape.faces):
            chosen = np.flatnonzero(block.holds(faces[:, 0]) & (faces[:, 1] == side))
            weights = block.basis.values(block.shape.on(face, _OFF_CENTRE))
            found[chosen] = weights @ points[block.nodes[faces[chosen, 0] - block.start]]
    return found


def only(blocks: Sequence[Block], cells: Array) -> list[Block]:
    """Return blocks that have only these cells, which must be in rising order."""
    chosen: list[Block] = []
    for block in blocks:
        nodes = block.nodes[cells[block.holds(cells)] - block.start]
        if len(nodes):
            chosen.append(Block(block.shape, nodes, sum(map(len, chosen))))
    return chosen


def _flush(surface: Surface, one: Array, other: Array, slack: Array) -> Array:
    """Return the pairs that are coplanar and overlap, which means that no edge of either separates them."""
    origins = surface.centres[one, None]
    heights = einsum("fvi,fi->fv", surface.corners[other] - origins, surface.normals[one])
    level = np.flatnonzero(np.abs(heights).max(axis=1) <= slack)
    polygons = [surface.corners[faces[level]] - origins[level] for faces in (one, other)]
    edges = np.concatenate([np.roll(polygon, -1, axis=1) - polygon for polygon in polygons], axis=1)
    across = np.cross(edges, surface.normals[one[level], None])
    first, second = (einsum("fei,fvi->fev", across, polygon) for polygon in polygons)
    common = np.minimum(first.max(axis=2), second.max(axis=2)) - np.maximum(first.min(axis=2), second.min(axis=2))
    overlapping = (common >= slack[level, None] * np.linalg.norm(across, axis=2)).all(axis=1)
    return np.asarray(level[overlapping])
