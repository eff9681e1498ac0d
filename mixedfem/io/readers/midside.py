"""The mid-side nodes that a deck leaves out of a quadratic cell, whose edge is then straight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import Topology
from mixedfem.numerics.tensors import Array
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS

LEFT_OUT = -1
"""The number that stands for an omitted node."""


def filled(points: Array, blocks: Sequence[Block]) -> tuple[Array, Sequence[Block]]:
    """Return the points and the blocks, with a node wherever one is `LEFT_OUT`.

    An edge takes the node that a neighbour has on it, or else a new one at its middle. A block that has no node
    but its vertices becomes linear.
    """
    if all(block.nodes.min() != LEFT_OUT for block in blocks):
        return points, blocks
    blocks = [replace(block, nodes=_needed(block).copy()) for block in blocks]
    edge_numbers, n_edges = Topology(blocks).numbers(2)
    quadratic = [(block, edges) for block, edges in zip(blocks, edge_numbers, strict=True) if _middles(block).size]

    node_on_edge = np.full(n_edges, LEFT_OUT)
    for block, edges in quadratic:
        np.maximum.at(node_on_edge, edges, _middles(block))
    for block, edges in quadratic:
        cell, edge = np.nonzero(node_on_edge[edges] == LEFT_OUT)
        bare, first = np.unique(edges[cell, edge], return_index=True)
        ends = block.nodes[cell[first, None], np.array(block.shape.edges)[edge[first]]]
        node_on_edge[bare] = len(points) + np.arange(len(bare))
        points = np.vstack([points, points[ends].mean(axis=1)])
        _middles(block)[:] = np.where(_middles(block) == LEFT_OUT, node_on_edge[edges], _middles(block))

    for block, _ in quadratic:  # nodes on faces and inside go where the edges put them
        n = NODE_COUNTS[block.shape].serendipity
        cell, node = np.nonzero(block.nodes == LEFT_OUT)
        weights = lagrange(block.shape, n).values(block.shape.centres[node])
        block.nodes[cell, node] = len(points) + np.arange(len(cell))
        points = np.vstack([points, np.einsum("fc,cfi->ci", weights, points[block.nodes[cell, :n]])])
    return points, blocks


def _needed(block: Block) -> Array:
    return block.vertices if (block.nodes[:, len(block.shape.corners) :] == LEFT_OUT).all() else block.nodes


def _middles(block: Block) -> Array:
    """Return a view of the nodes on the edges."""
    first = len(block.shape.corners)
    return block.nodes[:, first : first + len(block.shape.edges)]
