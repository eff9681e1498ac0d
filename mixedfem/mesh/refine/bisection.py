"""Local refinement of tetrahedra by longest-edge bisection, after Rivara and Levin (1992).

A cell is cut across its longest edge, and so are its neighbours until no node hangs. Every face is cut across its own
longest edge from both sides, so the two sides agree. The method needs no record of earlier cuts, and serves any mesh.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.refine.refinement import Children
from mixedfem.mesh.topology import distinct
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import TETRAHEDRON

_EDGES = np.array(TETRAHEDRON.edges)
_BASE = 2**31
"""An edge's key is its lower vertex times this, plus its higher vertex."""


class _Tetrahedra(NamedTuple):
    vertices: Array
    corners: Array
    """The positions of the vertices in the reference cells of the `parents`."""
    parents: Array
    cuts: Array
    """The number of bisections that each cell still needs."""

    def only(self, chosen: Array) -> "_Tetrahedra":
        return _Tetrahedra(*(field[chosen] for field in self))

    def edges(self, chosen: Array | slice = slice(None)) -> Array:
        """Return a (cells, 6) array with a key for each edge, on which neighbours agree."""
        ends = self.vertices[chosen][:, _EDGES]
        return np.asarray(_BASE * ends.min(axis=2) + ends.max(axis=2))

    def halves(self, edges: Array, midpoints: Array) -> Iterator["_Tetrahedra"]:
        """Yield the two halves of each cell, which is cut across one of its six edges at the given new vertex."""
        rows = np.arange(len(edges))
        ends = _EDGES[edges].T
        place = (self.corners[rows, ends[0]] + self.corners[rows, ends[1]]) / 2
        for end in ends:
            half = _Tetrahedra(self.vertices.copy(), self.corners.copy(), self.parents, self.cuts - 1)
            half.vertices[rows, end] = midpoints
            half.corners[rows, end] = place
            yield half


class _Vertices:
    """The old points, followed by the midpoint of each edge that has been cut. Edges are taken as straight."""

    def __init__(self, points: Array) -> None:
        self._points = points.real
        self._cut = np.empty(0, dtype=np.int64)
        self._midpoints = np.empty(0, dtype=np.int64)
        self._is_an_end = np.zeros(len(points), dtype=bool)

    def longest(self, edges: Array) -> Array:
        """Return the longest edge of each row. Ties go by the keys, so that all cells rank two edges alike."""
        first, second = np.divmod(edges, _BASE)
        lengths = np.round(np.log(np.linalg.norm(self._points[first] - self._points[second], axis=2)), 9)
        return np.asarray(np.where(lengths == lengths.max(axis=1, keepdims=True), edges, -1).argmax(axis=1))

    def midpoints(self, edges: Array) -> Array:
        """Return the numbers of the midpoints of edges, and create those that are new."""
        new = np.setdiff1d(distinct(edges), self._cut, assume_unique=True)
        first, second = np.divmod(new, _BASE)
        places = np.searchsorted(self._cut, new)
        self._cut = np.insert(self._cut, places, new)
        self._midpoints = np.insert(self._midpoints, places, len(self._points) + np.arange(len(new)))
        self._points = np.vstack([self._points, (self._points[first] + self._points[second]) / 2])
        self._is_an_end = np.append(self._is_an_end, np.zeros(len(new), dtype=bool))
        self._is_an_end[first] = True
        self._is_an_end[second] = True
        return np.asarray(self._midpoints[np.searchsorted(self._cut, edges)])

    def have_hanging_nodes(self, cells: _Tetrahedra) -> Array:
        """Return for each cell whether it still has an edge that has been cut."""
        suspects = self._is_an_end[cells.vertices].sum(axis=1) > 1
        edges = cells.edges(suspects)
        nearest = np.minimum(np.searchsorted(self._cut, edges), len(self._cut) - 1)
        suspects[suspects] = (self._cut[nearest] == edges).any(axis=1)
        return np.asarray(suspects)


def bisections(points: Array, blocks: Sequence[Block], cuts: Array) -> Iterator[Children]:
    """Yield the children of cells that are each bisected at least `cuts` times. Three cuts halve a cell's size."""
    numbers = np.arange(len(cuts))
    corners = np.broadcast_to(TETRAHEDRON.vertices, (len(cuts), 4, 3))
    cells = _Tetrahedra(np.vstack([block.vertices for block in blocks]).astype(np.int64), corners, numbers, cuts)
    vertices = _Vertices(points)
    is_due = cuts > 0
    while is_due.any():
        due = cells.only(is_due)
        edges = due.edges()
        longest = vertices.longest(edges)
        midpoints = vertices.midpoints(edges[np.arange(len(edges)), longest])
        pieces = [cells.only(~is_due), *due.halves(longest, midpoints)]
        cells = _Tetrahedra(*map(np.concatenate, zip(*pieces, strict=True)))
        is_due = (cells.cuts > 0) | vertices.have_hanging_nodes(cells)

    cells = cells.only(np.argsort(cells.parents, kind="stable"))  # neighbours stay near in memory
    for block in blocks:
        children = cells.only(block.holds(cells.parents))
        yield Children(block, children.parents - block.start, children.vertices, children.corners)
