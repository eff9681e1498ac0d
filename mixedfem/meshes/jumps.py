"""A search for jumps in a property that varies with position, as `where(y < 0.5, 400, 0.04)` does.

Its values are compared at the two ends of short lines. Halving a line tells a jump, which stays, from a slope.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedfem.errors import InputError, position
from mixedfem.meshes.geometry import Block
from mixedfem.meshes.mesh import Mesh
from mixedfem.reference.rules import Rule
from mixedfem.tensors import Array

_NOTICED = 0.1
"""A jump is a change by more than this fraction, most of it within a sixty-fourth of a line."""
_HALVINGS = 6
_STEEPEST = 2000

Property = Callable[[Array], Array]
"""(components, n) real values at (3, n) points."""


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
        two_materials = "ive each side a material of its own, with where in a case or mesh.with_region"
        return f"Put faces of the mesh on the jump, and g{two_materials}" if self.inside_a_cell else f"G{two_materials}"


def _towards_the_vertices(block: Block) -> Rule:
    """The centre of the cell, and a point just short of each vertex."""
    centre = block.shape.centres[-1]
    return Rule(np.vstack([centre, centre + 0.95 * (block.shape.vertices - centre)]))


def find(mesh: Mesh, cells: Array, values: Property, patches: Array | None = None) -> Jump | None:
    """A jump inside one of these cells if there is any, or else one between two of them that are in one patch."""
    centres = np.full((3, mesh.n_cells), np.nan)
    lines = []
    for sample in mesh.cell_samples(_towards_the_vertices, cells):
        x = sample.x.real
        centres[:, sample.cells] = x[:, :, 0]
        starts = np.broadcast_to(x[:, :, :1], x[:, :, 1:].shape)
        lines.append(_steepest(values, starts.reshape(3, -1), x[:, :, 1:].reshape(3, -1)))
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


def between(values: Property, starts: Array, ends: Array) -> Array:
    """For lines between (3, n) points, whether the property jumps along each."""
    steep = np.flatnonzero(_contrasts(values(starts), values(ends)).max(axis=0) > _NOTICED)
    jumps = np.zeros(starts.shape[1], dtype=bool)
    if len(steep):
        jumps[steep] = _halved(values, starts[:, steep], ends[:, steep])[0]
    return jumps


def _contrasts(one: Array, other: Array) -> Array:
    """(components, points): each difference as a fraction of the larger value."""
    size = np.maximum(np.abs(one), np.abs(other))
    return np.asarray(np.abs(one - other) / np.where(size, size, 1))


def _steepest(values: Property, starts: Array, ends: Array) -> Array:
    """(2, 3, lines): the ends of those lines along which the property changes most."""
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
    """For each line: whether it has a jump, where it is steepest, and the values on either side of that."""
    first, last = values(starts), values(ends)
    followed = _contrasts(first, last).argmax(axis=0), np.arange(starts.shape[1])
    first, last = first[followed], last[followed]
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
