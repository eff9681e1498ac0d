"""Smooth solutions on the unit cube, with k = 1, for measuring errors and their rates."""

from collections.abc import Callable, Sequence
from typing import Any

import mixedfem as mf

GENERIC = mf.Manufactured("exp(x + y/2) * sin(2*z + 1)")
"""A solution with no symmetry, whose curvature does not vanish on the boundary, so that it favours no element."""

SINES = mf.Manufactured("sin(pi*x) * sin(pi*y) * sin(pi*z)")
"""The solution of Grisham's test."""


def errors(exact: mf.Manufactured, solve: Callable[[mf.Problem], mf.Solution], mesh: mf.Mesh) -> dict[str, Any]:
    (row,) = exact.convergence(solve, [mesh])
    return {column: value for column, value in row.items() if column != "h"}


def on_boxes(
    exact: mf.Manufactured, solve: Callable[[mf.Problem], mf.Solution], sizes: Sequence[int], shape: str
) -> list[dict[str, Any]]:
    """Return errors and rates on N³ cubes that are cut into the shape. h is the side of a cube."""
    rows = exact.convergence(solve, (mf.box((n, n, n), shape=shape) for n in sizes))
    return [{"N": n} | row | {"h": 1 / n} for n, row in zip(sizes, rows, strict=True)]
