"""Structured meshes of a box, in any cell shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import Topology, renumber
from mixedfem.numerics.tensors import Array, inexact
from mixedfem.reference.shapes import (
    HEXAHEDRON,
    NODE_COUNTS,
    PYRAMID,
    SHAPES,
    TETRAHEDRON,
    WEDGE,
    Entity,
    Shape,
    shape_named,
)
from mixedfem.runtime.errors import InputError, count, unknown
from mixedfem.runtime.machine import require_memory

_STEP = 4
"""Nodes lie on an integer grid with this many steps per cell, which has room for the mid-edge nodes of pyramids."""
_CUBE = (2 + 2 * HEXAHEDRON.vertices).astype(int)
Cut = list[tuple[Shape, Array]]
"""The shapes and the vertices of the cells that fill one cube."""
_BYTES_PER_HEXAHEDRON = 600
"""The measured memory of a linear box, by which one that cannot fit is refused before it is made."""
_BYTES_PER_CUT_CUBE = 2500
"""The same for a cube that is cut into other shapes."""


def _right_handed(shape: Shape, vertices: Array) -> tuple[Shape, Array]:
    first = shape.faces[-1 if shape is TETRAHEDRON else 0]
    a, b, c = vertices[[first[0], first[1], first[-1]]]
    outward = np.cross(b - a, c - a) @ (a - vertices.mean(axis=0)) > 0
    return shape, vertices if outward else vertices[list(shape.mirror)]


def _pyramids(sides: Sequence[int]) -> Cut:
    return [_right_handed(PYRAMID, np.vstack([_CUBE[list(HEXAHEDRON.faces[side])], [2, 2, 2]])) for side in sides]


def _cuts() -> dict[str, Cut]:
    paths = (np.cumsum([[0, 0, 0], *(_STEP * np.eye(3, dtype=int)[list(axes)])], 0) for axes in permutations(range(3)))
    return {
        "hexahedron": [(HEXAHEDRON, _CUBE)],
        "wedge": [(WEDGE, _CUBE[[0, 1, 2, 4, 5, 6]]), (WEDGE, _CUBE[[0, 2, 3, 4, 6, 7]])],
        "pyramid": _pyramids(range(6)),
        "tetrahedron": [_right_handed(TETRAHEDRON, path) for path in paths],
    }


def _hybrid(origins: Array, cells: Array) -> list[tuple[Cut, Array]]:
    """Return the cuts of a hybrid box: wedges beside hexahedra, with tetrahedra and pyramids on top of them."""
    cuts = _cuts()
    left = 2 * origins[:, 0] < _STEP * (cells[0] - 1)
    top = 2 * origins[:, 2] >= _STEP * cells[2]
    halves = ([0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7])
    capped = _pyramids(range(4)) + [_right_handed(TETRAHEDRON, np.vstack([_CUBE[half], [2, 2, 2]])) for half in halves]
    return [
        (cuts["hexahedron"], origins[~left & ~top]),
        (cuts["wedge"], origins[left & ~top]),
        (cuts["pyramid"], origins[~left & top]),
        (capped, origins[left & top]),
    ]


def box(cells: Sequence[int], size: Sequence[float] = (1, 1, 1), *, shape: str = "hexahedron", order: int = 1) -> Mesh:
    """Make a mesh of a box with a corner at the origin, and with the boundaries "xmin", "xmax", … "zmax".

    Parameters
    ----------
    cells : three whole numbers
        The divisions along x, y and z.
    size : three floats
        The lengths along x, y and z, in m.
    shape : {"hexahedron", "wedge", "pyramid", "tetrahedron", "hybrid"}
        Each division is one hexahedron, or is cut into 2 wedges, 6 pyramids or 6 tetrahedra. "hybrid" uses all four.
    order : {1, 2}
        With 2 the cells have 27, 18, 14 or 10 nodes, and `mapped` can curve them.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> import mixedfem as mf
    >>> mf.box((4, 2, 1), size=(0.4, 0.2, 0.01), shape="tetrahedron").n_cells
    48
    """
    counts, lengths = _checked(cells, size, order)
    shape = str(shape).lower()
    if shape != "hybrid":
        try:
            shape = shape_named(shape).name
        except InputError:
            raise unknown("cell shape", shape, [*SHAPES, "hybrid"]) from None
    n_cubes = math.prod(counts.tolist())
    per_cube = _BYTES_PER_HEXAHEDRON if shape == "hexahedron" else _BYTES_PER_CUT_CUBE
    require_memory(n_cubes * order**2 * per_cube, f"{n_cubes} cells", InputError)

    origins = _STEP * np.indices(tuple(counts)).reshape(3, -1).T
    lattice = _STEP * counts + 1
    strides = np.array([lattice[1] * lattice[2], lattice[2], 1])
    sites: dict[Shape, list[Array]] = {kind: [] for kind in SHAPES.values()}
    cuts = _hybrid(origins, counts) if shape == "hybrid" else [(_cuts()[shape], origins)]
    for cut, where in cuts:
        for kind in sites:
            entities = kind.entities[: NODE_COUNTS[kind].linear if order == 1 else NODE_COUNTS[kind].complete]
            offsets = [_entity_centres(vertices, entities) for piece, vertices in cut if piece is kind]
            if offsets and len(where):
                sites[kind].append(((where @ strides)[:, None, None] + offsets @ strides).reshape(-1, len(entities)))
    joined = {kind: np.vstack(arrays) for kind, arrays in sites.items() if arrays}

    every = np.concatenate([array.ravel() for array in joined.values()])
    numbers, n_points = renumber(every)
    site = np.empty(n_points, dtype=np.int64)
    site[numbers] = every
    grid = np.column_stack(np.unravel_index(site, tuple(lattice)))
    blocks: list[Block] = []
    for kind, array in joined.items():
        nodes = numbers[: array.size]
        numbers = numbers[array.size :]
        blocks.append(Block(kind, nodes.reshape(array.shape), blocks[-1].cells.stop if blocks else 0))
    topology = Topology(blocks)
    boundaries = {
        f"{name}{end}": topology.faces_among(np.flatnonzero(grid[:, axis] == level))
        for axis, name in enumerate("xyz")
        for end, level in (("min", 0), ("max", lattice[axis] - 1))
    }
    points = grid / (lattice - 1) * lengths
    return Mesh(points, [(block.shape.name, block.nodes) for block in blocks], boundaries=boundaries)


def _entity_centres(vertices: Array, entities: Sequence[Entity]) -> list[Array]:
    return [vertices[list(entity)].sum(axis=0) // len(entity) for entity in entities]


def _checked(cells: Sequence[int], size: Sequence[float], order: int) -> tuple[Array, Array]:
    try:
        counts = np.array([count(n, "each of cells") for n in cells], dtype=np.int64)
        lengths = inexact(size)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"cells and size must be three numbers each, not {cells!r} and {size!r}") from None
    if counts.shape != (3,):
        raise InputError(f"cells must be three whole numbers, not {cells!r}")
    if lengths.shape != (3,) or not np.all(np.isfinite(lengths) & (lengths.real > 0)):
        raise InputError(f"size must be three positive lengths, not {size!r}")
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}")
    return counts, lengths
