"""Whether cells have a positive volume everywhere and fit together; mirrored ones are turned the right way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mixedfem import tensors
from mixedfem.errors import InputError, doubt, position
from mixedfem.meshes.geometry import Block
from mixedfem.meshes.topology import Topology
from mixedfem.reference import gauss
from mixedfem.reference.rules import Rule
from mixedfem.reference.shapes import Shape
from mixedfem.tensors import Array

_FLAT = 1e-13
"""A cell is flat when its thickness is lost in the rounding of its own size."""


@cache
def _test_points(shape: Shape, n_nodes: int) -> Rule:
    """The nodes, drawn in a little so that quarter-point and sharp-cornered cells pass, and Gauss points."""
    nodes = 0.999 * shape.centres[:n_nodes] + 0.001 * shape.centres[-1]
    linear = n_nodes == len(shape.corners)
    return Rule(np.vstack([nodes, shape.centres[-1:] if linear else gauss.in_cell(shape, 3)[0]]))


def jacobian_range(points: Array, block: Block) -> tuple[Array, Array]:
    """The least and greatest det J in each cell; zero where it is within rounding of zero."""
    low, high = np.empty((2, len(block)))
    for sample in block.samples(points.real, _test_points(block.shape, block.nodes.shape[1])):
        jacobian = sample.jacobian
        cofactor = tensors.cofactor(jacobian)
        size, area = (np.sqrt(tensors.einsum("ijcq,ijcq->c", m, m) / m.shape[-1]) for m in (jacobian, cofactor))
        determinant = tensors.dot(jacobian[0], cofactor[0])
        determinant[np.abs(determinant) <= (_FLAT * size * area)[:, None]] = 0
        low[sample.rows], high[sample.rows] = determinant.min(axis=1), determinant.max(axis=1)
    return low, high


def describe_cell(points: Array, blocks: Sequence[Block], cell: int) -> str:
    block = next(block for block in blocks if cell < block.cells.stop)
    return f"cell {cell} (a {block.shape.name} at {position(points[block.vertices[cell - block.start]].mean(axis=0))})"


def upright(points: Array, blocks: Sequence[Block]) -> Sequence[Block]:
    """The blocks with mirrored cells mended. Refuses flat and tangled cells."""
    mended, mirrored = [], []
    for block in blocks:
        low, high = jacobian_range(points, block)
        bad = np.flatnonzero((low <= 0) & (high >= 0))
        if len(bad):
            fault = "flat: it has no volume" if low[bad[0]] == 0 or high[bad[0]] == 0 else "inverted in part (tangled)"
            others = f"; {len(bad) - 1} more are flat or tangled" if len(bad) > 1 else ""
            raise InputError(f"{describe_cell(points, blocks, block.start + bad[0])} is {fault}{others}")
        mirrored.append(high < 0)
        if mirrored[-1].any():
            flipped = block.nodes[:, block.shape.renumbered(block.shape.mirror, block.nodes.shape[1])]
            block = replace(block, nodes=np.where(mirrored[-1][:, None], flipped, block.nodes))
        mended.append(block)
    turned = np.concatenate(mirrored)
    if not turned.any():
        return blocks
    check_overlap(points, Topology(mended), suspects=turned)
    first = describe_cell(points, blocks, int(np.argmax(turned)))
    doubt(f"{turned.sum()} cell(s) had their nodes in mirrored order and were mended; the first is {first}")
    return mended


def check_overlap(points: Array, topology: Topology, suspects: Array | None = None) -> None:
    """Neighbours must lie on opposite sides of their face, and so go round it in opposite senses."""
    for cell, _ in np.argwhere(topology.sharing > 2)[:1]:
        raise InputError(
            f"{describe_cell(points, topology.blocks, cell)} shares a face with more than one other cell: "
            "cells overlap, or one is given twice"
        )
    sides = topology.inner_faces()
    one, other = (topology.face_vertices(faces) for faces in sides)
    corners = 4 - (one[:, 3] < 0)
    after_first = other[np.arange(len(other)), (np.argmax(other == one[:, :1], axis=1) + 1) % corners]
    for face in np.flatnonzero(after_first == one[:, 1])[:1]:
        cells = sorted((int(side[face, 0]) for side in sides), key=lambda c: suspects is None or not suspects[c])
        culprit, victim = (describe_cell(points, topology.blocks, cell) for cell in cells)
        raise InputError(f"{culprit} is inverted or given twice: it overlaps its neighbour, {victim}")
