"""Quadrature that follows a load. Where Gauss points would miss a spot or an edge of it, their rule is subdivided."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from mixedfem.errors import doubt, position
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.mesh import Mesh
from mixedfem.reference.rules import gauss_rule
from mixedfem.tensors import Array
from mixedfem.values import Value

_NOTICED = 5e-3
"""Gauss points that err by more than this fraction of a load are subdivided."""
_AIMED_AT = 1e-3
_TOLD = 1e-2
_POINTS_TO_LOOK_WITH = {False: 300_000, True: 30_000}
"""By whether the load varies in time, and so is looked at in every step."""
_MOST_POINTS = 4_000_000
_POINTS_OF_A_LOOK = 8000
"""At most, in one cell."""
_MOST_POINTS_IN_A_CELL = 200_000

Density = Callable[[Sample], Array]
"""One or more loads, (loads…, cells, points)."""


class Domain:
    """The cells or faces that a load acts on, as samples with `gauss_points` along each axis.

    They are counted here through the samples in order.
    """

    def __init__(self, mesh: Mesh, samples: Sequence[Sample], gauss_points: int, on_faces: bool) -> None:
        self.samples = samples
        self._mesh = mesh
        self._gauss_points = gauss_points
        self._dimension = 2 if on_faces else 3
        self._starts = np.cumsum([0, *(len(sample.rows) for sample in samples)])
        self._everything = np.arange(self._starts[-1])
        self._looks: dict[int, list[tuple[Array, Sample]]] = {}
        self._told = False

    @cached_property
    def _count(self) -> int:
        return int(self._mesh.team.sum(len(self._everything)))

    def following(self, density: Density, values: Sequence[Value], what: str) -> Sequence[Sample]:
        """Samples that integrate a load to a fraction of a percent; or else the user is told of `what`.

        `values` are those of the load that vary with position.
        """
        if not values or not self._count:
            return self.samples
        in_time = any("t" in value.depends for value in values)
        team = self._mesh.team
        divisions = self._divisions_within(min(_POINTS_TO_LOOK_WITH[in_time] / self._count, _POINTS_OF_A_LOOK))
        coarse, _ = self._integrals(density, zip(self._split(self._everything), self.samples, strict=True))
        fine, magnitudes = self._integrals(density, self._look(divisions))
        size = team.sum(magnitudes.sum(axis=0))
        if not np.any(size) and not np.any(team.sum(np.abs(coarse).sum(axis=0))):
            if all(value.picks_a_place for value in values):
                self._tell(f"{what} is zero at every point where it is integrated. If it acts on a spot, refine there")
            return self.samples

        def relative(change: Array) -> Array:
            return np.asarray((np.abs(change) / np.where(size, size, np.finfo(float).tiny ** 0.5)).max(axis=-1))

        change = fine - coarse
        if team.sum(relative(change).sum()) <= _NOTICED:
            return self.samples
        used = np.where(relative(change) > _AIMED_AT / self._count, divisions, 0)
        active = np.flatnonzero(used)
        while team.sum(relative(change[active]).sum()) > _AIMED_AT:
            divisions = max(divisions + 1, round(1.5 * divisions))
            if divisions > self._divisions_within(min(_MOST_POINTS / team.sum(len(active)), _MOST_POINTS_IN_A_CELL)):
                if relative(team.sum(change[active].sum(axis=0))) > _TOLD:
                    self._tell(f"{what} varies too sharply for the cells near {self._place(relative(change), active)}")
                break
            finer, finer_magnitudes = self._integrals(density, self._subdivided(active, divisions))
            change[active] = (finer - fine)[active]
            fine[active] = finer[active]
            magnitudes[active] = finer_magnitudes[active]
            size = team.sum(magnitudes.sum(axis=0))
            used[active] = divisions
            active = active[relative(change[active]) > _AIMED_AT / self._count]
        groups = (self._subdivided(np.flatnonzero(used == n), int(n)) for n in np.unique(used))
        return [sample for group in groups for _, sample in group]

    def _divisions_within(self, points: float) -> int:
        """The most divisions of an axis with which a cell has no more points than these; but at least one."""
        return max(1, int(points ** (1 / self._dimension) / (self._gauss_points + 1)))

    def _split(self, chosen: Array) -> list[Array]:
        return np.split(chosen, np.searchsorted(chosen, self._starts[1:-1]))[: len(self.samples)]

    def _look(self, divisions: int) -> Iterator[tuple[Array, Sample]]:
        """Everything, subdivided. Its geometry is kept if it is small."""
        if self._count * (self._gauss_points + 1) ** self._dimension > _POINTS_TO_LOOK_WITH[False]:
            return self._subdivided(self._everything, divisions)
        if divisions not in self._looks:
            self._looks[divisions] = list(self._subdivided(self._everything, divisions))
        return iter(self._looks[divisions])

    def _subdivided(self, chosen: Array, divisions: int) -> Iterator[tuple[Array, Sample]]:
        """(their numbers, a sample) for the chosen cells, with one more point in each division; none is as it was."""
        for start, sample, numbers in zip(self._starts, self.samples, self._split(chosen), strict=False):
            rule = sample.rule
            if divisions:
                rule = gauss_rule(sample.block.shape, self._gauss_points + 1, rule.side, divisions)
            for piece in sample.block.samples(self._mesh.points, rule, sample.rows[numbers - start], sample.part):
                yield numbers[: len(piece.rows)], piece
                numbers = numbers[len(piece.rows) :]

    def _integrals(self, density: Density, pieces: Iterator[tuple[Array, Sample]]) -> tuple[Array, Array]:
        """(cells, loads): the integral of each load over each cell, and that of its magnitude."""
        found: dict[str, list[Array]] = defaultdict(list)
        for numbers, sample in pieces:
            weighted = (density(sample) * sample.measure).real.reshape(-1, *sample.measure.shape)
            found["numbers"].append(numbers)
            found["sums"].append(np.array([weighted.sum(axis=-1).T, np.abs(weighted).sum(axis=-1).T]))
        loads = max(self._mesh.team.gather(found["sums"][0].shape[-1] if found else 1))
        sums = np.zeros((2, len(self._everything), loads))
        if found:
            sums[:, np.concatenate(found["numbers"])] = np.concatenate(found["sums"], axis=1)
        return sums[0], sums[1]

    def _place(self, errors: Array, active: Array) -> str:
        worst = active[np.argsort(errors[active])[-1:]]
        own = [(errors[worst[0]], position(s.x.mean(axis=(1, 2)))) for _, s in self._subdivided(worst, 0)]
        place = max(entry for entries in self._mesh.team.gather(own) for entry in entries)[1]
        return f"{place}, and its total may be more than 1 % off. Refine the mesh there, or end a region at its edge"

    def _tell(self, message: str) -> None:
        if not self._told:
            self._told = True
            doubt(message)
