"""The temperature and the flux of a solved problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.discrete.fields import Fields, Named
from mixedfem.discrete.space import Field, Quantity
from mixedfem.discrete.supply import Supply
from mixedfem.errors import InputError, known_name
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.mesh import Mesh, total
from mixedfem.result import Result
from mixedfem.tensors import Array
from mixedfem.values import Value, ValueLike, Vector

TEMPERATURE_UNITS = {"C": "°C", "K": "K", None: "°C or K"}


@dataclass(frozen=True)
class Statistics:
    """How a solution was reached."""

    element: str
    unknowns: int
    solver: str = "none"
    iterations: int = 0
    factorisations: int = 0
    newton_steps: tuple[float, ...] = ()
    """The largest change of temperature in each Newton iteration."""


@dataclass(frozen=True)
class Flow:
    """A flux field. It is continuous within each label of `patches`, or everywhere if that is None."""

    quantity: Quantity
    patches: Array | None
    quadratic: bool


class Solution(Result):
    """T and q everywhere, and the heat through every boundary. It has `problem`, `time` and `statistics`."""

    def __init__(
        self,
        supply: Supply,
        temperature: Array,
        flow: Flow,
        reactions: Callable[[], Array],
        time: float,
        statistics: Statistics,
    ) -> None:
        self.problem, self.time, self.statistics = supply.problem.whole, time, statistics
        self._mesh, self._team = supply.problem.mesh, supply.problem.mesh.team
        self._supply, self._reactions, self._flow = supply, cache(reactions), flow
        self._temperature = Field(supply.space, temperature)
        self._show(flow)

    def _show(self, flow: Flow) -> None:
        problem = self._supply.problem
        named = {
            "temperature": Named(self._temperature, TEMPERATURE_UNITS[problem.temperature_unit]),
            "flux": Named(flow.quantity, "W/m²", ("x", "y", "z")),
        }
        self._fields = Fields(
            problem.mesh, named, problem.parts, tuple(problem.materials), flow.patches, flow.quadratic
        )

    def temperature(self, points: ArrayLike) -> Array:
        """(n, 3) → (n,)."""
        return self._fields.probe("temperature", points)

    def flux(self, points: ArrayLike) -> Array:
        """(n, 3) → (n, 3). At a point where the flux jumps, its value on one of the sides."""
        return self._fields.probe("flux", points)

    def heat_in(self, boundary: str | None = None) -> float:
        """The watts that enter through a boundary, or all. In a steady state they balance `heat_generated`.

        Where T is fixed they come from the reactions, and elsewhere from the conditions. A group of faces inside
        the body with no condition lets nothing in.
        """
        with self._team.together("heat_in", boundary):
            mesh, (numbers, watts) = self._mesh, self._heat_by_face
            at_nodes = self._heat_by_node_set
            if boundary is None:
                return total([watts], self._team) + sum(at_nodes.values())
            boundary = known_name("boundary", boundary, mesh.boundaries)
            watts = watts[np.isin(numbers, mesh.topology.face_numbers[tuple(mesh.boundary(boundary).T)])]
            return total([watts], self._team) + at_nodes.get(boundary, 0)

    def heat_generated(self) -> float:
        """The watts from the sources."""
        with self._team.together("heat_generated"):
            return self._supply.space.integral(self._supply.sources(self._temperature.coefficients, self.time))

    def mean_temperature(self, where: str = "all") -> float:
        """Over a region, or else over a boundary."""
        mesh, n, team = self._mesh, self._gauss_points, self._team
        where = known_name("region or boundary", where, {**mesh.regions, **mesh.boundaries})
        if where in mesh.regions:
            samples = list(mesh.cell_samples(n, mesh.region(where)))
        else:
            samples = list(mesh.face_samples(n, mesh.boundary(where)))
        if not len(mesh.whole.regions.get(where, mesh.whole.boundaries.get(where, ()))):
            raise InputError(f"{where!r} has no cells and no faces, so it has no mean temperature")
        with team.together("mean_temperature", where):
            return total((self._temperature(s) * s.measure for s in samples), team) / total(
                (s.measure for s in samples), team
            )

    def temperature_range(self) -> tuple[float, float]:
        """The lowest and the highest temperature at a node."""
        with self._team.together("temperature_range"):
            return self._supply.space.extremes(self._temperature.coefficients)

    def temperature_error(self, exact: ValueLike, *, relative: bool = False) -> float:
        """The L2 norm of the difference from a known field; if `relative`, over the norm of that field."""
        known = Value(exact, "the exact temperature", variables="xyzt")
        return self._error(self._temperature, lambda s: known(s.x, self.time), relative)

    def flux_error(self, exact: Callable[..., Any] | Sequence[ValueLike], *, relative: bool = False) -> float:
        """The same for the flux, given as three values or as a function that returns three."""
        known = Vector(exact, "the exact flux")
        return self._error(self._fields.named["flux"].quantity, lambda s: known(s.x, self.time), relative)

    def _temperature_on(self, mesh: Mesh) -> Quantity:
        """T for the samples of a mesh, which may be another mesh of the same body."""
        fields = self._fields.gathered()
        own, temperature = fields.mesh, fields.named["temperature"].quantity
        if len(mesh.blocks) == len(own.blocks) and all(
            np.array_equal(mesh.points[theirs.vertices], own.points[ours.vertices])
            for theirs, ours in zip(mesh.blocks, own.blocks, strict=True)
        ):
            twin = dict(zip(mesh.blocks, own.blocks, strict=True))
            return lambda s: temperature(Sample(own.points, twin[s.block], s.rows, s.rule))
        return lambda sample: fields.at(temperature, sample.x.reshape(3, -1).T).reshape(sample.x.shape[1:])

    def _error(self, found: Quantity, known: Quantity, relative: bool) -> float:
        mesh, squares = self._mesh, np.zeros(2)
        with self._team.together("an error norm"):
            for sample in mesh.cell_samples(self._gauss_points + 1, mesh.region("all"), self._fields.parts):
                exact = known(sample)
                squares = squares + [np.sum(field**2 * sample.measure) for field in (found(sample) - exact, exact)]
            squares = self._team.sum(squares)
        if relative and not squares[1]:
            raise InputError("the exact field is zero, so there is no relative error")
        norm: float = np.sqrt(squares[0] / (squares[1] if relative else 1)).item()
        return norm

    @property
    def _gauss_points(self) -> int:
        return max(3, self._supply.gauss_points)

    @cached_property
    def _heat_by_face(self) -> tuple[Array, Array]:
        temperature = self._temperature.coefficients
        return self._supply.heat_by_face(temperature, self.time, self._reactions(), self._flow.quantity)

    @cached_property
    def _heat_by_node_set(self) -> dict[str, float]:
        return self._supply.heat_by_node_set(self._reactions())
