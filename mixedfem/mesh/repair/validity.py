"""Checks that cells have a positive Jacobian and fit together, and the repair of mirrored ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import SIDES, Topology
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.basis import Basis
from mixedfem.reference.continuity import agreed_order
from mixedfem.reference.quadrature import Quadrature, gauss_quadrature
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.errors import InputError, position, warn

_FLAT = 1e-13
"""A cell is flat if its thickness is below this fraction of its size, and so is lost in rounding."""
_INWARD = 0.001
"""The fraction of the way to the centre by which nodes are moved for the test."""
_PATCH_TEST_ERROR = 1e-3
"""An error in the gradient of a linear field from which the user is warned."""


@cache
def _test_points(shape: Shape, n_nodes: int) -> Quadrature:
    """Return Gauss points, and the nodes moved slightly inward so that quarter-point and sharp cells pass."""
    nodes = (1 - _INWARD) * shape.centres[:n_nodes] + _INWARD * shape.centres[-1]
    linear = n_nodes == len(shape.corners)
    return Quadrature(np.vstack([nodes, shape.centres[-1:] if linear else gauss.in_cell(shape, 3)[0]]))


def jacobian_range(points: Array, block: Block, quadrature: Quadrature | None = None) -> tuple[Array, Array]:
    """Return the least and the greatest det J in each cell. A value within rounding of zero becomes zero."""
    low, high = np.empty((2, len(block)))
    for chunk in block.chunks(points.real, quadrature or _test_points(block.shape, block.nodes.shape[1])):
        jacobian = chunk.jacobian
        cofactor = tensors.cofactor(jacobian)
        size, area = (np.sqrt(tensors.einsum("ijcq,ijcq->c", m, m) / m.shape[-1]) for m in (jacobian, cofactor))
        determinant = tensors.dot(jacobian[0], cofactor[0])
        determinant[np.abs(determinant) <= (_FLAT * size * area)[:, None]] = 0
        low[chunk.rows] = determinant.min(axis=1)
        high[chunk.rows] = determinant.max(axis=1)
    return low, high


def describe_cell(points: Array, blocks: Sequence[Block], cell: int) -> str:
    block = next(block for block in blocks if cell < block.cells.stop)
    row = cell - block.start
    name = f"cell {cell}" if block.labels is None else f"element {block.labels[row]}"
    return f"{name} (a {block.shape.name} at {position(points[block.vertices[row]].mean(axis=0))})"


@dataclass(frozen=True)
class Inspection:
    """The cells whose Jacobians are faulty, by the kind of fault."""

    mirrored: Array
    """The cells whose Jacobian is negative throughout."""
    folded: Array
    """The cells whose Jacobian has the wrong sign near a node, but at no Gauss point."""
    tangled: Array
    """The cells whose Jacobian has both signs among the Gauss points."""
    flat: Array
    is_affine: Array
    """A mask of the cells whose Jacobian is constant."""


def inspect(points: Array, blocks: Sequence[Block]) -> Inspection:
    """Classify the cells. Only those whose Jacobian changes sign among the nodes are examined closely."""
    affine = [block.affine_cells(points.real) for block in blocks]
    lows = []
    highs = []
    suspects = []
    for block, is_affine in zip(blocks, affine, strict=True):
        low, high = _range_at_test_points(points, block, is_affine)
        suspect = (low <= 0) & (high >= 0)
        if suspect.any():
            quadrature = gauss_quadrature(block.shape, block.basis.gauss_points)
            low[suspect], high[suspect] = jacobian_range(points, Block(block.shape, block.nodes[suspect]), quadrature)
        lows.append(low)
        highs.append(high)
        suspects.append(suspect)
    low, high, suspect = map(np.concatenate, (lows, highs, suspects))
    return Inspection(
        mirrored=np.flatnonzero(high < 0),
        folded=np.flatnonzero(suspect & ((low > 0) | (high < 0))),
        tangled=np.flatnonzero((low < 0) & (high > 0)),
        flat=np.flatnonzero((low == 0) | (high == 0)),
        is_affine=np.concatenate(affine),
    )


def _range_at_test_points(points: Array, block: Block, is_affine: Array) -> tuple[Array, Array]:
    """Return `jacobian_range`, from one point instead of dozens in quadratic cells that are affine."""
    if block.nodes.shape[1] == len(block.shape.corners):
        return jacobian_range(points, block)
    low, high = np.empty((2, len(block)))
    corners = Block(block.shape, block.vertices[is_affine])
    low[is_affine], high[is_affine] = jacobian_range(points, corners, gauss_quadrature(block.shape, 1))
    low[~is_affine], high[~is_affine] = jacobian_range(points, Block(block.shape, block.nodes[~is_affine]))
    return low, high


def upright(blocks: Sequence[Block], mirrored: Array) -> list[Block]:
    """Return the blocks with the nodes of the mirrored cells put in right-handed order."""
    mended = []
    for block in blocks:
        rows = mirrored[block.holds(mirrored)] - block.start
        if len(rows):
            nodes = block.nodes.copy()
            nodes[rows] = nodes[rows][:, block.shape.renumbered(block.shape.mirror, nodes.shape[1])]
            nodes.flags.writeable = False
            block = replace(block, nodes=nodes)
        mended.append(block)
    return mended


def require_valid(points: Array, topology: Topology, found: Inspection) -> None:
    """Refuse flat, tangled and overlapping cells, and warn of those that were mirrored or are folded."""

    def named(cells: Array) -> str:
        return describe_cell(points, topology.blocks, int(cells[0]))

    unfit = np.union1d(found.flat, found.tangled)
    if len(unfit):
        fault = "flat: it has no volume" if unfit[0] in found.flat else "inverted in part (tangled)"
        others = f"; {len(unfit) - 1} more are flat or tangled" if len(unfit) > 1 else ""
        raise InputError(f"{named(unfit)} is {fault}{others}")
    _check_overlap(points, topology, suspects=found.mirrored)
    if len(found.mirrored):
        warn(
            f"{len(found.mirrored)} cell(s) had their nodes in mirrored order and were mended; "
            f"the first is {named(found.mirrored)}"
        )
    if len(found.folded):
        warn(
            f"{len(found.folded)} cell(s) have a Jacobian that is negative or zero near a node, though positive at "
            f"their Gauss points; the first is {named(found.folded)}. Flux and stress there are not to be trusted: "
            "remesh there, or straighten curved edges with mesh.linear()"
        )


def require_integrable(points: Array, blocks: Sequence[Block], folded: Array, gauss_points: int) -> None:
    """Refuse folded cells whose Jacobian is not positive at an element's own Gauss points."""
    for block in blocks:
        cells = folded[block.holds(folded)]
        suspects = Block(block.shape, block.nodes[cells - block.start])
        negative = jacobian_range(points, suspects, gauss_quadrature(block.shape, gauss_points))[0] <= 0
        if negative.any():
            raise InputError(
                f"{describe_cell(points, blocks, int(cells[negative][0]))} is inverted in part (tangled) where this "
                "element integrates: remesh there, or straighten curved edges with mesh.linear()"
            )


