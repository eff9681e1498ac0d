"""Making and saving figures, and plots of curves."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from numpy.typing import ArrayLike

from mixedfem.errors import unknown
from mixedfem.io.atomic import replacing


def new_figure(width: float = 6.4, height: float = 4.8) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def literal(text: str) -> str:
    """Text that Matplotlib will show as it is, not read as mathematics or hide from a legend."""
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
) -> None:
    """`log` holds the axes that are logarithmic: "", "x", "y" or "xy"."""
    for i, (name, (x, y)) in enumerate(lines.items()):
        marker = "os^vD<>ph*Px"[i % 12] if markers else ""
        axes.plot(x, y, "-" if i < 10 else "--", marker=marker, markersize=4.5, fillstyle="none", label=literal(name))
    axes.set(xlabel=x_label, ylabel=y_label, title=literal(title), **{f"{axis}scale": "log" for axis in log})
    if "x" in log and axes.get_xlim()[1] > 5 * axes.get_xlim()[0]:
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    if legend and any(lines):
        axes.legend(fontsize="small")
