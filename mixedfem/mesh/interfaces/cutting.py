"""The duplication of vertices along faces, so that a field can jump across them."""

import numpy as np

from mixedfem.mesh.topology import Topology, components, face_codes, renumber
from mixedfem.numerics.tensors import Array


def parted(topology: Topology, n_points: int, faces: Array, labels: Array) -> tuple[list[Array], Array]:
    """Return the new nodes of each block, and the old point that each new point is a copy of.

    Only the vertices of the `faces` get copies. Two cells keep such a vertex in common only if a chain of other faces
    around it joins them, through cells of one label. So a third part cannot tie the two sides together at their rim.
    """
    is_cut = np.zeros(n_points + 1, dtype=bool)
    is_cut[topology.face_vertices(faces)] = True
    is_cut[-1] = False  # the padding of a triangle
    blocks = topology.blocks
    corners = [np.nonzero(is_cut[block.vertices]) for block in blocks]
    keys_by_block = [
        block.nodes[rows, columns].astype(np.int64) * topology.n_cells + block.start + rows
        for block, (rows, columns) in zip(blocks, corners, strict=True)
    ]
    keys = np.sort(np.concatenate(keys_by_block))

    one, other = topology.inner_faces()
    is_open = np.isin(face_codes(one), face_codes(faces)) | np.isin(face_codes(other), face_codes(faces))
    joins = ~is_open & (labels[one[:, 0]] == labels[other[:, 0]])
    vertices = topology.face_vertices(one[joins])
    rows, columns = np.nonzero(is_cut[vertices])
    ends = [
        np.searchsorted(keys, vertices[rows, columns] * topology.n_cells + side[joins][rows, 0])
        for side in (one, other)
    ]
    copies, n_copies = renumber(components(ends[0], ends[1], len(keys)))

    originals = np.empty(n_copies, dtype=int)
    originals[copies] = keys // topology.n_cells
    nodes = [block.nodes.copy() for block in blocks]
    for block_nodes, places, block_keys in zip(nodes, corners, keys_by_block, strict=True):
        block_nodes[places] = n_points + copies[np.searchsorted(keys, block_keys)]
    return nodes, np.concatenate([np.arange(n_points), originals])