def _check_overlap(points: Array, topology: Topology, suspects: Array) -> None:
    """Refuse overlapping cells. Neighbours must lie on opposite sides of their face, and so orient it oppositely."""
    crowded = np.argwhere(topology.sharing > 2)
    if len(crowded):
        # A cell that is given twice has more such faces than its neighbours have.
        cell = int(np.bincount(crowded[:, 0]).argmax())
        raise InputError(
            f"{describe_cell(points, topology.blocks, cell)} shares a face with more than one other cell: "
            "cells overlap, or one is given twice"
        )
    senses = np.zeros((topology.n_cells, SIDES), dtype=np.int8)
    for block in topology.blocks:
        for side, face in enumerate(block.shape.faces):
            senses[block.cells, side] = 1 - 2 * (agreed_order(block.nodes[:, face]) % 2)
    sums = np.bincount(topology.face_numbers.ravel() + 1, senses.ravel())
    clashes = np.flatnonzero(np.abs(sums) == 2) - 1
    if len(clashes):
        cells = np.nonzero(topology.face_numbers == clashes[0])[0].tolist()
        cells.sort(key=lambda cell: cell not in suspects)
        culprit, victim = (describe_cell(points, topology.blocks, cell) for cell in cells)
        raise InputError(f"{culprit} is inverted or given twice: it overlaps its neighbour, {victim}")


def warn_if_curved_beyond(points: Array, blocks: Sequence[Block], bases: Mapping[Shape, Basis], element: str) -> None:
    """Warn if an element lacks the functions that shape the cells, and so fails the patch test."""
    worst = 0.0
    cell = 0
    for block in blocks:
        basis = bases[block.shape]
        if len(basis) >= block.nodes.shape[1]:
            continue
        for chunk in block.chunks(points.real, gauss_quadrature(block.shape, 2)):
            offsets = chunk.nodes[:, :, : len(basis)] - chunk.nodes[:, :, :1]
            gradient = chunk.physical(chunk.quadrature.gradient_of(basis, offsets))
            errors = np.abs(gradient - np.eye(3)[:, :, None, None]).max(axis=(0, 1, 3))
            worst, cell = max((worst, cell), (errors.max(), chunk.cells[errors.argmax()]))
    if worst > _PATCH_TEST_ERROR:
        warn(
            f"the default element, {element}, has fewer nodes than these curved cells, and so cannot hold even a "
            f"linear temperature: the gradient of one is {100 * worst:.2g} % off in "
            f"{describe_cell(points, blocks, cell)}. Use a primal element with all the nodes of the cells, or name "
            "this element to accept that"
        )
