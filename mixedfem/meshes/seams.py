"""Places where cells touch but are not joined, and so would pass no heat."""

import numpy as np
from scipy.spatial import KDTree

from mixedfem.errors import doubt, position, positive
from mixedfem.meshes.locate import Locator
from mixedfem.meshes.topology import Topology
from mixedfem.tensors import Array

TOLERANCE = 1e-3


def coincident(points: Array, topology: Topology, tolerance: float = TOLERANCE) -> Array:
    """Pairs of nodes on the surface that are closer than `tolerance` times the shortest edge at either."""
    positive(tolerance, "the tolerance")
    points = points.real
    reach = np.full(len(points), np.inf)
    for block in topology.blocks:
        nodes = block.nodes[(topology.sharing[block.cells] == 1).any(axis=1)]
        ends = points[nodes[:, block.shape.edges]]
        shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).min(axis=1)
        np.minimum.at(reach, nodes.ravel(), np.repeat(tolerance * shortest, nodes.shape[1]))
    surface = np.flatnonzero(np.isfinite(reach))
    if not len(surface):
        return np.empty((0, 2), dtype=int)
    distance, other = KDTree(points[surface]).query(points[surface], k=8, distance_upper_bound=reach[surface].max())
    one, neighbour = np.nonzero(np.isfinite(distance))
    pairs = surface[np.column_stack([one, other[one, neighbour]])]
    return np.asarray(pairs[(pairs[:, 0] < pairs[:, 1]) & (distance[one, neighbour] <= reach[pairs].min(axis=1))])


def warn_of_seams(points: Array, topology: Topology) -> None:
    pairs = coincident(points, topology)
    if len(pairs):
        doubt(
            f"parts of the mesh touch or overlap but share no nodes, so no heat will cross there: {len(pairs)} pairs "
            f"of nodes coincide, the first at {position(points[pairs[0, 0]])}. To join them, use merge = true"
        )
        return
    outer = topology.outer_faces
    vertices = topology.face_vertices(outer)
    three = vertices[:, 3] < 0
    halves = np.vstack([np.delete(vertices[~three], corner, axis=1) for corner in range(4)])
    halves = np.pad(halves, ((0, 0), (0, 1)), constant_values=-1)
    for face in np.flatnonzero(topology.find_faces(halves) >= 0)[:1] if three.any() else []:
        doubt(
            f"a quadrilateral face meets two triangles near {position(points[halves[face, :3]].mean(axis=0))}: "
            "the cells are joined at their vertices only, and the fields will not be continuous there"
        )
    if topology.pieces.max() > 0:
        centres = points.real[vertices[:, :3]].mean(axis=1)
        for face, cell, _, _ in Locator(points.real, topology.blocks).hits(centres):
            for touching in face[topology.pieces[cell] != topology.pieces[outer[face, 0]]][:1]:
                doubt(
                    f"parts of the mesh touch or overlap near {position(centres[touching])} but share no nodes, so "
                    "no heat will cross there. Their nodes do not match and cannot be merged: mesh them together"
                )
                return
