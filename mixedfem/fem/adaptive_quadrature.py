"""Quadrature that follows a load. Where Gauss points would miss a spot or an edge of it, their rule is subdivided."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.fem.peaks import hidden_peaks
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.errors import position, warn
from mixedfem.values.value import POSITION, Value

# Errors, as fractions of a load: at which cells are subdivided, which that aims at, and of which the user is told.
_NOTICED = 5e-3
_AIMED_AT = 1e-3
_TOLD = 1e-2

# Points: of the first look, for a load that stays and for one that is looked at in every step; and of any later one.
_LOOK_IN_ALL = 300_000
_LOOK_IN_EVERY_STEP = 30_000
_LOOK_IN_A_CELL = 8000
_MOST_IN_ALL = 4_000_000
_MOST_IN_A_CELL = 200_000
_POINTS_ON_A_PEAK = 100
"""With fewer, the next finer rule may miss the peak altogether, and would then seem to have converged."""

Density = Callable[[Sample], Array]
"""One or more loads, (loads, cells, points)."""


class _Piece(NamedTuple):
    cells: Array
    """Counted through the samples of a Subdivision in order."""
    sample: Sample


class _Largest:
    """A density that remembers its largest values."""

    def __init__(self, density: Density, mesh: Mesh) -> None:
        self._density = density
        self._mesh = mesh
        self._values = np.zeros(_POINTS_ON_A_PEAK)

    def __call__(self, sample: Sample) -> Array:
        loads = self._density(sample)
        sizes = np.abs(loads.real).max(axis=0)
        self._values = np.sort(np.append(self._values, sizes[sizes > self._values[0]]))[-_POINTS_ON_A_PEAK:]
        return loads

    def at(self, points: int) -> float:
        """Return the size that so many points have reached."""
        return float(np.sort(self._mesh.collected(self._values))[-points])


class Subdivision:
    """Of the cells or faces that a load acts on, which are given as samples with `gauss_points` along each axis."""

    def __init__(self, mesh: Mesh, samples: Sequence[Sample], gauss_points: int, on_faces: bool) -> None:
        self._mesh = mesh
        self._samples = samples
        self._gauss_points = gauss_points
        self._dimension = 2 if on_faces else 3
        self._starts = np.cumsum([0, *(len(sample.rows) for sample in samples)])
        self._looks: dict[int, list[_Piece]] = {}
        self._told = False

    @cached_property
    def _everything(self) -> Array:
        return np.arange(self._starts[-1])

    @cached_property
    def _count(self) -> int:
        return int(self._mesh.summed(self._starts[-1]))

    def following(self, density: Density, values: Sequence[Value], what: str) -> Sequence[Sample]:
        """Samples that integrate a load to a fraction of a percent; or else the user is told of `what`.

        `values` are those of the load that vary with position.
        """
        if not values or not self._count:
            return self._samples
        mesh = self._mesh
        budget = _LOOK_IN_EVERY_STEP if any("t" in value.depends for value in values) else _LOOK_IN_ALL
        divisions = self._divisions_within(min(budget / self._count, _LOOK_IN_A_CELL))
        as_given = map(_Piece, self._split(self._everything), self._samples)
        coarse, coarse_magnitudes = self._integrals(density, as_given)
        largest = _Largest(density, mesh)
        fine, magnitudes = self._integrals(largest, self._look(divisions))
        used = np.zeros(len(fine), dtype=int)
        hiding = self._hiding(values, largest.at(_POINTS_ON_A_PEAK))
        if n_hiding := mesh.summed(len(hiding)):
            used[hiding] = most = max(divisions, self._most_divisions(n_hiding))
            largest = _Largest(density, mesh)
            fine[hiding], magnitudes[hiding] = (
                own[hiding] for own in self._integrals(largest, self._subdivided(hiding, most))
            )
            unseen = self._hiding([value for value in values if value.switches], largest.at(_POINTS_ON_A_PEAK // 10))
            if mesh.anywhere(len(unseen)):
                self._tell(
                    f"{what} has a peak near {self._worst_place(np.ones(len(fine)), unseen)} that is too narrow for "
                    "the cells, and its total may be wrong. Refine the mesh there, or end a region at its edge"
                )
        if not mesh.anywhere(magnitudes.any() or coarse_magnitudes.any()):
            if all(value.switches and value.depends <= POSITION for value in values):
                self._tell(f"{what} is zero at every point where it is integrated. If it acts on a spot, refine there")
            return self._samples

        def relative(change: Array) -> Array:
            """For each cell, the worst over the loads."""
            size = mesh.summed(magnitudes.sum(axis=0))
            return np.asarray((np.abs(change) / np.where(size, size, np.finfo(float).tiny ** 0.5)).max(axis=-1))

        change = fine - coarse
        errors = relative(change)
        if self._effect(errors) <= _NOTICED:
            return self._samples
        active = np.flatnonzero((errors > _AIMED_AT / self._count) & (used == 0))
        used[active] = divisions
        while self._effect(errors[active]) > _AIMED_AT:
            divisions = max(divisions + 1, round(1.5 * divisions))
            if divisions > self._most_divisions(mesh.summed(len(active))):
                if relative(mesh.summed(change[active].sum(axis=0))) > _TOLD:
                    self._tell(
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
            active = active[errors[active] > _AIMED_AT / self._count]
        groups = (self._subdivided(np.flatnonzero(used == n), int(n)) for n in np.unique(used))
        return [piece.sample for group in groups for piece in group]

    def _hiding(self, values: Sequence[Value], seen: float) -> Array:
        return np.flatnonzero(np.any([hidden_peaks(value, self._samples, seen) for value in values], axis=0))

    def _effect(self, errors: Array) -> float:
        """Return about the fraction by which the errors of some cells can change the solution.

        Watts in one cell raise its temperature by as many times more than spread ones as there are cells across.
        """
        in_one_cell = self._mesh.extremes(errors)[1] * self._count ** (1 / self._dimension)
        return float(max(self._mesh.summed(errors.sum()), in_one_cell))

    def _most_divisions(self, n_cells: int) -> int:
        return self._divisions_within(min(_MOST_IN_ALL / n_cells, _MOST_IN_A_CELL))

    def _divisions_within(self, points: float) -> int:
        """The most divisions of an axis with which a cell has no more points than these; but at least one."""
        return max(1, int(points ** (1 / self._dimension) / (self._gauss_points + 1)))

    def _split(self, chosen: Array) -> list[Array]:
        """By sample."""
        return np.split(chosen, np.searchsorted(chosen, self._starts[1:-1]))

    def _look(self, divisions: int) -> Iterable[_Piece]:
        """Everything, subdivided. Its geometry is kept if it is small."""
        if self._count * (self._gauss_points + 1) ** self._dimension > _LOOK_IN_ALL:
            return self._subdivided(self._everything, divisions)
        if divisions not in self._looks:
            self._looks[divisions] = list(self._subdivided(self._everything, divisions))
        return self._looks[divisions]

    def _subdivided(self, chosen: Array, divisions: int) -> Iterator[_Piece]:
        """The chosen cells, with one more point in each division than they had. With no divisions, as they were."""
        for start, sample, cells in zip(self._starts, self._samples, self._split(chosen), strict=False):
            quadrature = sample.quadrature
            if divisions:
                quadrature = gauss_quadrature(sample.block.shape, self._gauss_points + 1, quadrature.side, divisions)
            for finer in sample.block.samples(self._mesh.points, quadrature, sample.rows[cells - start], sample.part):
                yield _Piece(cells[: len(finer.rows)], finer)
                cells = cells[len(finer.rows) :]

    def _integrals(self, density: Density, pieces: Iterable[_Piece]) -> tuple[Array, Array]:
        """(cells, loads): the integral of each load over each cell, and that of its magnitude."""
        found = []
        for cells, sample in pieces:
            weighted = (density(sample) * sample.measure).real
            found.append((cells, weighted.sum(axis=-1).T, np.abs(weighted).sum(axis=-1).T))
        n_loads = self._mesh.collected(np.array([found[0][1].shape[1] if found else 1])).max()
        integrals, magnitudes = np.zeros((2, len(self._everything), n_loads))
        for cells, own_integrals, own_magnitudes in found:
            integrals[cells] = own_integrals
            magnitudes[cells] = own_magnitudes
        return integrals, magnitudes

    def _worst_place(self, errors: Array, active: Array) -> str:
        worst = active[np.argsort(errors[active])[-1:]]
        pieces = self._subdivided(worst, 0)
        candidates = ((errors[worst[0]], position(own.sample.x.mean(axis=(1, 2)))) for own in pieces)
        return str(self._mesh.greatest(candidates)[1])

    def _tell(self, message: str) -> None:
        if not self._told:
            self._told = True
            warn(message)
