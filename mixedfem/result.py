"""What every result can do: be written to a file, and be drawn."""

from collections.abc import Sequence
from functools import partial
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
FORMATS = (".vtu", ".pvtu", ".dat", ".tec", ".csv", *PICTURES)


class Result:
    _fields: Fields

    def write(self, path: str | PathLike[str], *, points: ArrayLike | None = None) -> None:
        """By suffix: .vtu for ParaView, .dat or .tec for Tecplot, .csv, or a picture (.png, .pdf, .svg).

        A .csv holds the values at `points`, or else at every node. No file is replaced until its successor is whole.
        A solution that is shared between ranks writes NAME.pvtu, with a piece from each, in place of NAME.vtu.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix not in (FORMATS if points is None else [".csv"]):
            raise unknown("output format", suffix, FORMATS if points is None else [".csv"])
        team = self._fields.mesh.team
        with team.together("writing", str(path)):
            if suffix in (".vtu", ".pvtu"):
                vtu.write(path, self._fields)
            elif suffix == ".csv":
                fields = self._fields.gathered() if points is None else self._fields
                names, values = tables.columns(fields, None if points is None else as_points(points, "points"))
                team.once(lambda: tables.write(path, names, values.tolist()))
            elif suffix in PICTURES:
                self.plot(path=path)
            else:
                team.once(partial(tecplot.write, path, self._fields.gathered()))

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

        fields = self._fields.gathered()
        views.check(fields.mesh, plane, line, arrows, streamlines)
        figure = figures.new_figure()
        if line is not None:
            views.profile(figure.add_subplot(), fields, field, line)
        elif plane is not None:
            views.section(figure.add_subplot(), fields, field, plane, arrows=arrows, streamlines=streamlines)
        else:
            views.surface(figure.add_subplot(projection="3d"), fields, field, view, arrows=arrows)
            title = "\n".join(filter(None, (title, fields.caption)))
        figure.axes[0].set_title(figures.literal(title))
        if path is not None:
            self._fields.mesh.team.once(partial(figures.save, figure, path))
        return figure
