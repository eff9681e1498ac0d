"""The check that the quadrature rules of the bounds resolve the data, which the guarantee rests on."""

from collections.abc import Iterable, Sequence

import numpy as np

from mixedfem.fem.peaks import at_landmarks
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located
from mixedfem.values.value import Value

_RESOLVED = 1e-4
"""A smooth value is resolved if the two rules agree on its integrals to this fraction."""
_AGREE = 1e-6
"""Two rules that agree to this fraction have met no kink. It allows for the shrinking of the closed rule."""
_MISSED = 1
"""If the rules differ by this fraction, the value has a layer at a face which the Gauss points miss altogether."""
_TINY = np.finfo(float).tiny
_MAX_COMPARISONS = 2e7
"""The most pairs of a landmark and a cell that are looked at, which takes a fraction of a second."""


class Resolution:
    """What the rules do not resolve of the data of a state.

    `doubts` lists data that are integrated only roughly, and `uncertainty` is each cell's part of their error.
    `unseen` describes a feature that the Gauss points miss altogether. The uncertainty of its cells is infinite.
    """

    def __init__(self, state: HeatState) -> None:
        self._state = state
        self.doubts: list[str] = []
        self.unseen: str | None = None
        self.uncertainty = np.zeros(state.system.mesh.n_cells)

    def evaluated(self, owner: str, value: Value, chunk: CellValues) -> Array:
        """Return the (components, cells, points) entries of a value."""
        with located(owner):
            found = value.components(*self._state.cell(chunk).arguments(value.depends))
        return found.reshape(-1, *chunk.x.shape[1:])

    def check(
        self,
        owner: str,
        value: Value,
        chunks: Sequence[CellValues],
        by_both_rules: Iterable[tuple[CellValues, CellValues]],
        *,
        is_inverted: bool,
    ) -> None:
        """Compare a value at the points of the closed rule and of the Gauss rule, and at its landmarks.

        The reciprocal of a value that `is_inverted`, as a conductivity is, must be resolved too.
        """
        comm = self._state.system.mesh.comm
        changes, sizes, ranges = [np.empty((3, 0))], np.zeros(3), []
        has_an_edge = False
        for closed, gauss in by_both_rules:
            at_faces, inside = (self.evaluated(owner, value, chunk) for chunk in (closed, gauss))
            inverts = is_inverted & (np.minimum(at_faces.min(axis=2), inside.min(axis=2)) > 0)
            differences = _integrals(inside, gauss, inverts) - _integrals(at_faces, closed, inverts)
            changes.append(np.abs(differences).sum(axis=1))
            sizes += _integrals(np.abs(inside), gauss, inverts).sum(axis=(1, 2))
            ranges.append([inside.min(axis=2), inside.max(axis=2)])
            has_an_edge |= value.switches and bool(np.ptp(np.concatenate([at_faces, inside], axis=2), axis=2).any())
        in_cells = np.hstack(changes)
        change, sizes = comm.sum(in_cells.sum(axis=1)), comm.sum(sizes)

        linear = [0, 2]  # the square of a value would exaggerate a weak singularity
        errors = (in_cells[linear] / np.maximum(sizes[linear], _RESOLVED * change[linear] + _TINY)[:, None]).max(axis=0)
        is_unseen = (errors > _RESOLVED) & (comm.total([errors]) > _MISSED)
        if ranges:
            is_unseen |= _differs_at_a_landmark(value, chunks, *np.concatenate(ranges, axis=2))
        what = f"the {value.name} of {owner}"
        if comm.any(is_unseen.any()):
            self.unseen = self.unseen or f"{what} has a feature that is too narrow for the cells"
            self.doubts.insert(0, self.unseen)
        elif comm.any(has_an_edge or (value.switches and not sizes[0])):
            self.doubts.append(f"{what} may have a sharp edge inside a cell")
        elif comm.any(_has_a_row_inside(value, chunks) or (value.may_have_kinks and (change > _AGREE * sizes).any())):
            self.doubts.append(f"{what} may have a kink inside a cell")
        elif (change > _RESOLVED * sizes).any():
            self.doubts.append(f"{what} varies too sharply for the cells")
        else:
            return
        cells = np.concatenate([np.empty(0, dtype=int), *(chunk.cells for chunk in chunks)])
        np.add.at(self.uncertainty, cells, np.where(is_unseen, np.inf, errors))


def _integrals(values: Array, chunk: CellValues, inverts: Array) -> Array:
    """Return the (3, components, cells) integrals of a value, of its square, and where it `inverts` of its inverse."""
    reciprocals = inverts[..., None] / np.where(inverts[..., None], values, 1)
    return np.asarray(np.sum(np.array([values, values**2, reciprocals]) * chunk.measure, axis=-1))


def _differs_at_a_landmark(value: Value, chunks: Sequence[CellValues], lowest: Array, highest: Array) -> Array:
    """Return a mask of the cells at a point where a value is far outside its (components, cells) sampled range.

    It must be so for every cell that may hold the point. For a value of one coordinate the point is a plane, which
    one cell may meet by chance, and it must be so for most. The most unusual values are looked at first.
    """
    samples = at_landmarks(value, chunks)
    if not samples.values.size:
        return np.zeros(lowest.shape[1], dtype=bool)
    margins = highest - lowest + _RESOLVED * np.abs([lowest, highest]).max() * (not value.switches)
    unusual = np.abs(samples.values - np.median(lowest, axis=1, keepdims=True)).max(axis=0)
    chosen = np.argsort(-unusual, kind="stable")[: max(1, int(_MAX_COMPARISONS / lowest.size))]
    values = samples.values[:, chosen, None]
    fits = (((lowest - margins)[:, None] <= values) & (values <= (highest + margins)[:, None])).all(axis=0)
    holds = samples.holding(chosen)
    is_inside = samples.holding(chosen, strictly=True).any(axis=1)  # a value may jump at the faces of its cells
    enough = holds.sum(axis=1) / 2 if len(samples.points) == 1 else 1
    return np.asarray(holds[is_inside & ((holds & fits).sum(axis=1) < enough)].any(axis=0))


def _has_a_row_inside(value: Value, chunks: Sequence[CellValues]) -> bool:
    """Return whether a value is a table in a coordinate, with a row that is not at the ends of a cell."""
    if value.table is None:
        return False
    low, high = at_landmarks(value, chunks).inner_boxes[:, 0]
    rows = value.rows(value.table.of)
    return bool((np.searchsorted(rows, low) < np.searchsorted(rows, high)).any())
