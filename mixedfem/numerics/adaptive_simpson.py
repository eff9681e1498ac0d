"""Adaptive Simpson quadrature that keeps its panels, so that a function of one variable becomes piecewise quadratic.

It finds and integrates narrow peaks, of specific heat in T or of a load in t. SciPy's `quad` keeps nothing between
calls, and is far slower for many points (`benchmarks.libraries`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedfem.numerics.tensors import Array

_MAX_HALVINGS = 40
"""The most bisections of a panel, after which its width is close to rounding."""
_MANY = 60
"""This many landmarks are taken to be the rows of a table, which need one panel edge each and no grading."""


def grid(low: float, high: float, n: int, landmarks: Array) -> Array:
    """Return the edges of at least n equal panels, graded towards each landmark.

    The equal ones are a power of two wide, so that they stay where they are when the ends move a little.
    """
    width = 2 ** np.floor(np.log2((high - low) / n))
    even = width * np.arange(np.ceil(low / width), high / width)
    landmarks = landmarks[(landmarks >= low) & (landmarks <= high)]
    offsets = width * 4.0 ** -np.arange(10 if len(landmarks) < _MANY else 0)
    near = landmarks[:, None] + np.concatenate([[0], offsets, -offsets])
    edges = np.concatenate([[low, high], even, near.ravel()])
    return np.unique(edges[(edges >= low) & (edges <= high)])


@dataclass(frozen=True)
class Panels:
    """Panels of several functions, their `owners`, with the values at the start, the middle and the end of each."""

    owners: Array
    starts: Array
    widths: Array
    values: Array

    @cached_property
    def integrals(self) -> Array:
        first, middle, last = self.values
        return np.asarray(self.widths * (first + 4 * middle + last) / 6)

    def only(self, chosen: Array) -> "Panels":
        return Panels(self.owners[chosen], self.starts[chosen], self.widths[chosen], self.values[:, chosen])


def following(
    function: Callable[[Array, Array], Array],
    owners: Array,
    starts: Array,
    ends: Array,
    tolerance: float,
    most_panels: float = np.inf,
) -> Panels:
    """Bisect panels until none has an error above `tolerance` times its owner's integral of |function|.

    `function(owners, arguments)` gives the values. Halving stops when it would take more than `most_panels`.
    """
    widths = ends - starts
    values = function(np.tile(owners, 3), np.concatenate([starts, starts + widths / 2, ends])).reshape(3, -1)
    active = Panels(owners, starts, widths, values)
    sizes = np.zeros(owners.max(initial=0) + 1)
    finished: list[Panels] = []
    for _ in range(_MAX_HALVINGS):
        n = len(active.owners)
        halves = _halves(function, active)
        sizes = np.maximum(sizes, np.bincount(halves.owners, np.abs(halves.integrals), len(sizes)))
        errors = np.abs(halves.integrals[:n] + halves.integrals[n:] - active.integrals)
        rough = np.tile(errors > tolerance * sizes[active.owners], 2)
        finished.append(halves.only(~rough))
        active = halves.only(rough)
        most_panels -= 2 * n
        if not rough.any() or 2 * rough.sum() > most_panels:
            break
    parts = [(part.owners, part.starts, part.widths, part.values) for part in (*finished, active)]
    return Panels(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _halves(function: Callable[[Array, Array], Array], panels: Panels) -> Panels:
    """Return the first halves of all panels, followed by the second halves."""
    owners = np.tile(panels.owners, 2)
    widths = np.tile(panels.widths / 2, 2)
    starts = np.concatenate([panels.starts, panels.starts + panels.widths / 2])
    middles = function(owners, starts + widths / 2)
    return Panels(owners, starts, widths, np.array([panels.values[:2].ravel(), middles, panels.values[1:].ravel()]))


class Curve:
    """The piecewise quadratic approximation of one function between the first and the last of some edges."""

    def __init__(
        self, function: Callable[[Array], Array], edges: Array, tolerance: float, most_panels: float = np.inf
    ) -> None:
        owners = np.zeros(len(edges) - 1, dtype=int)
        panels = following(lambda _, at: function(at), owners, edges[:-1], edges[1:], tolerance, most_panels)
        self.panels = panels.only(np.argsort(panels.starts, kind="stable"))
        self.low = float(edges[0])
        self.high = float(edges[-1])
        self._before = np.append(0, np.cumsum(self.panels.integrals))

    def __call__(self, at: Array) -> Array:
        _, fraction, (constant, linear, square) = self._local(at)
        return np.asarray(constant + fraction * (linear + fraction * square))

    def integral(self, to: Array) -> Array:
        """Return the integral from the first edge."""
        panel, fraction, (constant, linear, square) = self._local(to)
        mean = constant + fraction * (linear / 2 + fraction * square / 3)
        return np.asarray(self._before[panel] + (to - self.panels.starts[panel]) * mean)

    def _local(self, at: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """Return the panel of each argument, its fraction of that panel, and the coefficients of its parabola."""
        panel = np.maximum(np.searchsorted(self.panels.starts, at, side="right") - 1, 0)
        first, middle, last = self.panels.values[:, panel]
        square = 2 * (first - 2 * middle + last)
        fraction = (at - self.panels.starts[panel]) / self.panels.widths[panel]
        return panel, fraction, (first, last - first - square, square)
