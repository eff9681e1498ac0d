"""What is drawn over a field: its highest point, and arrows or lines of its flux."""

import re
from typing import Any, NamedTuple

import numpy as np
from matplotlib.patheffects import withStroke

from mixedfem.io.plots.canvas import Canvas
from mixedfem.io.plots.facets import PLACE, VALUE
from mixedfem.io.plots.scales import UNIFORM, Unit
from mixedfem.numerics.tensors import Array

_SPACING = 45
"""The spacing of arrows, in pixels of a canvas."""
_TRIED = 5
"""The positions along each side of an arrow's square that are tried, to find one where it fits in the body."""
HALO = [withStroke(linewidth=2.5, foreground="white")]


class Peak(NamedTuple):
    place: Array
    value: float

    @classmethod
    def among(cls, corners: Array) -> "Peak | None":
        """Find the peak among (corners, channels). If many tie, as on a Dirichlet face, the middle one is taken."""
        values = corners[:, VALUE]
        highest = values.max()
        rounding = UNIFORM * np.abs(values).max()
        if np.ptp(values) <= rounding:
            return None
        ties = np.unique(corners[values >= highest - 1e-6 * np.ptp(values), PLACE], axis=0)
        middle = (ties.min(axis=0) + ties.max(axis=0)) / 2
        distances = np.linalg.norm(ties - middle, axis=1)
        return cls(
            ties[np.argmax(distances <= (1 + 1e-6) * distances.min())],
            float(highest) if abs(highest) > rounding else 0.0,
        )


def add_peak(axes: Any, point: Array, text: str, *, is_seen: bool = True) -> None:
    """Mark a point with a ring, so that its colour shows, and explain it in a legend outside the picture."""
    style = {"marker": "o" if is_seen else "D", "markersize": 9, "fillstyle": "none", "markeredgewidth": 1.3}
    axes.plot(
        *point[:2], "k", linestyle="", label=text, gid="highest", clip_on=False, path_effects=HALO, zorder=5, **style
    )
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        fontsize="small",
        borderaxespad=0.3,
        handletextpad=0.3,
    )
    axes.set_title(axes.get_title(), pad=24)


def described(value: float, label: str, place: Array | None, unit: Unit, span: float) -> str:
    """Return the text of a peak. A deformed body gives no `place`, which would mislead."""
    of_the_value = label.partition(" [")[2].removesuffix("]")
    number = re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.4g}" if abs(value) >= 1e5 else f"{value:.5g}")
    text = f"{number} {of_the_value}".strip()
    if place is None:
        return text
    digits = max(0, 3 - int(np.floor(np.log10(span / unit.size))))
    coordinates = ", ".join(f"{round(x / unit.size, digits) + 0:.10g}" for x in place)
    return f"{text} at ({coordinates}) {unit.name}"


def add_arrows(axes: Any, canvas: Canvas, images: Array) -> None:
    """Draw arrows from the `images` of two components, wherever a whole arrow fits over the body."""
    lengths = np.hypot(*images)
    if not np.nanmax(lengths) > 0:
        return
    longest = np.nanpercentile(lengths, 97) or np.nanmax(lengths)  # a singular edge would dwarf the rest
    steps = (np.arange(_TRIED) + 0.5) * _SPACING / _TRIED
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    offsets = offsets[np.argsort(np.linalg.norm(offsets - _SPACING / 2, axis=1), kind="stable")]
    squares = np.stack(np.meshgrid(*(np.arange(0, n, _SPACING) for n in canvas.size)), axis=-1).reshape(-1, 1, 2)
    middles = canvas.window[0] + (squares + offsets) * canvas.pixel
    vectors = np.stack([canvas.at(image, middles, np.nan) for image in images], axis=-1)
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    directions = np.nan_to_num(vectors / canvas.pixel)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True) + np.finfo(float).tiny
    arrows = 0.9 * _SPACING * np.minimum(np.nan_to_num(sizes) / longest, 1) * directions * canvas.pixel
    along = middles[:, :, None] + np.linspace(-0.55, 0.55, 23)[:, None] * arrows[:, :, None]
    fits = (canvas.at(canvas.owners, along, -1) >= 0).all(axis=2) & (sizes[..., 0] > 0.03 * longest)
    chosen = np.flatnonzero(fits.any(axis=1)), fits.argmax(axis=1)[fits.any(axis=1)]
    placing = {"pivot": "mid", "angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches", "width": 0.018}
    axes.quiver(
        *middles[chosen].T,
        *arrows[chosen].T,
        color="white",
        edgecolor="black",
        linewidth=0.3,
        gid="arrows",
        zorder=4,
        **placing,
    )


def add_streamlines(axes: Any, canvas: Canvas, images: Array) -> None:
    x, y = (
        low + (np.arange(n) + 0.5) * step
        for low, n, step in zip(canvas.window[0], canvas.size, canvas.pixel, strict=True)
    )
    along = np.ma.masked_invalid(images[:, ::3, ::3])
    axes.streamplot(x[::3], y[::3], *along, color="white", linewidth=0.7, arrowsize=0.7)
