"""Local refinement of tetrahedra: each is cut across its longest edge, and so are its neighbours until all fit.

This is the method of Rivara and Levin (1992). Every face is cut across its own longest edge from both
sides, so the two sides agree. It needs no memory of earlier cuts, and so serves any mesh.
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


class _Tetrahedra(NamedTuple):
    vertices: Array
    corners: Array
    """Where those are in the reference cell of the `parents`."""
    parents: Array
    cuts: Array
    """How many more each is owed."""

    def only(self, chosen: Array) -> "_Tetrahedra":
        return _Tetrahedra(*(field[chosen] for field in self))

    def edges(self, chosen: Array | slice = slice(None)) -> Array:
        """(cells, 6): a key for each, on which neighbours agree."""
        ends = self.vertices[chosen][:, _EDGES]
        return np.asarray(_BASE * ends.min(axis=2) + ends.max(axis=2))

    def uniform_children(self, edges: Array, middles: Array) -> Iterator["_Tetrahedra"]:
        """Each cut across one of its six edges, at a vertex with this number."""
        rows = np.arange(len(edges))
        ends = _EDGES[edges].T
        place = (self.corners[rows, ends[0]] + self.corners[rows, ends[1]]) / 2
        for end in ends:
            half = _Tetrahedra(self.vertices.copy(), self.corners.copy(), self.parents, self.cuts - 1)
            half.vertices[rows, end] = middles
            half.corners[rows, end] = place
            yield half


class _Vertices:
    """The old points, and the middle of each edge that has been cut, taken as straight."""

    def __init__(self, points: Array) -> None:
        self._points = points.real
        self._cut = np.empty(0, dtype=np.int64)
        self._middles = np.empty(0, dtype=np.int64)
        self._is_an_end = np.zeros(len(points), dtype=bool)

    def longest(self, edges: Array) -> Array:
        """Which of each row. Equal lengths go by their keys, so that all cells rank two edges alike."""
        first, second = np.divmod(edges, _BASE)
        lengths = np.round(np.log(np.linalg.norm(self._points[first] - self._points[second], axis=2)), 9)
        return np.asarray(np.where(lengths == lengths.max(axis=1, keepdims=True), edges, -1).argmax(axis=1))

    def middles(self, edges: Array) -> Array:
        """Their numbers; those that are new are made."""
        new = np.setdiff1d(distinct(edges), self._cut, assume_unique=True)
        first, second = np.divmod(new, _BASE)
        places = np.searchsorted(self._cut, new)
        self._cut = np.insert(self._cut, places, new)
        self._middles = np.insert(self._middles, places, len(self._points) + np.arange(len(new)))
        self._points = np.vstack([self._points, (self._points[first] + self._points[second]) / 2])
        self._is_an_end = np.append(self._is_an_end, np.zeros(len(new), dtype=bool))
        self._is_an_end[first] = True
        self._is_an_end[second] = True
        return np.asarray(self._middles[np.searchsorted(self._cut, edges)])

    def hang_on(self, cells: _Tetrahedra) -> Array:
        """For each cell, whether it still has an edge that has been cut."""
        suspects = self._is_an_end[cells.vertices].sum(axis=1) > 1
        edges = cells.edges(suspects)
        nearest = np.minimum(np.searchsorted(self._cut, edges), len(self._cut) - 1)
        suspects[suspects] = (self._cut[nearest] == edges).any(axis=1)
        return np.asarray(suspects)


def bisections(points: Array, blocks: Sequence[Block], cuts: Array) -> Iterator[Children]:
    """Each cell is cut at least as often as `cuts` says. Three cuts halve its size."""
    numbers = np.arange(len(cuts))
    corners = np.broadcast_to(TETRAHEDRON.vertices, (len(cuts), 4, 3))
    cells = _Tetrahedra(np.vstack([block.vertices for block in blocks]).astype(np.int64), corners, numbers, cuts)
    vertices = _Vertices(points)
    is_due = cuts > 0
    while is_due.any():
        due = cells.only(is_due)
        edges = due.edges()
        longest = vertices.longest(edges)
        middles = vertices.middles(edges[np.arange(len(edges)), longest])
        pieces = [cells.only(~is_due), *due.uniform_children(longest, middles)]
        cells = _Tetrahedra(*map(np.concatenate, zip(*pieces, strict=True)))
        is_due = (cells.cuts > 0) | vertices.hang_on(cells)

    cells = cells.only(np.argsort(cells.parents, kind="stable"))  # neighbours stay near in memory
    for block in blocks:
        own = cells.only(block.holds(cells.parents))
        yield Children(block, own.parents - block.start, own.vertices, own.corners)
