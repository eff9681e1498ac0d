"""A picture of an interval that closes as a mesh is refined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mixedfem.io.plots import figures


class Bar(NamedTuple):
    """A result on one mesh, with its interval."""

    unknowns: int
    value: float
    low: float
    high: float
    is_guaranteed: bool


def closing(bars: Sequence[Bar], unit: str, unit_of_widths: str, title: str) -> Figure:
    """Draw the intervals in one panel, and their half-widths in another. An infinite interval is left out."""
    unknowns, values, lows, highs, is_guaranteed = np.array(bars, dtype=float).T
    is_finite = np.isfinite(lows) & np.isfinite(highs)
    figure = figures.new_figure(9.6, 4)
    of_ends, of_widths = figure.subplots(1, 2)
    of_ends.fill_between(unknowns[is_finite], lows[is_finite], highs[is_finite], color="C2", alpha=0.12, linewidth=0)
    for kind, label, colour in (1, "guaranteed interval", "C2"), (0, "estimated interval", "C1"):
        if (chosen := is_finite & (is_guaranteed == kind)).any():
            middles, halves = (highs[chosen] + lows[chosen]) / 2, (highs[chosen] - lows[chosen]) / 2
            of_ends.errorbar(unknowns[chosen], middles, halves, fmt="none", capsize=5, color=colour, label=label)
    figures.curves(of_ends, {"computed value": (unknowns, values)}, "unknowns", f"result [{unit}]", log="x")
    half_widths = (highs[is_finite] - lows[is_finite]) / 2
    figures.curves(
        of_widths,
        {"half-width": (unknowns[is_finite], half_widths)},
        "unknowns",
        f"half-width [{unit_of_widths}]",
        log="xy" if len(half_widths) and half_widths.all() else "x",
        legend=False,
    )
    figure.suptitle(figures.literal(title))
    return figure
