"""Pictures of fields: on the surface, on a slice, and along a line."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io.plots import marks, scales
from mixedfem.io.plots.camera import VIEWS, Camera, Scene, window_round
from mixedfem.io.plots.canvas import Canvas
from mixedfem.io.plots.facets import PLACE, VALUE, VECTOR, Painter
from mixedfem.io.plots.figures import curves
from mixedfem.io.plots.marks import Peak
from mixedfem.io.plots.slices import Slice, axis_and_level
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.search import slicing
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, positive


@dataclass(frozen=True)
class Style:
    """The options of a picture, as `Result.plot` describes them."""

    arrows: bool = False
    streamlines: bool = False
    limits: Sequence[float] | None = None
    log: bool = False
    mesh_lines: bool = False
    zoom: Any = None


_PLAIN = Style()


def surface(
    axes: Any,
    fields: Fields,
    name: str | None,
    view: tuple[float, float] | None,
    style: Style = _PLAIN,
    in_the_body: Peak | None = None,
) -> None:
    """Draw the surface from a `view` (elevation, azimuth).

    `in_the_body` is the field's highest value, if it is known.
    """
    painter, label = _painter(fields, name, style, deformed=True)
    mesh = fields.mesh
    faces = mesh.local_faces(mesh.whole.topology.outer_faces)
    triangles = painter.on_faces(faces)
    peak = _peak(fields, triangles)
    camera = Camera(view or VIEWS[0]) if view or peak is None else Camera.toward(peak.place, triangles)
    is_inside = bool(peak and in_the_body and in_the_body.value > peak.value + 1e-3 * np.ptp(triangles[..., VALUE]))
    peak = in_the_body if is_inside else peak
    window = None
    if isinstance(style.zoom, Real):
        window = _closer(window_round(camera(triangles[..., PLACE])), peak and camera(peak.place)[:2], style.zoom)
    elif style.zoom is not None:
        window = window_round(camera(np.array(list(product(*_corners(style.zoom, 3).T)))))
    scene = Scene(triangles, camera, window)
    canvas = scene.canvas
    if (canvas.owners < 0).all():
        raise InputError("there is nothing of the body within the zoom")

    values = triangles[..., VALUE] if window is None else canvas.image(scene.triangles[..., VALUE])[canvas.owners >= 0]
    _fill(axes, fields, canvas, scene.triangles, values, label, style)
    if style.mesh_lines:
        scene.add_edges(axes, painter.edges_of(faces)[..., PLACE], "mesh lines", color="0.25", linewidth=0.3)
    if style.arrows:
        _add_flow(axes, canvas, camera(scene.triangles[..., VECTOR])[..., :2], style)
    scene.finish(axes)
    if peak is not None and _is_within(camera(peak.place)[:2], canvas):
        is_seen = not is_inside and bool(canvas.shows(camera(peak.place)))
        remark = "" if is_seen else ", inside" if is_inside else ", out of sight"
        text = marks.described(peak.value, label, None if fields.caption else peak.place, scene.unit, scene.span)
        marks.add_peak(axes, camera(peak.place), f"highest{remark}: {text}", is_seen=is_seen)


def on_a_plane(axes: Any, fields: Fields, name: str | None, plane: tuple[str, float], style: Style = _PLAIN) -> None:
    is_the_section = fields.mesh.sweep is not None and plane == fields.mesh.sweep.plane
    painter, label = _painter(fields, name, style, deformed=is_the_section)
    if style.zoom is None or isinstance(style.zoom, Real):
        cut = Slice(painter, plane)
        if style.zoom is not None:
            peak = _peak(fields, cut.triangles)
            cut = Slice(painter, plane, _closer(cut.canvas.window, peak and peak.place[cut.across], style.zoom))
    else:
        cut = Slice(painter, plane, _window_on(plane, style.zoom))
    canvas = cut.canvas
    corners = cut.triangles[_is_within(cut.triangles[..., cut.across], canvas)]
    values = corners[:, VALUE]
    if style.zoom is not None:
        values = np.append(values, canvas.image(cut.triangles[..., VALUE])[canvas.owners >= 0])
    if not len(values):
        raise InputError("there is nothing of the body within the zoom")

    scale = _fill(axes, fields, canvas, cut.triangles, values, label, style)
    cut.add_thin_layers(axes, scale)
    if style.mesh_lines or fields.shows_cells:
        cut.add_mesh_lines(axes)
    if style.arrows or style.streamlines:
        _add_flow(axes, canvas, cut.triangles[..., VECTOR][..., cut.across], style)
    cut.finish(axes)
    peak = _peak(fields, corners) if len(corners) else None
    if peak is not None and peak.value >= values.max() - 1e-3 * np.ptp(values):
        place = peak.place[cut.across]
        is_deformed = is_the_section and bool(fields.caption)
        text = marks.described(peak.value, label, None if is_deformed else place, cut.unit, cut.span)
        marks.add_peak(axes, place, f"highest{'' if is_the_section and style.zoom is None else ' here'}: {text}")


def profile(axes: Any, fields: Fields, name: str | None, line: Sequence[ArrayLike], style: Style = _PLAIN) -> None:
    quantity, label = fields.scalar(name)
    points = slicing.in_every_cell(fields.mesh, _along(fields.mesh, line))
    values = fields.at(quantity, points, skip_outside=True)
    distance = np.linalg.norm(points - points[0], axis=1)
    if style.log:
        scales.colour_scale(values[np.isfinite(values)], style.limits, log=True, signed=False)
    unit = scales.Unit.for_length(distance[-1])
    x_label = f"distance along the line [{unit.name}]"
    curves(axes, {"": (distance, values)}, x_label, label, markers=False, log="y" if style.log else "")
    scales.make_plain(axes.xaxis, unit.size)
    if style.limits is not None:
        axes.set_ylim(style.limits)


def angles(view: Any) -> tuple[float, float] | None:
    """Return the elevation and the azimuth of a view, or None if they are to be chosen."""
    if isinstance(view, str) and view == "highest":
        return None
    elevation, azimuth = _finite(view, [(2,)], 'a view is "highest", or an elevation and an azimuth in degrees')
    return float(elevation), float(azimuth)


def check(mesh: Mesh, plane: Any, line: Any, style: Style) -> None:
    """Refuse a view that could not be drawn. No solution is needed to tell."""
    if line is not None and (plane is not None or style.arrows or style.streamlines):
        raise InputError("a plot along a line takes no plane, arrows or streamlines")
    if line is not None and (style.mesh_lines or style.zoom is not None):
        raise InputError("a plot along a line takes no mesh_lines and no zoom")
    if style.streamlines and plane is None:
        raise InputError("streamlines need a plane")
    if line is not None and not mesh.comm.any(list(mesh.point_values(_along(mesh, line), skip_outside=True))):
        raise InputError("the line does not pass through the mesh")
    if plane is not None:
        axis, level = axis_and_level(plane)
        if mesh.sweep is not None and mesh.sweep.axis is not None and (axis, level) != (mesh.sweep.normal, 0):
            raise InputError(f"the mesh is {mesh.sweep}, and has no other plane to show: draw the section, or a line")
        low, high = mesh.bounds[:, axis]
        if not low - 1e-7 * (high - low) <= level <= high + 1e-7 * (high - low):
            raise InputError(f"the plane {plane[0]} = {level:g} does not cut the mesh, which spans {low:g} to {high:g}")
    if style.limits is not None:
        low, high = _finite(style.limits, [(2,)], "limits are the lowest and the highest value to show")
        if not (0 if style.log else -np.inf) < low < high:
            raise InputError(f"limits must rise{', and be positive' * style.log}, and these are {low:g} and {high:g}")
    if isinstance(style.zoom, Real):
        positive(float(style.zoom), "the zoom")
    elif style.zoom is not None:
        across = [axis for axis in range(3) if plane is None or axis != axis_and_level(plane)[0]]
        window = _corners(style.zoom, 3) if plane is None else _window_on(plane, style.zoom)
        low, high = mesh.bounds[:, across]
        if ((window[0] >= high) | (window[1] <= low)).any():
            raise InputError("there is nothing of the body within the zoom, whose corners are in m")


def _painter(fields: Fields, name: str | None, style: Style, *, deformed: bool) -> tuple[Painter, str]:
    quantity, label = fields.scalar(name)
    vector = None
    if style.arrows or style.streamlines:
        vector = next((field.quantity for field in fields.named.values() if len(field.components) == 3), None)
        if vector is None:
            raise InputError("this result has no vector field to draw arrows of")
    place = (fields.shown_at if deformed else None) or Painter.place
    return Painter(
        fields.mesh, fields.material_ids, quantity, vector, place, max(fields.degree, fields.mesh.whole.order)
    ), label


def _is_signed(fields: Fields) -> bool:
    return any(field.signed for field in fields.named.values())


def _peak(fields: Fields, corners: Array) -> Peak | None:
    return None if _is_signed(fields) else Peak.among(corners.reshape(-1, corners.shape[-1]))


def _fill(axes: Any, fields: Fields, canvas: Canvas, triangles: Array, values: Array, label: str, style: Style) -> Any:
    """Draw the colours and a colour bar that spans `values`, and return the scale."""
    scale = scales.colour_scale(values, style.limits, log=style.log, signed=_is_signed(fields))
    image = canvas.image(triangles[..., VALUE])
    canvas.show(axes, np.maximum(image, scale.norm.vmin or 0) if style.log else image, cmap=scale.cmap, norm=scale.norm)
    scales.add_colour_bar(axes, scale, values, label, below=canvas.size[0] > 1.7 * canvas.size[1])
    return scale


def _add_flow(axes: Any, canvas: Canvas, vectors: Array, style: Style) -> None:
    images = np.array([canvas.image(vectors[..., i]) for i in range(2)])
    if style.streamlines:
        marks.add_streamlines(axes, canvas, images)
    if style.arrows:
        marks.add_arrows(axes, canvas, images)


def _is_within(points: Array, canvas: Canvas) -> Array:
    return np.asarray(((points >= canvas.window[0]) & (points <= canvas.window[1])).all(axis=-1))


def _closer(window: Array, centre: Array | None, factor: Any) -> Array:
    """Return a window magnified about a centre, which stays within the original one."""
    half = (window[1] - window[0]) / (2 * float(factor))
    if centre is None or factor <= 1:
        centre = window.mean(axis=0)
    else:
        centre = np.clip(centre, window[0] + 0.8 * half, window[1] - 0.8 * half)
    return np.array([centre - half, centre + half])


def _window_on(plane: tuple[str, float], zoom: Any) -> Array:
    corners = _corners(zoom, 2, 3)
    window = corners if corners.shape[1] == 2 else np.delete(corners, axis_and_level(plane)[0], axis=1)
    if not np.ptp(window, axis=0).all():
        raise InputError("the corners of the zoom must differ in both of the plane's coordinates")
    return window


def _corners(zoom: Any, *widths: int) -> Array:
    what = f"a zoom is a factor, or two corners with {' or '.join(map(str, widths))} coordinates"
    return np.sort(_finite(zoom, [(2, width) for width in widths], what), axis=0)


def _finite(given: Any, shapes: Sequence[tuple[int, ...]], what: str) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape not in shapes or not np.isfinite(numbers).all():
        raise InputError(f"{what}, not {given!r:.60}")
    return numbers


def _along(mesh: Mesh, line: Sequence[ArrayLike]) -> Array:
    ends = mesh.in_space(np.array(line, dtype=object), "the ends of the line")
    if len(ends) != 2:
        raise InputError("a line is two points, its start and its end")
    return np.linspace(ends[0], ends[1], 400)
