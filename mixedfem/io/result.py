"""What every result can do: be written to a file, and be drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mixedfem.errors import unknown
from mixedfem.fem.fields import Fields, Named
from mixedfem.fem.system import State
from mixedfem.io import tables, tecplot, vtu
from mixedfem.mesh.mesh import Mesh
from mixedfem.ranks import collective
from mixedfem.tensors import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mixedfem.solvers.solver import Statistics

_VIEW = (28, -55)
PICTURES = (".png", ".pdf", ".svg")
FORMATS = (".vtu", ".pvtu", ".dat", ".tec", ".csv", *PICTURES)


class Result:
    """Some named fields on a mesh."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields

    @property
    def mesh(self) -> Mesh:
        return self.fields.mesh

    @collective
    def write(self, path: str | PathLike[str], *, points: ArrayLike | None = None) -> None:
        """Write the fields to a file. No file is replaced until its successor is whole.

        Parameters
        ----------
        path : str or path
            By suffix: .vtu for ParaView, .dat or .tec for Tecplot, .csv, or a picture (.png, .pdf, .svg). A solution
            that is shared between ranks writes NAME.pvtu, with a piece from each, in place of NAME.vtu.
        points : array_like, (n, 3), optional
            In m. A .csv holds the values at these, or else at every node.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix not in (FORMATS if points is None else [".csv"]):
            raise unknown("output format", suffix, FORMATS if points is None else [".csv"])
        once = self.mesh.communicator.once
        if suffix in (".vtu", ".pvtu"):
            vtu.write(path, self.fields)
        elif suffix == ".csv":
            if points is None:
                names, values = tables.columns(self.fields.whole)
            else:
                names, values = tables.columns(self.fields, self.mesh.in_space(points, "points"))
            once(lambda: tables.write(path, names, values.tolist()))
        elif suffix in PICTURES:
            self.plot(path=path)
        else:
            once(partial(tecplot.write, path, self.fields.whole))

    @collective
    def plot(
        self,
        field: str | None = None,
        *,
        plane: tuple[str, float] | None = None,
        line: Sequence[ArrayLike] | None = None,
        arrows: bool = False,
        streamlines: bool = False,
        view: tuple[float, float] = _VIEW,
        title: str = "",
        path: str | PathLike[str] | None = None,
    ) -> Figure:
        """Draw a field: on the surface, on a slice, or along a line.

        Parameters
        ----------
        field : str, optional
            Such as "temperature", "flux" (its magnitude) or "flux_z". By default the first.
        plane : (str, float), optional
            A slice, such as `("z", 0.5)`, in m.
        line : (start, end), optional
            Two points in m.
        arrows, streamlines : bool
            Whether to add the flux. Streamlines are for a slice.
        view : (float, float)
            The elevation and azimuth from which the surface is seen, in degrees.
        title : str
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io.plots import figures, views

        fields = self.fields
        if plane is None and line is None and view is _VIEW and (plane := self._usual_plane()):
            title = ", ".join(filter(None, (title, f"on {plane[0]} = {plane[1]:.3g}")))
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
            self.mesh.communicator.once(partial(figures.save, figure, path))
        return figure

    def _usual_plane(self) -> tuple[str, float] | None:
        """If a slice shows it better than the surface does."""
        return None


class SystemSolution(Result):
    """The state that solves a system, of heat or of stress. Its fields are continuous within each of the `patches`."""

    def __init__(
        self, state: State, statistics: Statistics, named: Mapping[str, Named], patches: Array | None, quadratic: bool
    ) -> None:
        system = state.system
        materials = tuple(system.problem.materials)
        super().__init__(Fields(system.mesh, named, system.parts, materials, patches, quadratic, time=state.time))
        self.state = state
        self.problem = system.problem
        self.time = state.time
        self.statistics = statistics

    @collective
    def _probe(self, name: str, points: ArrayLike) -> Array:
        return self.fields.probe(name, points)
