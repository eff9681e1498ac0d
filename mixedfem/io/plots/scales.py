"""Colour scales, and numbers along axes that can be read as they stand: with no offset and no common factor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError

UNIFORM = 1e-8
"""Values that differ by less than this fraction of their size differ by rounding."""
_MAX_DECADES = 6
"""The most decades of a logarithmic colour scale whose limits are not given."""


class Unit(NamedTuple):
    name: str
    size: float

    @classmethod
    def for_length(cls, span: float) -> "Unit":
        if span < 1e-3:
            return cls("µm", 1e-6)
        return cls("mm", 1e-3) if span < 1 else cls("m", 1.0)


def texts_of(ticks: Sequence[float] | Array) -> list[str]:
    """Format ticks with as many digits as are needed to tell them apart."""
    ticks = np.asarray(ticks, dtype=float)
    largest = np.abs(ticks).max(initial=0) or 1
    step = np.abs(np.diff(ticks)).min(initial=largest) or largest
    exponent = 0 if 1e-3 <= largest < 1e6 else int(np.floor(np.log10(largest)))
    ticks = ticks / 10.0**exponent
    errors = (np.abs(ticks.round(digits) - ticks).max(initial=0) for digits in range(16))
    digits = next((digits for digits, error in enumerate(errors) if error < 1e-3 * step / 10.0**exponent), 15)
    power = f"e{exponent}" if exponent else ""
    return [(f"{tick:.{digits}f}{power}" if tick.round(digits) else "0").replace("-", "−") for tick in ticks]


class Plain(Formatter):
    def __init__(self, unit: float = 1.0) -> None:
        self._unit = unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x / self._unit:g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        return texts_of(np.divide(values, self._unit))


class Roomy(MaxNLocator):
    """A tick locator that places as many round numbers as fit side by side, however long their texts are."""

    def __init__(self, unit: float = 1.0, *, upright: bool = False) -> None:
        super().__init__(steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)
        self._unit = unit
        self._is_upright = upright

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = axis.get_view_interval()
        box = axis.axes.bbox
        points = (box.height if self._is_upright else box.width) * 72 / axis.axes.figure.dpi
        for n_bins in range(7, 0, -1):
            self.set_params(nbins=n_bins)
            ticks = np.array(self.tick_values(low, high))
            needed = 24 if self._is_upright else 14 + 6.5 * max(map(len, texts_of(np.divide(ticks, self._unit))))
            if abs((ticks[1] - ticks[0]) / (high - low)) * points >= needed:
                return ticks
        return ticks[np.argsort(np.abs(np.subtract(ticks, (low + high) / 2)))[:1]]


def make_plain(axis: Any, unit: float = 1.0) -> None:
    axis.set_major_locator(Roomy(unit, upright=axis.axis_name == "y"))
    axis.set_major_formatter(Plain(unit))


def make_logarithmic(axis: Any) -> None:
    """Set the ticks of a logarithmic axis. Powers of ten alone would leave a short axis with one number, or none."""
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(NullFormatter())
    if high < 5 * low:
        make_plain(axis)
        axis.set_minor_locator(NullLocator())
    elif high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * low else (1, 3)))
        axis.set_major_formatter(lambda x, _: texts_of([x])[0])


def colour_scale(values: Array, limits: Sequence[float] | None, *, log: bool, signed: bool) -> ScalarMappable:
    limits = None if limits is None else tuple(map(float, limits))
    low, high = limits or (values.min(), values.max())
    size = max(abs(low), abs(high)) or 1
    if log:
        if high <= 0 or low < -1e-6 * high:
            raise InputError(f"a logarithmic scale is for positive values, and these go down to {low:.3g}: give limits")
        low = low if limits else max(low, high / 10**_MAX_DECADES)
    if signed and not log:
        reach = max(size, 1)
        return ScalarMappable(Normalize(*(limits or (-reach, reach))), colormaps["RdBu_r"])
    pad = 1e-3 * size if high - low <= UNIFORM * size else 0
    return ScalarMappable((LogNorm if log else Normalize)(low - pad, high + pad), colormaps["plasma"])


def add_colour_bar(axes: Any, scale: Any, values: Array, label: str, *, below: bool) -> None:
    """Add a colour bar, whose ends are pointed if some values are beyond them."""
    low = scale.norm.vmin
    high = scale.norm.vmax
    beyond = values.min() < low - 1e-9 * (high - low), values.max() > high + 1e-9 * (high - low)
    extend = ["neither", "min", "max", "both"][beyond[0] + 2 * beyond[1]]
    location = "bottom" if below else "right"
    bar = axes.figure.colorbar(scale, ax=axes, label=label, extend=extend, location=location, shrink=0.8)
    if isinstance(scale.norm, LogNorm):
        make_logarithmic(bar.long_axis)
    else:
        make_plain(bar.long_axis)
