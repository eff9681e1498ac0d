"""Making and saving figures, and plots of curves."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mixedfem.io.atomic import replacing
from mixedfem.io.plots.scales import UNIFORM, make_logarithmic, make_plain
from mixedfem.runtime.errors import unknown

_DASHES = [(0, (5, 3)), (2, (3, 4)), (4, (6, 4, 1.5, 4)), (1, (2, 3.5)), (5, (4, 5))]
"""The dashes of every curve after the first, through whose gaps a curve that coincides with it still shows."""


def new_figure(width: float = 6.4, height: float = 4.8) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def trim(figure: Figure) -> None:
    """Shrink a figure to match a picture that is low or narrow."""
    axes = figure.axes[0]
    if axes.images:
        ratio = np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()) * float(axes.get_aspect())
        figure.set_figheight(min(figure.get_figheight(), 2.3 + 0.85 * ratio * figure.get_figwidth()))
        figure.set_figwidth(min(figure.get_figwidth(), max(4.6, 2.2 + 0.8 * figure.get_figheight() / ratio)))


def literal(text: str) -> str:
    """Escape a text so that Matplotlib does not read it as mathematics, or hide it from a legend."""
    shown = text.replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def save(figure: Figure, path: str | PathLike[str]) -> None:
    kind = Path(path).suffix[1:].lower()
    known = figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise unknown("picture format", kind, known)
    with replacing(Path(path)) as file:
        figure.savefig(file, format=kind)


def curves(
    axes: Axes,
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]],
    x_label: str,
    y_label: str,
    *,
    log: str = "",
    title: str = "",
    markers: bool = True,
    legend: bool = True,
    rates: bool = False,
) -> None:
    """Plot named curves. `log` names the logarithmic axes ("", "x", "y" or "xy"), and `rates` labels each slope."""
    for i, (name, (x, y)) in enumerate(lines.items()):
        marker = "os^vD<>ph*Px"[i % 12] if markers else ""
        style: Any = {
            "linestyle": _DASHES[(i - 1) % len(_DASHES)] if i else "-",
            "markersize": 4 + 1.2 * (i % 4),
            "fillstyle": "none",
        }
        (line,) = axes.plot(x, y, marker=marker, label=literal(name), **style)
        if rates and np.size(x) > 1 and np.min(y) > 0:
            points = np.log(np.array([x, y], dtype=float)[:, -3:])
            place = np.exp(points[:, -2] + (0.15 + 0.7 * i / len(lines)) * (points[:, -1] - points[:, -2]))
            slope = f"{np.polyfit(points[0], points[1], 1)[0]:.1f}"
            axes.annotate(slope, place, (2, -9), textcoords="offset points", color=line.get_color(), fontsize="small")
    axes.set(xlabel=x_label, ylabel=y_label, title=literal(title), **{f"{axis}scale": "log" for axis in log})
    low, high = axes.get_ylim()
    size = max(abs(low), abs(high))
    if high - low <= UNIFORM * size:
        axes.set_ylim(low - 1e-3 * size, high + 1e-3 * size)
    for axis in axes.xaxis, axes.yaxis:
        if axis.get_scale() == "log":
            make_logarithmic(axis)
        elif not axis.have_units():
            make_plain(axis)
    axes.grid(alpha=0.3)
    if legend and any(lines):
        axes.legend(fontsize="small")
