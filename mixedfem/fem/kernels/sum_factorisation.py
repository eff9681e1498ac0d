"""Sum factorisation: the table of a tensor-product basis on a hexahedron, as one sparse factor for each axis."""

import numpy as np

from mixedfem.numerics.tensors import Array

_ROUNDING = 1e-14
"""Differences below this fraction of the largest entry of a table are rounding."""


def by_axes(table: Array) -> list[Array]:
    """Return matrices whose product is a (points, functions) table. A table that is no tensor product stays whole."""
    n = round(np.cbrt(len(table)))
    if n**3 != len(table):
        return [table]
    factors: list[Array] = []
    rest = table.reshape(n, n, n, -1)
    for axis in 0, 1:
        lines = np.moveaxis(rest, axis, -1)
        found = _as_multiples(lines.reshape(-1, n))
        if found is None:
            return [table]
        multiples, shapes = found
        rest = np.moveaxis(multiples.reshape(*lines.shape[:-1], -1), -1, axis)
        along_each_axis = [shapes.T if other == axis else np.eye(rest.shape[other]) for other in range(3)]
        factors.insert(0, np.kron(np.kron(*along_each_axis[:2]), along_each_axis[2]))
    return [rest.reshape(-1, table.shape[1]), *factors]


def _as_multiples(lines: Array) -> tuple[Array, Array] | None:
    """Factorise lines into (multiples, shapes), one multiple to a line. Return None if that takes many shapes."""
    rounding = _ROUNDING * np.abs(lines).max()
    left = lines.copy()
    multiples = []
    shapes: list[Array] = []
    while np.abs(left).max() > rounding:
        if len(shapes) == lines.shape[1]:
            return None
        shape = left[np.linalg.norm(left, axis=1).argmax()].copy()
        multiple = left @ shape / (shape @ shape)
        has_that_shape = np.abs(left - np.outer(multiple, shape)).max(axis=1) <= rounding
        left[has_that_shape] = 0
        multiples.append(multiple * has_that_shape)
        shapes.append(shape)
    return np.transpose(multiples), np.array(shapes)
