"""Plane meshes for the studies, as objects in the style of meshio's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.numerics.tensors import Array

_QUADRILATERAL = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
_TRIANGLES = [(0, 0), (2, 0), (2, 2), (1, 0), (2, 1), (1, 1)], [(0, 0), (2, 2), (0, 2), (1, 1), (1, 2), (0, 1)]
"""The nodes of one square of the grid, in half steps."""


@dataclass(frozen=True)
class Plane:
    points: Array
    cells: list[tuple[str, Array]]
    cell_sets: Mapping[str, list[Array | None]]


def grid(
    u: ArrayLike,
    v: ArrayLike,
    to: Callable[[Array, Array], Any] = lambda u, v: (u, v),
    *,
    triangles: bool = False,
    order: int = 2,
) -> Plane:
    """Return cells between values of u and v, mapped to x and y, with the edges "umin", "umax", "vmin" and "vmax"."""
    fine_u, fine_v = (_with_middles(np.asarray(values, dtype=float)) for values in (u, v))
    numbers = np.arange(len(fine_u) * len(fine_v)).reshape(len(fine_u), -1)
    points = np.column_stack(to(*(side.ravel() for side in np.meshgrid(fine_u, fine_v, indexing="ij"))))
    patterns = _TRIANGLES if triangles else [_QUADRILATERAL]
    n_nodes = order * len(patterns[0]) // 2
    offsets = np.array(patterns)[:, :n_nodes] @ [len(fine_v), 1]
    nodes = (numbers[:-1:2, :-1:2].reshape(-1, 1, 1) + offsets).reshape(-1, n_nodes)
    cells = [(("triangle" if triangles else "quad") + (str(n_nodes) if order == 2 else ""), nodes)]
    sides = {"umin": numbers[0], "umax": numbers[-1], "vmin": numbers[:, 0], "vmax": numbers[:, -1]}
    cells += [("line", np.column_stack([side[:-2:2], side[2::2]])) for side in sides.values()]
    sets = {
        name: [np.arange(len(side)) if i == block else None for i, (_, side) in enumerate(cells)]
        for block, name in enumerate(sides, 1)
    }
    return Plane(points, cells, sets)


def _with_middles(values: Array) -> Array:
    return np.insert(values, np.arange(1, len(values)), (values[1:] + values[:-1]) / 2)
