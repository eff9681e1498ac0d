"""Point location: the cell that holds a point, and the point's reference coordinates in it."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixedfem.mesh.geometry import POINTS_PER_CHUNK, Block, CellValues
from mixedfem.mesh.search.box_tree import BoxTree
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import Quadrature

_ROUNDING = 1e-7
"""A point may be outside a cell by this fraction of its size, which is the rounding of a mesh file."""
_CURVED = 0.05
"""A point may also be outside by this fraction of the cell's bulge, since a parabola only approximates a wall."""
_NEWTON_STEPS = 30
"""The most steps of the inverse map, which takes about five in a curved cell."""
_NEWTON_TOLERANCE = 1e-9
"""After a step this small in ξ, the quadratic convergence has left only rounding."""


class Locator:
    """Locates points in the cells of some blocks."""

    def __init__(self, points: Array, blocks: Sequence[Block]) -> None:
        self.points = points
        self.blocks = blocks
        low, high, self.slack = (np.concatenate(part) for part in zip(*map(self._bounds, blocks), strict=True))
        self._tree = BoxTree(low, high)

    def _bounds(self, block: Block) -> tuple[Array, Array, Array]:
        nodes = self.points.real[block.nodes.T]
        n = len(block.shape.corners)
        straight = lagrange(block.shape, n).values(block.shape.centres[n : len(nodes)])
        bulge = np.abs(nodes[n:] - np.tensordot(straight, nodes[:n], (0, 0))).max(axis=(0, 2), initial=0)
        low = nodes.min(axis=0)
        high = nodes.max(axis=0)
        slack = _ROUNDING * (high - low).max(axis=1) + 1e-15 * np.abs(high).max(axis=1) + _CURVED * bulge
        margin = (slack + bulge)[:, None]
        return low - margin, high + margin, slack

    def find(self, targets: Array) -> tuple[Array, Array]:
        """Return the cell of each target, or −1 if there is none, and its reference coordinates."""
        cells = np.full(len(targets), -1)
        reference = np.zeros(targets.shape, dtype=np.result_type(targets, self.points))
        for first in range(0, len(targets), POINTS_PER_CHUNK):
            found = list(self.hits(targets[first : first + POINTS_PER_CHUNK]))
            if found:
                target, cell, coordinates, gap = (np.concatenate(part) for part in zip(*found, strict=True))
                order = np.lexsort((cell, np.where(gap > 1e-4 * self.slack[cell], gap, 0), target))
                best = order[np.unique(target[order], return_index=True)[1]]
                cells[first + target[best]] = cell[best]
                reference[first + target[best]] = coordinates[best]
        return cells, reference

    def within(self, cells: Array, targets: Array) -> Array:
        """Return the reference coordinates of targets that are known to be in these cells."""
        reference = np.zeros(targets.shape, dtype=np.result_type(targets, self.points))
        for block in self.blocks:
            if (here := block.holds(cells)).any():
                reference[here] = self._invert(block, cells[here] - block.start, targets[here])[0]
        return reference

    def hits(self, targets: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield (target, cell, reference coordinates, distance outside) for every cell that holds a target."""
        return (hits[1:] for hits in self._hits(targets, *self._tree.overlapping(targets.real, targets.real)))

    def is_inside(self, targets: Array, excluded: Array) -> Array:
        """Return whether each target is strictly inside a cell other than the one that is `excluded` for it."""
        inside = np.zeros(len(targets), dtype=bool)
        for first in range(0, len(targets), POINTS_PER_CHUNK):
            some = targets[first : first + POINTS_PER_CHUNK]
            target, cell = self._tree.overlapping(some, some)
            others = cell != excluded[first + target]
            for block, found, _, coordinates, _ in self._hits(some, target[others], cell[others]):
                inside[first + found[block.shape.outside(coordinates).max(axis=1) < -1e-12]] = True
        return inside

    def _hits(self, targets: Array, target: Array, cell: Array) -> Iterator[tuple[Block, Array, Array, Array, Array]]:
        """Yield `hits` among the given pairs of a target and a cell, each with its block in front."""
        for block in self.blocks:
            pairs = np.flatnonzero(block.holds(cell))
            for first in range(0, len(pairs), POINTS_PER_CHUNK):
                some = pairs[first : first + POINTS_PER_CHUNK]
                with np.errstate(all="ignore"):
                    coordinates, gap = self._invert(block, cell[some] - block.start, targets[target[some]])
                near = gap <= self.slack[cell[some]]
                yield block, target[some][near], cell[some][near], coordinates[near], gap[near]

    def _invert(self, block: Block, rows: Array, targets: Array) -> tuple[Array, Array]:
        """Solve x(ξ) = target by Newton's method, clamp ξ to the cell, and return it with the distance that remains."""
        shape = block.shape
        xi = np.tile(shape.centres[-1], (len(rows), 1)).astype(np.result_type(targets, self.points))
        active = np.arange(len(rows))
        for iteration in range(_NEWTON_STEPS):
            chunk = CellValues(self.points, block, rows[active], Quadrature(xi[active, None]))
            miss = targets[active].T - chunk.x[..., 0]
            step = np.nan_to_num((tensors.einsum("ijcq,ic->cjq", chunk.cofactor, miss)[..., 0]) / chunk.determinant)
            xi[active] += step
            moving = np.abs(step.real).max(axis=1)
            # Give up on a point that is settling far outside, as most candidates do at once.
            hopeless = (iteration > 0) & (shape.outside(xi[active].real).max(axis=1) > 1 + 40 * moving)
            active = active[(moving > _NEWTON_TOLERANCE) & (moving < 1e12) & ~hopeless]
            if not len(active):
                break
        for _ in range(3):
            for side, normal in enumerate(shape.normals):
                xi -= np.outer(np.maximum(shape.outside(xi.real)[:, side], 0), normal / (normal @ normal))
        reached = CellValues(self.points, block, rows, Quadrature(xi[:, None])).x[..., 0]
        gap = tensors.length((targets.T - reached).real)
        return xi, np.where(shape.outside(xi.real).max(axis=1) < 1e-3, gap, np.inf)
