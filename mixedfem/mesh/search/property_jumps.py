"""A search for jumps in a property that varies with position, as `where(y < 0.5, 400, 0.04)` does.

Its values are compared at the two ends of short lines. Bisection tells a jump, which persists, from a slope.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.errors import InputError, position, warn
from mixedfem.values.value import POSITION, Value

_NOTICED = 0.1
"""A jump is a change by more than this fraction."""
_HALVINGS = 6
"""A change is a jump if most of it remains after this many bisections."""
_STEEPEST = 2000
"""The most lines that are bisected, which are those with the largest changes."""
_POINTS = 400_000
"""The most points at which the property is evaluated, which bounds the time."""

Property = Callable[[Array], Array]
"""A function that gives (components, n) real values at (3, n) points."""


@dataclass(frozen=True)
class Jump:
    point: Array
    values: tuple[float, float]
    inside_a_cell: bool

    def __str__(self) -> str:
        low, high = sorted(self.values)
        where = "inside a cell" if self.inside_a_cell else "between cells"
        return f"jumps from {low:.3g} to {high:.3g} {where}, at {position(self.point)}"

    @property
    def remedy(self) -> str:
        verb = "Put faces of the mesh on the jump, and give" if self.inside_a_cell else "Give"
        return f"{verb} each side a material of its own, with where in a case or mesh.with_region"


@cache
def _towards_the_vertices(shape: Shape, pieces: int) -> Quadrature:
    """Return rows of points from the centre of a cell to just short of each vertex."""
    centre = shape.centres[-1]
    fractions = np.linspace(0, 0.98, pieces + 1)[:, None]
    return Quadrature((centre + fractions * (shape.vertices - centre)[:, None]).reshape(-1, 3))


def _to_the_levels(centres: Array, vertices: Array, levels: Array) -> Iterator[tuple[Array, Array]]:
    """Yield lines from the centres of cells to the places in them where a coordinate has one of the `levels`."""
    for axis, pick in product(range(3), (np.argmin, np.argmax)):
        farthest = vertices[:, np.arange(centres.shape[1]), pick(vertices[axis], axis=1)] - centres
        fractions = (levels - centres[axis, :, None]) / farthest[axis, :, None]
        cell, level = np.nonzero((fractions > 0) & (fractions < 1 - 1e-5))
        if len(cell):
            yield centres[:, cell], centres[:, cell] + fractions[cell, level] * farthest[:, cell]


def warn_of_jumps(
    material: str,
    values: Iterable[Value],
    mesh: Mesh,
    cells: Array,
    patches: Array | None,
    temperature: float,
    time: float,
) -> None:
    """Warn of a jump inside a cell, which is integrated wrongly, or inside a patch, which smears the flux."""
    for value in values:
        jump = None
        if value.depends & POSITION:
            with suppress(InputError):  # it need not be valid everywhere at that one temperature
                jump = _find(mesh, cells, _at(value, temperature, time), _levels(value), patches)
        if jump:
            what = "A cell" if jump.inside_a_cell else "A continuous flux or stress"
            warn(f"{material}: its {value.name} {jump}. {what} cannot follow that, and may be far off. {jump.remedy}")
            return


def _at(value: Value, temperature: float, time: float) -> Property:
    return lambda x: value.components(x, time, np.full(x.shape[1], temperature)).real.reshape(-1, x.shape[1])


def _levels(value: Value) -> Array:
    """Return the numbers in a value's expression and their midpoints, which are where a thin layer would be."""
    numbers = np.unique(np.concatenate([[0], value.landmarks, *map(value.rows, "xyz")]))[:200]
    return np.concatenate([numbers, (numbers[1:] + numbers[:-1]) / 2])


