"""What every result can do: be written to a file, and be drawn."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mixedfem.discrete.fields import Fields
from mixedfem.errors import unknown
from mixedfem.files import tables, tecplot, vtu
from mixedfem.meshes.mesh import as_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")
FORMATS = (".vtu", ".dat", ".tec", ".csv", *PICTURES)


class Result:
    _fields: Fields

    def write(self, path: str | PathLike[str], *, points: ArrayLike | None = None) -> None:
        """By suffix: .vtu for ParaView, .dat or .tec for Tecplot, .csv, or a picture (.png, .pdf, .svg).

        A .csv holds the values at `points`, or else at every node. No file is replaced until its successor is whole.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix not in (FORMATS if points is None else [".csv"]):
            raise unknown("output format", suffix, FORMATS if points is None else [".csv"])
        if suffix == ".vtu":
            vtu.write(path, self._fields)
        elif suffix == ".csv":
            tables.write_fields(path, self._fields, None if points is None else as_points(points, "points"))
        elif suffix in PICTURES:
            self.plot(path=path)
        else:
            tecplot.write(path, self._fields)

    def plot(
        self,
        field: str | None = None,
        *,
        plane: tuple[str, float] | None = None,
        line: Sequence[ArrayLike] | None = None,
        arrows: bool = False,
        streamlines: bool = False,
        view: tuple[float, float] = (28, -55),
        title: str = "",
        path: str | PathLike[str] | None = None,
    ) -> "Figure":
        """A Matplotlib figure of a field, such as "temperature", "flux" (its magnitude) or "flux_z".

        It shows the surface, seen from `view=(elevation, azimuth)` in degrees; or a slice, with `plane=("z", 0.5)`;
        or the values along `line=(start, end)`. `arrows`, and on a slice `streamlines`, add the flux.
        With `path` the figure is saved too.
        """
        from mixedfem.plots import figures, views

        views.check(self._fields.mesh, plane, line, arrows, streamlines)
        figure = figures.new_figure()
        if line is not None:
            views.profile(figure.add_subplot(), self._fields, field, line)
        elif plane is not None:
            views.section(figure.add_subplot(), self._fields, field, plane, arrows=arrows, streamlines=streamlines)
        else:
            views.surface(figure.add_subplot(projection="3d"), self._fields, field, view, arrows=arrows)
            title = "\n".join(filter(None, (title, self._fields.caption)))
        figure.axes[0].set_title(figures.literal(title))
        if path is not None:
            figures.save(figure, path)
        return figure
