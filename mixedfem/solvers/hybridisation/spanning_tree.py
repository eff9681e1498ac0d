"""Flows along a spanning tree, which carry any imbalance of the cells exactly to where heat can leave the body.

The nodes of the graph are the cells and the faces. The tree holds the path of least resistance from each node to a
face that is fixed or has a film. Under MPI, cells that have no such path on their own rank send their imbalance to a
neighbouring rank that has one.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from mixedfem.numerics.tensors import Array, einsum, scatter_add
from mixedfem.runtime.communicator import Communicator, IndexMap


class SpanningTree:
    """The tree of a mesh whose cells have the (cells, sides) `faces`, with −1 for a side that a shape lacks.

    `resistances` are those from each cell to its faces, and `exits` those from each face to the outside, which are
    infinite where heat cannot leave. `index_map` tells which faces are shared between ranks.
    """

    def __init__(self, faces: Array, resistances: Array, exits: Array, index_map: IndexMap, comm: Communicator) -> None:
        self._faces = faces
        self._index_map = index_map
        self._comm = comm
        n_faces = len(exits)
        self._of_faces = slice(n_faces)
        self._of_cells = slice(n_faces, n_faces + len(faces))
        self._outside = outside = self._of_cells.stop
        cells, sides = np.nonzero(faces >= 0)
        is_an_exit = np.flatnonzero(np.isfinite(exits))
        starts = np.concatenate([n_faces + cells, faces[cells, sides], np.full(len(is_an_exit), outside)])
        ends = np.concatenate([faces[cells, sides], n_faces + cells, is_an_exit])
        lengths = np.concatenate([resistances[cells, sides], resistances[cells, sides], exits[is_an_exit]])
        graph = csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), (outside + 1, outside + 1))

        self._parents = np.full(outside + 1, outside)
        self._handovers: list[Array] = []
        """For each round of the search, the faces at which this rank's paths go on into another rank."""
        is_reached = np.zeros(outside + 1, dtype=bool)
        roots = np.array([outside])
        while True:
            if len(roots):
                distances, parents, _ = dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)
                self._parents = np.where(parents >= 0, parents, self._parents)
                is_reached |= np.isfinite(distances)
            is_reached_here = is_reached[self._of_faces]
            roots = np.flatnonzero((index_map.scatter_reverse(is_reached_here.astype(float)) > 0) & ~is_reached_here)
            if not comm.any(len(roots)):
                break
            self._handovers.append(roots)
        self.spans_all_cells = not comm.any(~is_reached[self._of_cells].all())
        self._resistances = resistances
        self._exits = np.where(np.isfinite(exits) & (self._parents[self._of_faces] == outside), exits, 0)

    def outflows(self, imbalances: Array) -> tuple[Array, float]:
        """Return the (cells, sides) outflows that add up to the imbalance of each cell, and about their energy."""
        supplies = np.zeros(len(self._parents))
        supplies[self._of_cells] = imbalances
        for faces in reversed(self._handovers):
            sent = np.zeros(self._of_faces.stop)
            sent[faces] = self._subtree_sums(supplies)[faces]
            supplies[self._of_faces] += self._index_map.scatter_reverse(sent.copy()) - sent
        carried = self._subtree_sums(supplies)
        cells = np.arange(self._of_cells.start, self._of_cells.stop)
        outflows = np.zeros(self._faces.shape)
        for of_side, faces in zip(outflows.T, self._faces.T, strict=True):
            to_the_parent = carried[cells] * (self._parents[cells] == faces)
            of_side[:] = to_the_parent - carried[faces] * (self._parents[faces] == cells)
        in_cells = einsum("cs,cs,cs->", outflows, outflows, self._resistances)
        energy = self._comm.total([in_cells, carried[self._of_faces] ** 2 * self._exits])
        return outflows, energy

    def _subtree_sums(self, supplies: Array) -> Array:
        """Add to each node the supplies of all its descendants. Each pass doubles the generations that are summed."""
        sums = supplies.copy()
        ancestors = self._parents
        while (ancestors != self._outside).any():
            sums += scatter_add(ancestors, sums, len(sums))
            ancestors = ancestors[ancestors]
        return sums
