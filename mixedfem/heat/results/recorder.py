"""A stand-in for a solution that finds out which functionals a user's result is made of."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.functionals import Functional, LinearFunctional
from mixedfem.heat.results.functionals import HeatAcross, HeatIn
from mixedfem.heat.results.internal_surfaces import InternalSurface, InternalSurfaces
from mixedfem.heat.results.solution import Solution
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name


class FunctionalRecorder:
    """Passes every call on to a solution.

    `functionals` has a function that makes each one that was asked for. `is_complete` stays true for as long as
    nothing else was.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._system = solution.state.system
        self.functionals: dict[Hashable, Callable[[], Functional]] = {}
        self.is_complete = self._system.space.is_continuous and not self._system.mesh.comm.uses_petsc

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The solution's own, so that `isinstance` takes this for a solution."""
        return type(self._solution)

    def __getattr__(self, name: str) -> Any:
        self.is_complete &= name in ("problem", "time")
        return getattr(self._solution, name)

    def mean_temperature(self, where: str = "all") -> float:
        value = self._solution.mean_temperature(where)
        self.functionals["mean", where] = partial(self._system.regions.mean, where)
        return value

    def temperature(self, points: ArrayLike) -> Array:
        values = self._solution.temperature(points)
        for point in self._system.mesh.in_space(np.atleast_2d(points), "the points"):
            self.functionals[tuple(point)] = partial(LinearFunctional.at_point, "T", self._system.space, point)
        return values

    def heat_in(self, boundary: str | None = None) -> float:
        value = self._solution.heat_in(boundary)
        name = None if boundary is None else known_name("boundary", boundary, self._system.mesh.boundaries)
        self.functionals["heat in", name] = partial(HeatIn, name)
        return value

    def heat_between(self, source: str, sink: str) -> float:
        self._add_surface(InternalSurfaces.of(self._system).between(source, sink))
        return self._solution.heat_between(source, sink)

    def heat_through(self, boundary: str, toward: ArrayLike | None = None) -> float:
        self._add_surface(InternalSurfaces.of(self._system).through(boundary, toward))
        return self._solution.heat_through(boundary, toward)

    def _add_surface(self, surface: InternalSurface) -> None:
        """Record a heat flow. Its gradient leaves out the change of its weights with a conductivity that varies."""
        self.functionals[surface] = partial(HeatAcross, surface)
        self.is_complete &= "T" not in self._system.problem.conductivity_depends
