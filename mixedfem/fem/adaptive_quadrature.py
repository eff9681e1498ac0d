"""Adaptive quadrature of loads. Where Gauss points would miss a spot or an edge, the rule is subdivided."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.fem.peaks import hidden_peaks
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.errors import position, warn
from mixedfem.values.value import POSITION, Value

_TOLERANCE = 1e-3
"""The error at which subdivision stops by default, as a fraction of the whole load."""
_TRIGGER = 5
"""Cells are subdivided if the error is this many times the tolerance."""
_WARNING_ERROR = 1e-2
"""The remaining error from which the user is warned."""

# The budgets of quadrature points bound the time that a load may take.
_PROBE_POINTS = 300_000
"""The points of the first, uniform probe of a load."""
_PROBE_POINTS_PER_STEP = 30_000
"""The points of that probe if the load depends on time, and is probed in every step."""
_PROBE_POINTS_PER_CELL = 8000
"""The most points that the probe puts in one cell."""
_MAX_POINTS = 4_000_000
"""The most points of any later rule."""
_MAX_POINTS_PER_CELL = 200_000
"""The most points of a later rule in one cell."""
_POINTS_ON_A_PEAK = 100
"""A peak needs this many points, or else the next finer rule may miss it altogether and seem to have converged."""

Density = Callable[[CellValues], Array]
"""A function that gives one or more loads in a chunk, with the shape (loads, cells, points)."""


class _Piece(NamedTuple):
    cells: Array
    """The positions of the cells among all those of the quadrature."""
    chunk: CellValues


class _Largest:
    """A density that remembers its largest values."""

    def __init__(self, density: Density, mesh: Mesh) -> None:
        self._density = density
        self._mesh = mesh
        self._values = np.zeros(_POINTS_ON_A_PEAK)

    def __call__(self, chunk: CellValues) -> Array:
        loads = self._density(chunk)
        sizes = np.abs(loads.real).max(axis=0)
        self._values = np.sort(np.append(self._values, sizes[sizes > self._values[0]]))[-_POINTS_ON_A_PEAK:]
        return loads

    def at(self, points: int) -> float:
        """Return the size that so many points have reached."""
        return float(np.sort(self._mesh.comm.concatenate(self._values))[-points])


class AdaptiveQuadrature:
    """The quadrature of a load over some cells or faces, which start with `gauss_points` along each axis.

    With a `tolerance` of its own it gives no warnings, because the caller measures what error is left.
    """

    def __init__(
        self,
        mesh: Mesh,
        chunks: Sequence[CellValues],
        gauss_points: int,
        on_faces: bool,
        tolerance: float | None = None,
    ) -> None:
        self._tolerance = tolerance or _TOLERANCE
        self._mesh = mesh
        self._chunks = chunks
        self._gauss_points = gauss_points
        self._dimension = 2 if on_faces else 3
        self._starts = np.cumsum([0, *(len(chunk.rows) for chunk in chunks)])
        self._probes: dict[int, list[_Piece]] = {}
        self._has_warned = tolerance is not None

    @cached_property
    def _everything(self) -> Array:
        return np.arange(self._starts[-1])

    @cached_property
    def _count(self) -> int:
        return int(self._mesh.comm.sum(self._starts[-1]))

    def resolving(self, density: Density, values: Sequence[Value], what: str) -> Sequence[CellValues]:
        """Return chunks that integrate a load to a fraction of a percent, or else warn about `what`.

        `values` are the parts of the load that vary with position.
        """
        if not values or not self._count:
            return self._chunks
        mesh = self._mesh
        budget = _PROBE_POINTS_PER_STEP if any("t" in value.depends for value in values) else _PROBE_POINTS
        divisions = self._divisions_within(min(budget / self._count, _PROBE_POINTS_PER_CELL))
        as_given = map(_Piece, self._split(self._everything), self._chunks)
        coarse, coarse_magnitudes = self._integrals(density, as_given)
        largest = _Largest(density, mesh)
        fine, magnitudes = self._integrals(largest, self._probe(divisions))
        used = np.zeros(len(fine), dtype=int)
        hiding = self._hiding(values, largest.at(_POINTS_ON_A_PEAK))
        if n_hiding := mesh.comm.sum(len(hiding)):
            used[hiding] = most = max(divisions, self._most_divisions(n_hiding))
            largest = _Largest(density, mesh)
            fine[hiding], magnitudes[hiding] = (
                array[hiding] for array in self._integrals(largest, self._subdivided(hiding, most))
            )
            unseen = self._hiding([value for value in values if value.switches], largest.at(_POINTS_ON_A_PEAK // 10))
            if mesh.comm.any(len(unseen)):
                self._warn_once(
                    f"{what} has a peak near {self._worst_place(np.ones(len(fine)), unseen)} that is too narrow for "
                    "the cells, and its total may be wrong. Refine the mesh there, or end a region at its edge"
                )
        if not mesh.comm.any(magnitudes.any() or coarse_magnitudes.any()):
            if all(value.switches and value.depends <= POSITION for value in values):
                self._warn_once(
                    f"{what} is zero at every point where it is integrated. If it acts on a spot, refine there"
                )
            return self._chunks

        def relative(change: Array) -> Array:
            """Return the relative change in each cell, for the load that changes most."""
            size = mesh.comm.sum(magnitudes.sum(axis=0))
            return np.asarray((np.abs(change) / np.where(size, size, np.finfo(float).tiny ** 0.5)).max(axis=-1))

        change = fine - coarse
        errors = relative(change)
        if self._effect(errors) <= _TRIGGER * self._tolerance:
            return self._chunks
        active = np.flatnonzero((errors > self._tolerance / self._count) & (used == 0))
        used[active] = divisions
        while self._effect(errors[active]) > self._tolerance:
            divisions = max(divisions + 1, round(1.5 * divisions))
            if divisions > self._most_divisions(mesh.comm.sum(len(active))):
                if relative(mesh.comm.sum(change[active].sum(axis=0))) > _WARNING_ERROR:
                    self._warn_once(
                        f"{what} varies too sharply for the cells near {self._worst_place(errors, active)}, and its "
                        "total may be more than 1 % off. Refine the mesh there, or end a region at its edge"
                    )
                break
            finer, finer_magnitudes = self._integrals(density, self._subdivided(active, divisions))
            change[active] = (finer - fine)[active]
            fine[active] = finer[active]
            magnitudes[active] = finer_magnitudes[active]
            used[active] = divisions
            errors = relative(change)
            active = active[errors[active] > self._tolerance / self._count]
        groups = (self._subdivided(np.flatnonzero(used == n), int(n)) for n in np.unique(used))
        return [piece.chunk for group in groups for piece in group]

    def _hiding(self, values: Sequence[Value], seen: float) -> Array:
        return np.flatnonzero(np.any([hidden_peaks(value, self._chunks, seen) for value in values], axis=0))

    def _effect(self, errors: Array) -> float:
        """Return about the fraction by which the errors of some cells can change the solution.

        Watts in one cell raise its temperature by as many times more than spread ones as there are cells across.
        """
        in_one_cell = self._mesh.comm.min_max(errors)[1] * self._count ** (1 / self._dimension)
        return float(max(self._mesh.comm.sum(errors.sum()), in_one_cell))

    def _most_divisions(self, n_cells: int) -> int:
        return self._divisions_within(min(_MAX_POINTS / n_cells, _MAX_POINTS_PER_CELL))

    def _divisions_within(self, points: float) -> int:
        """Return the most divisions of an axis that give a cell no more than so many points, but at least one."""
        return max(1, int(points ** (1 / self._dimension) / (self._gauss_points + 1)))

    def _split(self, chosen: Array) -> list[Array]:
        """Split some positions by the chunk that they are in."""
        return np.split(chosen, np.searchsorted(chosen, self._starts[1:-1]))

    def _probe(self, divisions: int) -> Iterable[_Piece]:
        """Return all cells with a subdivided rule. Their geometry is cached if it is small."""
        if self._count * (self._gauss_points + 1) ** self._dimension > _PROBE_POINTS:
            return self._subdivided(self._everything, divisions)
        if divisions not in self._probes:
            self._probes[divisions] = list(self._subdivided(self._everything, divisions))
        return self._probes[divisions]

    def _subdivided(self, chosen: Array, divisions: int) -> Iterator[_Piece]:
        """Yield the chosen cells with a subdivided rule, which has one more point in each division. Zero divisions keep
        the rule.
        """
        for start, chunk, cells in zip(self._starts, self._chunks, self._split(chosen), strict=False):
            quadrature = chunk.quadrature
            if divisions:
                quadrature = gauss_quadrature(chunk.block.shape, self._gauss_points + 1, quadrature.side, divisions)
            for finer in chunk.block.chunks(
                self._mesh.points, quadrature, chunk.rows[cells - start], chunk.material_id
            ):
                yield _Piece(cells[: len(finer.rows)], finer)
                cells = cells[len(finer.rows) :]

    def _integrals(self, density: Density, pieces: Iterable[_Piece]) -> tuple[Array, Array]:
        """Return the (cells, loads) integrals of each load, and those of its magnitude."""
        found = []
        for cells, chunk in pieces:
            weighted = (density(chunk) * chunk.measure).real
            found.append((cells, weighted.sum(axis=-1).T, np.abs(weighted).sum(axis=-1).T))
        n_loads = self._mesh.comm.concatenate(np.array([found[0][1].shape[1] if found else 1])).max()
        integrals, magnitudes = np.zeros((2, len(self._everything), n_loads))
        for cells, of_piece, magnitudes_of_piece in found:
            integrals[cells] = of_piece
            magnitudes[cells] = magnitudes_of_piece
        return integrals, magnitudes

    def _worst_place(self, errors: Array, active: Array) -> str:
        worst = active[np.argsort(errors[active])[-1:]]
        pieces = self._subdivided(worst, 0)
        candidates = ((errors[worst[0]], position(piece.chunk.x.mean(axis=(1, 2)))) for piece in pieces)
        return str(self._mesh.comm.max(candidates)[1])

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message)
