"""A picture of a mesh that shows its named boundaries and regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import distance_transform_cdt

from mixedfem.io.plots.camera import VIEWS, Camera, Scene
from mixedfem.io.plots.canvas import Canvas
from mixedfem.io.plots.facets import PLACE, VALUE, Painter
from mixedfem.io.plots.figures import literal, new_figure
from mixedfem.io.plots.marks import HALO
from mixedfem.io.plots.slices import Slice
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import SIDES, face_codes
from mixedfem.numerics.tensors import Array

_UNNAMED = (0.88, 0.88, 0.88, 1.0)
_STRONG = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2)) if i // 2 != 7]
_PALE = [colormaps["Pastel1"](i) for i in range(8)]
_MAX_LISTED = 24
"""The most names that fit in a legend."""
_MAX_CELLS_WITH_LINES = 20_000
"""With more cells than this, mesh lines would blacken the picture."""


class _Names:
    """Named groups of cells or of faces, with their colours. Where they overlap, the smallest is shown."""

    def __init__(self, groups: Mapping[str, Array], size: int, colours: Sequence[Any]) -> None:
        self.names = list(groups)
        self.shown = np.zeros(size, dtype=int)
        """The group that is shown on each cell or face, counted from 1, or 0 for none."""
        for place, members in sorted(enumerate(groups.values(), 1), key=lambda group: -len(group[1])):
            self.shown[members] = place
        self.colours = [_UNNAMED, *(colours[i % len(colours)] for i in range(len(groups)))]
        self.scale = ScalarMappable(Normalize(-0.5, len(groups) + 0.5), ListedColormap(self.colours))
        self.seen: set[int] = set()

    def paint(self, axes: Any, canvas: Canvas, triangles: Array) -> None:
        """Colour the groups, and write each name where its colour is widest, unless another is written there."""
        image = np.rint(canvas.image(triangles[..., VALUE]))
        canvas.show(axes, image, cmap=self.scale.cmap, norm=self.scale.norm)
        coarse = np.pad(np.nan_to_num(image[2::5, 2::5]).astype(int), 1)
        self.seen |= set(np.unique(np.nan_to_num(image)).astype(int).tolist())
        for place in np.setdiff1d(coarse, 0):
            depths = distance_transform_cdt(coarse == place)
            row, column = _middle(depths)
            if depths.max() > 1:
                _write(
                    axes,
                    canvas,
                    canvas.window[0] + (5 * np.array([column, row]) - 2.5) * canvas.pixel,
                    self.names[place - 1],
                )

    def add_legend(self, figure: Any, title: str, place: str) -> None:
        handles = [
            Patch(
                facecolor=self.colours[i],
                edgecolor="black",
                label=literal(name) + ("" if i in self.seen else " (not seen)"),
            )
            for i, name in enumerate(self.names[:_MAX_LISTED], 1)
        ]
        if len(self.names) > _MAX_LISTED:
            handles.append(Patch(facecolor="none", label=f"and {len(self.names) - _MAX_LISTED} more"))
        if handles:
            columns = 1 + len(handles) // 14
            figure.legend(handles=handles, title=title, loc=f"outside right {place}", fontsize="small", ncols=columns)


def _middle(depths: Array) -> Array:
    deepest = np.argwhere(depths == depths.max())
    return np.asarray(deepest[np.linalg.norm(deepest - deepest.mean(axis=0), axis=1).argmin()])


def _write(axes: Any, canvas: Canvas, place: Array, name: str) -> None:
    for other in axes.texts:
        room = canvas.pixel * (9 * (len(name) + len(other.get_text())), 40)
        if other.get_gid() == "name" and (np.abs(place - other.get_position()) < room).all():
            return
    axes.text(
        *place, literal(name), ha="center", va="center", fontsize="small", path_effects=HALO, gid="name", zorder=6
    )


def picture(mesh: Mesh) -> Figure:
    regions = {name: cells for name, cells in mesh.regions.items() if name != "all"}
    if mesh.sweep is not None:
        return _of_a_section(mesh, mesh.sweep.plane, _Names(regions, mesh.n_cells, _PALE))
    codes = {name: face_codes(faces) for name, faces in mesh.boundaries.items()}
    boundaries = _Names(codes, SIDES * mesh.n_cells, _STRONG)
    cells = _Names(regions, mesh.n_cells, _STRONG)

    def of_faces(chunk: CellValues) -> Array:
        return np.asarray(boundaries.shown[SIDES * chunk.cells + chunk.quadrature.side, None])

    rows = [("boundaries", boundaries, of_faces)] if codes or not regions else []
    if regions:
        rows.append(("regions", cells, lambda chunk: cells.shown[chunk.cells, None]))
    figure = new_figure(11, 4.4 * len(rows))
    faces = mesh.topology.outer_faces
    elevation, azimuth = VIEWS[0]
    for (title, names, value), part in zip(
        rows, np.array(figure.subfigures(len(rows), squeeze=False)).ravel(), strict=True
    ):
        painter = Painter(mesh, cells.shown, value, degree=mesh.order)
        triangles = painter.on_faces(faces)
        for axes, view in zip(part.subplots(1, 2), [(elevation, azimuth), (-elevation, azimuth + 180)], strict=True):
            scene = Scene(triangles, Camera(view))
            names.paint(axes, scene.canvas, scene.triangles)
            if len(faces) <= _MAX_CELLS_WITH_LINES:
                scene.add_edges(axes, painter.edges_of(faces)[..., PLACE], "mesh lines", color="0.3", linewidth=0.2)
            scene.finish(axes)
            axes.set_title("from above" if view[0] > 0 else "from below and behind", fontsize="medium")
        names.add_legend(part, title, "center")
    return figure


def _of_a_section(mesh: Mesh, plane: tuple[str, float], regions: _Names) -> Figure:
    painter = Painter(mesh, regions.shown, lambda chunk: regions.shown[chunk.cells, None], degree=mesh.order)
    cut = Slice(painter, plane)
    figure = new_figure(np.clip(3 + 4.5 * cut.ratio, 5.5, 10), np.clip(1.5 + 7 / cut.ratio, 3.5, 5.5))
    axes = figure.add_subplot(title=str(mesh.sweep))
    regions.paint(axes, cut.canvas, cut.triangles)
    if mesh.n_cells <= _MAX_CELLS_WITH_LINES:
        cut.add_mesh_lines(axes)
    cut.finish(axes)
    codes = {name: face_codes(faces) for name, faces in mesh.boundaries.items()}
    boundaries = _Names(codes, SIDES * mesh.n_cells, _STRONG)
    for place, (name, faces) in enumerate(mesh.boundaries.items(), 1):
        faces = faces[boundaries.shown[codes[name]] == place]
        if len(faces):
            boundaries.seen.add(place)
            cut.add_cuts(axes, faces, name, color=boundaries.colours[place], linewidth=3, zorder=4, clip_on=False)
            centres = mesh.face_centres(faces)[:, cut.across]
            _write(axes, cut.canvas, centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()], name)
    boundaries.add_legend(figure, "boundaries", "upper")
    regions.add_legend(figure, "regions", "lower")
    return figure
