"""The base class of results, which can be written to a file and drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.fem.system import State
from mixedfem.io import tables, tecplot, vtu
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mixedfem.solvers.solver import Statistics

PICTURES = (".png", ".pdf", ".svg")
FORMATS = (".vtu", ".pvtu", ".dat", ".tec", ".csv", *PICTURES)
VIEW = (28, -55)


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
            The file: .vtu for ParaView, .dat or .tec for Tecplot, .csv, or a picture (.png, .pdf, .svg). A solution
            that is shared between ranks writes NAME.pvtu, with a piece from each, in place of NAME.vtu.
        points : array_like, (n, 3), optional
            The points of a .csv, in m. By default it holds the values at every node.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix not in (FORMATS if points is None else [".csv"]):
            raise unknown("output format", suffix, FORMATS if points is None else [".csv"])
        once = self.mesh.comm.on_root
        if suffix in (".vtu", ".pvtu"):
            vtu.write(path, self.fields)
        elif suffix == ".csv":
            if points is None:
                names, values = tables.columns(self.fields.whole)
            else:
                names, values = tables.columns(self.fields, self.mesh.in_space(points, "points"))
            once(lambda: tables.write(path, names, values.tolist()))
        elif suffix in PICTURES:
            self.plot(view="highest", path=path)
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
        view: tuple[float, float] | str = VIEW,
        limits: tuple[float, float] | None = None,
        log: bool = False,
        mesh_lines: bool = False,
        zoom: float | ArrayLike | None = None,
        title: str = "",
        path: str | PathLike[str] | None = None,
    ) -> Figure:
        """Draw a field: on the surface, on a slice, or along a line. Its highest point is marked.

        Parameters
        ----------
        field : str, optional
            The field, such as "temperature", "flux" (its magnitude) or "flux_z". The default is the first.
        plane : (str, float), optional
            A slice, such as `("z", 0.5)`, in m. A plane mesh is drawn as its section, unless other angles of `view`
            are given.
        line : (start, end), optional
            Two points in m.
        arrows, streamlines : bool
            Whether to add the flux. Streamlines are for a slice.
        view : (float, float) or "highest"
            The elevation and azimuth from which the surface is seen, in degrees. "highest" turns it to show its highest
            point, as `write` does.
        limits : (float, float), optional
            The ends of the colour bar, in the unit of the field.
        log : bool
            Whether the scale is logarithmic.
        mesh_lines : bool
            Whether to draw the edges of the cells.
        zoom : float or (corner, corner), optional
            A magnification about the highest point; or the box to show, in m. On a slice a corner may have the
            plane's two coordinates alone.
        title : str
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io.plots import figures, views
        from mixedfem.io.plots.marks import Peak
        from mixedfem.io.plots.scales import Unit
        from mixedfem.io.plots.slices import axis_and_level

        fields = self.fields
        angles = views.angles(view)
        if plane is None and line is None and angles in (None, VIEW):
            plane = self._usual_plane()
        is_the_section = self.mesh.sweep is not None and plane == self.mesh.sweep.plane
        if line is None and (plane is None or is_the_section):
            title = "\n".join(filter(None, (title, fields.caption)))
        elif line is None:
            axis, level = axis_and_level(plane)
            unit = Unit.for_length(np.ptp(self.mesh.bounds, axis=0).max())
            title = ", ".join(filter(None, (title, f"on {'xyz'[axis]} = {level / unit.size:.6g} {unit.name}")))
        style = views.Style(arrows, streamlines, limits, log, mesh_lines, zoom)
        views.check(fields.mesh, plane, line, style)
        figure = figures.new_figure()
        axes = figure.add_subplot(title=figures.literal(title))
        if line is not None:
            views.profile(axes, fields, field, line, style)
        elif plane is not None:
            views.on_a_plane(axes, fields, field, plane, style)
        else:
            highest = self._highest(field)
            views.surface(axes, fields, field, angles, style, highest and Peak(*highest))
        figures.trim(figure)
        if path is not None:
            self.mesh.comm.on_root(partial(figures.save, figure, path))
        return figure

    @collective
    def to_pyvista(self) -> Any:
        """Return the fields as a PyVista grid, as a .vtu would hold them. PyVista must be installed.

        Returns
        -------
        pyvista.UnstructuredGrid
            A grid with each field over its points, and "region", the number of each cell's material.
        """
        try:
            import pyvista
        except ImportError:
            raise InputError("to_pyvista needs PyVista: pip install pyvista") from None
        fields = self.fields.whole
        nodes, widths, types = vtu.Cells.of(fields.nodes.dofmap.dofs, for_a_file=False)
        cells = np.insert(nodes, np.cumsum(widths) - widths, widths)
        grid = pyvista.UnstructuredGrid(cells, types.astype(np.uint8), fields.points.copy())
        for name, field in fields.named.items():
            grid.point_data[name] = fields.at_nodes(field.quantity)
        grid.cell_data["region"] = fields.material_ids.copy()
        return grid

    def _usual_plane(self) -> tuple[str, float] | None:
        """Return the plane of a slice that shows the result better than its surface does, if there is one."""
        return None if self.mesh.sweep is None else self.mesh.sweep.plane

    def _highest(self, field: str | None) -> tuple[Array, float] | None:
        """Return where in the body a field is highest and its value there, or None if that is not known."""
        return None


class SystemSolution(Result):
    """The state that solves a system, of heat or of stress. Its fields are continuous within each of the `patches`."""

    def __init__(
        self,
        state: State,
        statistics: Statistics,
        named: Mapping[str, NamedField],
        patches: Array | None,
        degree: int,
    ) -> None:
        system = state.system
        materials = tuple(system.problem.materials)
        super().__init__(Fields(system.mesh, named, system.material_ids, materials, patches, degree, time=state.time))
        self.state = state
        self.problem = system.problem
        self.time = state.time
        self.statistics = statistics

    @collective
    def _probe(self, name: str, points: ArrayLike) -> Array:
        return self.fields.probe(name, points)
