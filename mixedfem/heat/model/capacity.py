"""Heat capacity ρc, and the heat ∫ ρc dT that warms a point. A latent heat is a peak of it, however narrow."""

from collections.abc import Iterable, Mapping

import numpy as np

from mixedfem.numerics import adaptive_simpson
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import POSITION, Value

_TOLERANCE = 1e-12
"""The relative error of ∫ ρc dT, which is below that of Newton's method."""
_PANELS_OF_A_TABLE = 2048
"""The first panels of an integral that all points share. They can be many, since it is made once."""
_PANELS_AT_A_POINT = 128
"""The fewest first panels of an integral that is made for each point."""
_MAX_PANELS_AT_A_POINT = 16_384
"""The most first panels for each point, which bounds the time."""
_PANELS_AT_ONCE = 200_000
"""The panels that are held at once, which bounds the memory."""


def _product(factors: Iterable[Value], x: Array, time: float, temperature: Array | None) -> Array:
    product = np.ones(1)
    for factor in factors:
        product = product * factor(x, time, temperature)
    return product


class Capacity:
    """The product of those of "density" and "specific_heat" that are given. Points x are (3, cells, points)."""

    def __init__(self, factors: Mapping[str, Value]) -> None:
        self.factors = factors
        self.depends = frozenset().union(*(factor.depends for factor in factors.values()))
        self._in_temperature = [factor for factor in factors.values() if "T" in factor.depends]
        self._others = [factor for factor in factors.values() if "T" not in factor.depends]
        self._table: adaptive_simpson.Curve | None = None

    def require_given(self) -> None:
        if missing := [name for name in ("density", "specific_heat") if name not in self.factors]:
            raise InputError(f"{' and '.join(missing)} must be given for a transient problem")

    def __call__(self, x: Array, time: float, temperature: Array | None) -> Array:
        """Return ρc, in J/(m³ K)."""
        self.require_given()
        return _product(self.factors.values(), x, time, temperature)

    def heat_to_warm(self, x: Array, time: float, start: Array, end: Array) -> Array:
        """Return ∫ ρc dT between two temperatures, in J/m³. It loses a complex step if ρc depends on T."""
        low = min(start.min(), end.min())
        high = max(start.max(), end.max())
        if not self._in_temperature or high - low <= 1e-9 * max(-low, high):
            return np.asarray(self(x, time, (start + end) / 2) * (end - start))
        if any(factor.depends & POSITION for factor in self._in_temperature):
            heat = self._point_by_point(x, time, start, end, self._grid(low, high, self._panels_at_a_point(high - low)))
        else:
            table = self._tabulated(time, low, high)
            heat = table.integral(end) - table.integral(start)
        return np.asarray(heat * _product(self._others, x, time, None))

    def _panels_at_a_point(self, span: float) -> int:
        """Return the number of first panels. The width of a sharp peak is likely to be one of the numbers in its
        expression.
        """
        widths = [np.abs(factor.landmarks) for factor in self._in_temperature if factor.switches]
        narrowest = min((sizes[sizes > 0].min(initial=span) for sizes in widths), default=span)
        return int(np.clip(span / narrowest / 3, _PANELS_AT_A_POINT, _MAX_PANELS_AT_A_POINT))

    def _grid(self, low: float, high: float, n: int) -> Array:
        rows = np.concatenate([factor.rows("T") for factor in self._in_temperature])
        landmarks = np.concatenate([factor.landmarks for factor in self._in_temperature])
        return np.union1d(adaptive_simpson.grid(low, high, n, landmarks), rows[(rows > low) & (rows < high)])

    def _tabulated(self, time: float, low: float, high: float) -> adaptive_simpson.Curve:
        """Return one table of the integral for all points. It is reused while it covers the temperatures and is not
        much wider.
        """
        table = self._table
        in_time = any("t" in factor.depends for factor in self._in_temperature)
        if table and not in_time and table.low <= low and high <= table.high < table.low + 16 * (high - low):
            return table

        def capacity(T: Array) -> Array:
            return _product(self._in_temperature, np.zeros((3, len(T))), time, T)

        margin = (high - low) / 4
        try:
            table = adaptive_simpson.Curve(
                capacity, self._grid(low - margin, high + margin, _PANELS_OF_A_TABLE), _TOLERANCE
            )
        except InputError:  # it need not be valid beyond the temperatures that there are
            table = adaptive_simpson.Curve(capacity, self._grid(low, high, _PANELS_OF_A_TABLE), _TOLERANCE)
        self._table = table
        return table

    def _point_by_point(self, x: Array, time: float, start: Array, end: Array, edges: Array) -> Array:
        """Integrate at each point, over the panels between `edges` that its temperature passes through."""
        places = x.reshape(3, -1)
        lower = np.minimum(start, end).ravel()
        upper = np.maximum(start, end).ravel()
        heat = np.zeros(len(lower))

        def capacity(points: Array, T: Array) -> Array:
            return _product(self._in_temperature, places[:, points], time, T)

        at_once = max(1, _PANELS_AT_ONCE // len(edges))
        for first in range(0, len(heat), at_once):
            some = slice(first, first + at_once)
            points, panels = np.nonzero((lower[some, None] < edges[1:]) & (upper[some, None] > edges[:-1]))
            points += first
            if len(points):
                starts = np.maximum(edges[panels], lower[points])
                ends = np.minimum(edges[panels + 1], upper[points])
                found = adaptive_simpson.following(capacity, points, starts, ends, _TOLERANCE)
                heat += np.bincount(found.owners, found.integrals, len(heat))
        return np.asarray(np.sign(end - start) * heat.reshape(start.shape))
