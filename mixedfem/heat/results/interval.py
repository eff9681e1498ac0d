"""An interval that holds the exact value of a result."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from mixedfem.numerics.tensors import Array

_MOST_DIGITS = 10
"""The ends are printed with no more digits than this, since they allow for rounding in the next."""


@dataclass(frozen=True, eq=False)
class Interval:
    """Where the exact value of a result lies, for the geometry of the mesh. Printed, it is one sentence.

    Attributes
    ----------
    value : float
        The solution's own result. On a coarse mesh it can lie outside the interval.
    low, high : float
        The ends. They are infinite if the result has no finite value, or if nothing is known of its error.
    middle, half_width : float
        The best single value, and the most by which that is wrong.
    guaranteed : bool
        True if a theorem gives the interval and all its assumptions hold. Otherwise the interval is an estimate.
    reason : str or None
        Why it is not guaranteed.
    cells : numpy.ndarray
        Each cell's share of the half-width, which shows where to refine for this result.
    unit : str
        That of all these numbers: "W", "°C", "K", or "°C or K" if the Problem does not say.
    """

    value: float
    low: float
    high: float
    reason: str | None
    unit: str
    cells: Array = field(repr=False)

    @property
    def guaranteed(self) -> bool:
        return self.reason is None

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> float:
        return np.inf if self.is_infinite else (self.high - self.low) / 2

    @property
    def is_infinite(self) -> bool:
        return not np.isfinite([self.low, self.high]).all()

    @property
    def unit_of_differences(self) -> str:
        return "W" if self.unit == "W" else "K"

    @property
    def _without_ends(self) -> str:
        return "no finite value" if self.low == self.high else "no known bound"

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def brief(self) -> str:
        """Return the ends and one word for their status, for a line or a table."""
        if self.is_infinite:
            return self._without_ends
        low, high = rounded_outward(self.low, self.high)
        return f"{low} to {high} {self.unit}, {'guaranteed' if self.guaranteed else 'estimated'}"

    def __str__(self) -> str:
        if self.is_infinite:
            return f"{self._without_ends}, because {self.reason}"
        low, high = rounded_outward(self.low, self.high)
        if self.guaranteed:
            return f"between {low} and {high} {self.unit}, guaranteed for this geometry and these data"
        return f"between {low} and {high} {self.unit} for this geometry; an estimate, because {self.reason}"


def rounded_outward(low: float, high: float) -> tuple[str, str]:
    """Return finite ends as text, with two digits of their distance, and rounded so that the interval grows."""
    size = max(abs(low), abs(high))
    if not size:
        return "0", "0"
    last_place = Decimal(1).scaleb(
        max(Decimal(high - low or size * 1e-20).adjusted() - 1, Decimal(size).adjusted() - _MOST_DIGITS + 1)
    )
    ends = Decimal(low).quantize(last_place, ROUND_FLOOR), Decimal(high).quantize(last_place, ROUND_CEILING)
    layout = "f" if 1e-4 <= size < 1e9 else "e"
    return format(ends[0], layout), format(ends[1], layout)
