"""The two sides of interior faces, evaluated at the same points, for integrals of jumps and averages."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from mixedfem.mesh.geometry import Block, CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import SIDES, face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.continuity import orders
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import Entity
from mixedfem.runtime.errors import InputError

COINCIDENT = 1e-9
"""Two points of faces are the same if they are closer than this fraction of an edge, which allows for rounding."""


def face_pairs(
    mesh: Mesh, gauss_points: int, region: str, material_ids: Array
) -> Iterator[tuple[CellValues, CellValues]]:
    """Yield the two sides of each face between two cells of a region, a chunk at a time."""
    if mesh.n_cells < mesh.whole.n_cells:
        raise InputError("an integral between cells cannot be shared between ranks, for a face may have a side on each")
    one, other = mesh.topology.inner_faces()
    members = mesh.region(region)
    inside = np.isin(one[:, 0], members) & np.isin(other[:, 0], members)
    return paired(mesh, one[inside], other[inside], gauss_points, material_ids)


def paired(
    mesh: Mesh, faces: Array, others: Array, gauss_points: int, material_ids: Array
) -> Iterator[tuple[CellValues, CellValues]]:
    """Yield chunks of `faces`, which are rows (cell, side), with the matching chunks of their other sides.

    Two sides match if their vertices are at the same positions. A pair that does not is left out.
    """
    points = mesh.points.real
    across = np.full(mesh.n_cells * SIDES, -1)
    across[face_codes(faces)] = face_codes(others)
    for first in mesh.face_values(gauss_points, faces, material_ids):
        assert first.quadrature.side is not None
        cells, sides = np.divmod(across[SIDES * first.cells + first.quadrature.side], SIDES)
        vertices = points[first.block.nodes[first.rows][:, first.block.shape.faces[first.quadrature.side]]]
        allowed = COINCIDENT * np.abs(vertices - np.roll(vertices, 1, axis=1)).max(axis=2).min(axis=1)
        for block, material_id in product(mesh.blocks, np.unique(material_ids[cells])):
            for side, order in _face_orientations(block, vertices.shape[1]):
                chosen = np.flatnonzero(block.holds(cells) & (sides == side) & (material_ids[cells] == material_id))
                offsets = points[block.nodes[cells[chosen] - block.start][:, order]] - vertices[chosen]
                chosen = chosen[np.abs(offsets).max(axis=(1, 2)) <= allowed[chosen]]
                if len(chosen):
                    quadrature = Quadrature(*gauss.on_entity(block.shape, order, gauss_points), side)
                    yield (
                        CellValues(mesh.points, first.block, first.rows[chosen], first.quadrature, first.material_id),
                        CellValues(mesh.points, block, cells[chosen] - block.start, quadrature, int(material_id)),
                    )


def _face_orientations(block: Block, n_vertices: int) -> Iterator[tuple[int, Entity]]:
    """Yield each side that has `n_vertices`, with each order in which its vertices can be taken."""
    for side, face in enumerate(block.shape.faces):
        if len(face) == n_vertices:
            yield from ((side, order) for order in orders(face))
