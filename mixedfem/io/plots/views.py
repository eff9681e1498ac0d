"""Pictures of fields: on the surface, on a slice, and along a line."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter

from mixedfem.errors import InputError
from mixedfem.fem.fields import Fields
from mixedfem.fem.space import Quantity
from mixedfem.io.plots.figures import curves
from mixedfem.mesh import slicing
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.given import as_points
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import grouped
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import Shape
from mixedfem.tensors import Array

_COLOURS = colormaps["plasma"]
_DIVERGING = colormaps["RdBu_r"]
_FACETS = 12_000
_PIXELS = 30_000


def _scale(fields: Fields, values: Array, limits: Sequence[float] | None) -> ScalarMappable:
    """A field that is uniform but for rounding is shown as uniform."""
    low, high = limits or (np.nanmin(values), np.nanmax(values))
    size = max(abs(low), abs(high)) or 1
    if any(field.signed for field in fields.named.values()):
        return ScalarMappable(Normalize(-max(size, 1), max(size, 1)), _DIVERGING)
    pad = 1e-3 * size if high - low <= 1e-8 * size else 0
    return ScalarMappable(Normalize(low - pad, high + pad), _COLOURS)


def _colour_bar(axes: Any, scale: ScalarMappable, label: str, **placing: Any) -> None:
    bar = axes.figure.colorbar(scale, ax=axes, label=label, ticks=MaxNLocator(6), **placing)
    bar.formatter.set_powerlimits((-3, 4))
    bar.formatter.set_useOffset(False)


def _vector(fields: Fields) -> Quantity:
    for field in fields.named.values():
        if len(field.components) == 3:
            return field.quantity
    raise InputError("this result has no vector field to draw arrows of")


@cache
def _lattice(shape: Shape, side: int, n: int) -> Quadrature:
    face = shape.faces[side]
    u, v = np.mgrid[0 : 1 : (n + 1) * 1j, 0 : 1 : (n + 1) * 1j].reshape(2, -1)
    return Quadrature(shape.on(face, np.column_stack([u * (1 - v) if len(face) == 3 else u, v])), side=side)


def surface(axes: Any, fields: Fields, name: str | None, view: tuple[float, float], *, arrows: bool = False) -> None:
    """The outer faces, each cut into facets. `view` is (elevation, azimuth)."""
    mesh = fields.mesh
    quantity, label = fields.scalar(name)
    outer = mesh.local_faces(mesh.whole.topology.outer_faces)
    n = int(np.clip(np.sqrt(_FACETS / mesh.summed(len(outer))), 1, 24))
    samples = list(mesh.face_samples(lambda block, side: _lattice(block.shape, side, n), outer, fields.parts))

    def on_the_faces(of: Quantity, *components: int) -> Array:
        pieces = [
            np.moveaxis(of(sample), (-2, -1), (0, 1)).reshape(-1, n + 1, n + 1, *components) for sample in samples
        ]
        return mesh.collected(np.concatenate([np.empty((0, n + 1, n + 1, *components)), *pieces]))

    x = on_the_faces(fields.shown_at, 3)
    values = on_the_faces(quantity)

    def corners(grid: Array) -> Array:
        return np.stack([grid[:, :-1, :-1], grid[:, 1:, :-1], grid[:, 1:, 1:], grid[:, :-1, 1:]], axis=3)

    facets = corners(x).reshape(-1, 4, 3)
    normals = np.cross(facets[:, 2] - facets[:, 0], facets[:, 3] - facets[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
    up, around = np.radians(view)
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    light = eye + np.array([0.25 * np.sin(around), -0.25 * np.cos(around), 0.9])
    scale = _scale(fields, values, None)
    colours = scale.to_rgba(corners(values).mean(axis=3).ravel())
    lit = np.abs(normals @ (light / np.linalg.norm(light)))[:, None]
    colours[:, :3] = colours[:, :3] * (0.6 + 0.3 * lit) + 0.1 * lit**2  # the sheen shows shape where colours are dark
    axes.add_collection3d(Poly3DCollection(facets, facecolors=colours, edgecolors=colours, linewidths=0.25))

    low = x.min(axis=(0, 1, 2))
    high = x.max(axis=(0, 1, 2))
    axes.view_init(*view)
    axes.set_proj_type("ortho")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    spans = np.maximum((high - low) / (high - low).max(), 0.01)
    axes.set_box_aspect(spans, zoom=0.88)
    for letter, span in zip("xyz", spans, strict=True):
        axis = getattr(axes, f"{letter}axis")
        axis.set_label_text(f"{letter} [m]")
        axis.set_major_locator(MaxNLocator(max(1, round(4 * span))))
        # Matplotlib sets labels off by a fraction of the other two sides, which is too little on a slender body.
        reach = min(1, 0.65 * (spans.sum() - span))
        axis.labelpad = 25 / reach - 21
        axis.set_tick_params(pad=11 / reach - 8)
        if span < 0.2:
            axis.set_ticks([])
            axis.set_label_text("")
    axes.tick_params(labelsize="small")
    if arrows:
        seen = np.random.default_rng(0).permutation(np.flatnonzero(normals @ eye > 0.05))[:250]
        vectors = corners(on_the_faces(_vector(fields), 3)).reshape(-1, 4, 3)[seen].mean(axis=1)
        vectors *= 0.1 * (high - low).max() / (np.linalg.norm(vectors, axis=1).max() or 1)
        axes.computed_zorder = False
        axes.quiver(*facets[seen].mean(axis=1).T, *vectors.T, color="black", linewidth=0.7, zorder=3)
    _colour_bar(axes, scale, label, shrink=0.75, pad=0.08)


def section(
    axes: Any,
    fields: Fields,
    name: str | None,
    plane: tuple[str, float],
    *,
    arrows: bool = False,
    streamlines: bool = False,
    limits: Sequence[float] | None = None,
    window: ArrayLike | None = None,
) -> None:
    """The field on a plane across an axis. `window` is two corners of the part of the plane to show."""
    quantity, label = fields.scalar(name)
    normal, level = _axis_and_level(plane)
    across = [axis for axis in range(3) if axis != normal]
    low, high = fields.mesh.bounds[:, across] if window is None else np.asarray(window)
    ratio = float(np.clip((high - low)[0] / (high - low)[1], 0.2, 5))
    counts = np.sqrt([_PIXELS * ratio, _PIXELS / ratio]).astype(int)
    u, v = (a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True))
    points = np.insert(np.stack(np.meshgrid(u, v), axis=-1).reshape(-1, 2), normal, level, axis=1)
    found = list(fields.mesh.point_samples(points, fields.parts, skip_outside=True))

    def image(of: Quantity, *components: int) -> Array:
        return fields.at_found(of, found, len(points), *components).T.reshape(*components, len(v), len(u))

    values = image(quantity)
    parts = image(lambda sample: np.full(sample.x.shape[1:], sample.part))
    own_slivers = list(_slivers(fields, quantity, normal, level, (low, high), parts))
    slivers = [sliver for own in fields.mesh.communicator.allgather(own_slivers) for sliver in own]
    has_pixels = np.isfinite(values).any()
    if not has_pixels and not slivers:
        raise InputError(f"the plane {plane[0]} = {level:g} does not cut the mesh")
    scale = _scale(fields, np.concatenate([values.ravel(), *(corners.ravel() for _, corners in slivers)]), limits)
    aspect = (high - low)[0] / (high - low)[1] / ratio
    extent = (low[0], high[0], low[1], high[1])
    axes.imshow(values, cmap=scale.cmap, norm=scale.norm, origin="lower", extent=extent, aspect=aspect)
    for outlines, corners in slivers:  # the most unusual last, and so on top
        means = corners.mean(axis=1)
        order = np.argsort(np.abs(means - np.median(values[np.isfinite(values)] if has_pixels else means)))
        colours = scale.to_rgba(means[order])
        axes.add_collection(PolyCollection(list(outlines[order]), facecolors=colours, edgecolors=colours, linewidths=1))
    if fields.shows_cells:
        cells = [outline for _, outlines in _cuts(fields, normal, level) for outline in outlines]
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="0.3", linewidths=0.4))
    if arrows or streamlines:
        along = image(_vector(fields), 3)[across]
        if streamlines:
            axes.streamplot(u, v, *np.ma.masked_invalid(along), color="white", linewidth=0.7, arrowsize=0.7)
        if arrows and np.nanmax(np.abs(along)) > 0:
            step = slice(4, None, 9)
            axes.quiver(
                u[step], v[step], *along[:, step, step], color="white", edgecolor="black", linewidth=0.3, pivot="mid"
            )
    axes.set(xlabel=f"{'xyz'[across[0]]} [m]", ylabel=f"{'xyz'[across[1]]} [m]", xlim=extent[:2], ylim=extent[2:])
    axes.locator_params("x", nbins=max(2, min(5, round(4 * ratio))))
    axes.locator_params("y", nbins=5)
    if ratio > 1.6:
        _colour_bar(axes, scale, label, location="bottom", shrink=0.8)
    else:
        _colour_bar(axes, scale, label, shrink=0.8)


def _slivers(
    fields: Fields, quantity: Quantity, normal: int, level: float, window: tuple[Array, Array], parts: Array
) -> Iterator[tuple[Array, Array]]:
    """Cuts of cells that are long, but thinner than a pixel: their (cells, corners, 2) outlines and their values.

    `parts` has the material at each pixel. Where that already shows a cell's material, the cell is left out.
    """
    counts = np.array(parts.shape[::-1])
    pixel = (window[1] - window[0]) / counts
    for samples, outlines in _cuts(fields, normal, level):
        seen = (outlines.max(axis=1) > window[0]).all(axis=1) & (outlines.min(axis=1) < window[1]).all(axis=1)
        length, width = slicing.length_and_width(outlines / pixel)
        thin = seen & (width < 1.5) & (length > 3 * width) & (width > 1e-9 * length)
        column, row = np.clip((outlines.mean(axis=1) - window[0]) // pixel, 0, counts - 1).astype(int).T
        thin &= uniform_filter((parts == samples[0].part).astype(float), 7, mode="constant")[row, column] < 0.2
        if thin.any():
            yield outlines[thin], np.hstack([quantity(sample) for sample in samples])[thin]


def _cuts(fields: Fields, normal: int, level: float) -> Iterator[tuple[list[Sample], Array]]:
    """For the cells of each block and material that a plane cuts: a sample at each corner, and the outlines."""
    across = [axis for axis in range(3) if axis != normal]
    mesh = fields.mesh
    floor = mesh.bounds[0, normal]
    for block in mesh.blocks:
        rows, corners = slicing.cut(mesh.points, block, normal, level, floor)
        for part, chosen in grouped(fields.parts[block.start + rows]):
            samples = [Sample(mesh.points, block, rows[chosen], Quadrature(xi[chosen, None]), part) for xi in corners]
            yield samples, np.stack([sample.x[across, :, 0].T for sample in samples], axis=1)


def check(mesh: Mesh, plane: Any, line: Any, arrows: Any, streamlines: Any) -> None:
    """Refuses a view that could not be drawn, and needs no solution to tell."""
    if line is not None and (plane is not None or arrows or streamlines):
        raise InputError("a plot along a line takes no plane, arrows or streamlines")
    if streamlines and plane is None:
        raise InputError("streamlines need a plane")
    if line is not None and not mesh.anywhere(list(mesh.point_samples(_along(line), skip_outside=True))):
        raise InputError("the line does not pass through the mesh")
    if plane is not None:
        axis, level = _axis_and_level(plane)
        low, high = mesh.bounds[:, axis]
        if not low - 1e-7 * (high - low) <= level <= high + 1e-7 * (high - low):
            raise InputError(f"the plane {plane[0]} = {level:g} does not cut the mesh, which spans {low:g} to {high:g}")


def _axis_and_level(plane: Any) -> tuple[int, float]:
    try:
        axis, level = plane
        return ("x", "y", "z").index(str(axis).lower()), float(level)
    except (TypeError, ValueError):
        raise InputError(f'a plane is an axis and a position, such as ("z", 0.5), not {plane!r}') from None


def _along(line: Sequence[ArrayLike]) -> Array:
    ends = as_points(np.array(line, dtype=object), "the ends of the line")
    if len(ends) != 2:
        raise InputError("a line is two points, its start and its end")
    return np.linspace(ends[0], ends[1], 400)


def profile(axes: Axes, fields: Fields, name: str | None, line: Sequence[ArrayLike]) -> None:
    quantity, label = fields.scalar(name)
    points = slicing.in_every_cell(fields.mesh, _along(line))
    values = fields.at(quantity, points, skip_outside=True)
    distance = np.linalg.norm(points - points[0], axis=1)
    curves(axes, {"": (distance, values)}, "distance along the line [m]", label, markers=False)
