"""The points, cells and faces that a user gives, checked and put in the form that a mesh keeps."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import Topology
from mixedfem.numerics.tensors import Array, inexact
from mixedfem.reference.shapes import NODE_COUNTS, Shape, shape_named
from mixedfem.runtime.errors import InputError, position

DROPPED = -2
"""The new number of a point that no cell uses. It is not −1, which pads the vertices of a triangle to four."""
_LARGEST_COORDINATE = 1e50
"""Beyond this, the sixth powers of lengths in geometric tests would overflow."""


def as_points(points: ArrayLike, name: str) -> Array:
    try:
        array = inexact(points)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, three to a point") from None
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} must have the shape (n, 3), not {array.shape}")
    is_sound = (np.abs(array) < _LARGEST_COORDINATE).all(axis=1)
    if not is_sound.all():
        row = is_sound.argmin()
        raise InputError(f"{name}: point {row} is {position(array[row])}, which is not finite or is too large")
    return array


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def indices(values: Any, size: int, place: str, what: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{place}: the rows differ in length") from None
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{place}: {what} numbers must be integers")
    if array.size and (array.min() < 0 or array.max() >= size):
        wrong = array[(array < 0) | (array >= size)][0]
        raise InputError(f"{place}: there is no {what} {wrong}; they are numbered 0 to {size - 1}")
    return array.astype(np.int64, copy=False)


def by_shape(cells: Any) -> list[Any]:
    """Return the cells as pairs of a shape's name and its rows of nodes."""
    pairs = list(cells.items() if isinstance(cells, Mapping) else cells)
    if not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise InputError('the cells must be given by their shape, as in {"hexahedron": rows of nodes}')
    return pairs


def checked_cells(name: str, nodes: ArrayLike, n_points: int) -> tuple[Shape, Array]:
    shape = shape_named(name)
    array = indices(nodes, n_points, f"{name} cells", "point")
    if array.size and (array.ndim != 2 or array.shape[1] not in NODE_COUNTS[shape]):
        counts = " or ".join(map(str, sorted(set(NODE_COUNTS[shape]))))
        raise InputError(f"{name} cells need rows of {counts} nodes, not an array of shape {array.shape}")
    return shape, array


def as_blocks(groups: Sequence[tuple[Shape, Array]], labels: ArrayLike | None) -> list[Block]:
    """Return blocks in the order given. Consecutive groups of one shape and node count make one block."""
    runs: list[tuple[Shape, list[Array]]] = []
    for shape, nodes in groups:
        if not len(nodes):
            continue
        if not runs or (runs[-1][0], runs[-1][1][0].shape[1]) != (shape, nodes.shape[1]):
            runs.append((shape, []))
        runs[-1][1].append(nodes)
    if not runs:
        raise InputError("the mesh has no solid cells")
    blocks: list[Block] = []
    for shape, arrays in runs:
        blocks.append(Block(shape, frozen(np.vstack(arrays)), blocks[-1].cells.stop if blocks else 0))
    if labels is None:
        return blocks
    if np.shape(labels) != (blocks[-1].cells.stop,):
        raise InputError(f"labels must have one entry for each of the {blocks[-1].cells.stop} cells")
    return [replace(block, labels=np.asarray(labels)[block.cells]) for block in blocks]


def outlines_of(faces: Any, topology: Topology, n_points: int) -> Array:
    """Return the (faces, 4) vertices of faces given in any accepted form. A triangle is padded with −1."""
    groups: list[Any]
    if isinstance(faces, np.ndarray):
        groups = [faces]
    elif len(faces) and np.ndim(faces[0]) == 2:
        groups = list(faces)
    else:
        groups = [[face for face in faces if len(face) == width] for width in {len(face) for face in faces}]
    outlines = [np.empty((0, 4), dtype=np.int64)]
    for group in map(np.asarray, filter(len, groups)):
        width = group.shape[1] if group.ndim == 2 else 0
        if width == 2:
            cells = indices(group[:, 0], topology.n_cells, "faces", "cell")
            n_sides = np.repeat([len(b.shape.faces) for b in topology.blocks], [len(b) for b in topology.blocks])
            if (indices(group[:, 1], 6, "faces", "side") >= n_sides[cells]).any():
                raise InputError("a face names a side that its cell does not have")
            outlines.append(topology.face_vertices(group.astype(np.int64)))
        elif width in (3, 6, 4, 8, 9):
            corners = indices(group, n_points, "faces", "point")[:, : 3 if width in (3, 6) else 4]
            outlines.append(np.pad(corners, ((0, 0), (0, 4 - corners.shape[1])), constant_values=-1))
        else:
            raise InputError("a face is a row of 3, 4, 6, 8 or 9 nodes, or a pair (cell, side)")
    return np.vstack(outlines)


def is_a_mask(given: Any, size: int) -> bool:
    """Return whether `given` has True or False for each item, or has ones and zeros that cannot be item numbers."""
    values = np.array(given, dtype=object)
    if values.shape != (size,):
        return False
    return np.asarray(given).dtype == bool or (size > 2 and bool(np.isin(values, (0, 1)).all()))