def _find(mesh: Mesh, cells: Array, values: Property, levels: Array, patches: Array | None = None) -> Jump | None:
    """Return a jump inside one of the cells if there is any, or else one between two of them in one patch.

    `levels` are values of x, y or z at which there may be a layer that is too thin to be found otherwise.
    """
    pieces = int(np.clip(_POINTS / (8 * len(cells)), 1, 40))
    centres = np.full((3, mesh.n_cells), np.nan)
    lines = []
    for chunk in mesh.cell_values(lambda block: _towards_the_vertices(block.shape, pieces), cells):
        x = chunk.x.real.reshape(3, len(chunk.rows), -1, pieces + 1)
        centres[:, chunk.cells] = x[:, :, 0, 0]
        lines.append(_steepest(values, x[..., :-1].reshape(3, -1), x[..., 1:].reshape(3, -1)))
        vertices = chunk.nodes.real[:, :, : len(chunk.block.shape.corners)]
        lines += [_steepest(values, *ends) for ends in _to_the_levels(x[:, :, 0, 0], vertices, levels)]
    starts, ends = np.concatenate(lines, axis=2)
    if starts.size and (jump := _first(values, *_steepest(values, starts, ends), inside_a_cell=True)):
        return jump

    one, other = (faces[:, 0] for faces in mesh.topology.inner_faces())
    both = np.isfinite(centres[0, one] + centres[0, other])
    if patches is not None:
        both &= patches[one] == patches[other]
    if not both.any():
        return None
    return _first(values, *_steepest(values, centres[:, one[both]], centres[:, other[both]]), inside_a_cell=False)


def between(value: Value, starts: Array, ends: Array) -> Array:
    """Return whether a value that depends on position alone jumps along each line between (3, n) points."""
    values = _at(value, 0.0, 0.0)
    steep = np.flatnonzero(_contrasts(values(starts), values(ends)).max(axis=0) > _NOTICED)
    jumps = np.zeros(starts.shape[1], dtype=bool)
    if len(steep):
        jumps[steep] = _halved(values, starts[:, steep], ends[:, steep])[0]
    return jumps


def _contrasts(one: Array, other: Array) -> Array:
    """Return each difference as a fraction of the larger value, with the shape (components, points)."""
    size = np.maximum(np.abs(one), np.abs(other))
    return np.asarray(np.abs(one - other) / np.where(size, size, 1))


def _steepest(values: Property, starts: Array, ends: Array) -> Array:
    """Return the (2, 3, lines) ends of the lines along which the property changes most."""
    contrast = _contrasts(values(starts), values(ends)).max(axis=0)
    chosen = np.argsort(-contrast, kind="stable")[:_STEEPEST]
    chosen = chosen[contrast[chosen] > _NOTICED]
    return np.array([starts[:, chosen], ends[:, chosen]])


def _first(values: Property, starts: Array, ends: Array, *, inside_a_cell: bool) -> Jump | None:
    if not starts.size:
        return None
    jumps, points, before, after = _halved(values, starts, ends)
    line = jumps.argmax()
    return Jump(points[:, line], (before[line], after[line]), inside_a_cell) if jumps.any() else None


def _halved(values: Property, starts: Array, ends: Array) -> tuple[Array, Array, Array, Array]:
    """Bisect each line, and return whether it has a jump, where it is steepest, and the values on either side."""
    first = values(starts)
    last = values(ends)
    followed = _contrasts(first, last).argmax(axis=0), np.arange(starts.shape[1])
    first = first[followed]
    last = last[followed]
    whole = np.abs(last - first)
    for _ in range(_HALVINGS):
        middles = (starts + ends) / 2
        try:
            middle = values(middles)[followed]
        except InputError:  # a straight line may leave a curved body, and where the property is defined
            return np.zeros(len(whole), dtype=bool), middles, first, last
        in_first_half = np.abs(middle - first) > np.abs(last - middle)
        starts = np.where(in_first_half, starts, middles)
        first = np.where(in_first_half, first, middle)
        ends = np.where(in_first_half, middles, ends)
        last = np.where(in_first_half, middle, last)
    jumps = (_contrasts(first, last) > _NOTICED) & (np.abs(last - first) > whole / 2)
    return jumps, (starts + ends) / 2, first, last
