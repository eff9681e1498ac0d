"""The maximum principle: a temperature cannot go beyond those that the loads drive it to."""

from dataclasses import dataclass

import numpy as np

from mixedfem.discrete.space import Field, Space
from mixedfem.errors import position
from mixedfem.tensors import Array

_NOTICEABLE = 0.01


@dataclass(frozen=True)
class Excursion:
    """A temperature that is out of bounds, above them if `sign` is 1 and below if it is −1."""

    temperature: float
    sign: int
    fraction: float
    """Of the range of the temperature."""

    def describe(self, place: str) -> str:
        return (
            f"the temperature {'overshoots' if self.sign > 0 else 'undershoots'} to {self.temperature:.4g} near "
            f"{place}, which is {100 * self.fraction:.2g} % of its range beyond what the loads allow"
        )


def excursion(found: tuple[float, float], bounds: tuple[float, float], *met: float) -> Excursion | None:
    """From the extremes found, and those allowed. If a bound is infinite, those `met` give the range."""
    coldest, hottest = found
    limits = [limit for limit in bounds if np.isfinite(limit)]
    size = np.ptp(limits if len(limits) == 2 else [*met, *limits, coldest, hottest])
    excess, sign = max((bounds[0] - coldest, -1), (hottest - bounds[1], 1))
    if size > 1e-9 * max(-coldest, hottest) and excess > _NOTICEABLE * size:
        return Excursion(hottest if sign > 0 else coldest, sign, excess / size)
    return None


def steepest_cell(space: Space, T: Array, found: Excursion) -> list[tuple[float, str, int]]:
    """Of the cells at the worst node, the one with most change of T: (that change, the node's place, the cell).

    The list is empty on a rank that has no such cell.
    """
    candidates = []
    for sample in space.nodes_in(space.mesh.region("all")):
        values = found.sign * Field(space, T)(sample)
        at_worst = values.max(axis=1) >= found.sign * found.temperature - 1e-9 * np.ptp(values)
        for cell in np.flatnonzero(at_worst):
            place = position(sample.x[:, cell, values[cell].argmax()])
            candidates.append((float(np.ptp(values[cell])), place, int(sample.cells[cell])))
    return sorted(candidates)[-1:]
