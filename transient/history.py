"""The history of a transient heat problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import Solution
from mixedfem.heat.results.heat_flows import HeatFlows
from mixedfem.heat.results.internal_surfaces import InternalSurfaces
from mixedfem.heat.results.solution import TEMPERATURE_UNITS
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name
from transient.record import Key, Record
from transient.time_error import TimeError


class History(Record[Solution]):
    """The results of a transient run: `times`, arrays with a row for each time, and the last Solution, `final`.

    At every time, `stored_energy` = `energy_in()` + `energy_generated`.
    """

    error_estimator: TimeError

    def temperature(self, probe: str) -> Array:
        """Return the temperature at a probe.

        Parameters
        ----------
        probe : str

        Returns
        -------
        numpy.ndarray, (times,)
            In °C or K.
        """
        return self._column("temperature", probe)

    def flux(self, probe: str) -> Array:
        """Return the heat flux at a probe.

        Parameters
        ----------
        probe : str

        Returns
        -------
        numpy.ndarray, (times, 3)
            In W/m².
        """
        return self._column("flux", probe)

    def heat_in(self, boundary: str | None = None) -> Array:
        """Return the heat that enters the body.

        Parameters
        ----------
        boundary : str, optional
            Through this one; by default through all.

        Returns
        -------
        numpy.ndarray, (times,)
            In W.
        """
        return self._column("heat_in", boundary or "", "boundary")

    def energy_in(self, boundary: str | None = None) -> Array:
        """Return the heat that has entered since the start.

        Parameters
        ----------
        boundary : str, optional
            Through this one; by default through all.

        Returns
        -------
        numpy.ndarray, (times,)
            In J.
        """
        return self._column("energy_in", boundary or "", "boundary")

    def heat_between(self, source: str, sink: str) -> Array:
        """Return the heat that flows from one part to another, as a Solution gives it.

        Parameters
        ----------
        source, sink : str
            The two names of a contact, or of two materials that touch.

        Returns
        -------
        numpy.ndarray, (times,)
            In W.
        """
        mesh = self.final.problem.mesh
        source, sink = (
            known_name("region or boundary", name, {**mesh.regions, **mesh.boundaries}) for name in (source, sink)
        )
        if ("heat_between", _from_to(sink, source)) in self._values:
            return -self._column("heat_between", _from_to(sink, source))
        return self._column("heat_between", _from_to(source, sink), "contact or pair of materials")

    def heat_through(self, boundary: str, toward: ArrayLike | None = None) -> Array:
        """Return the heat that crosses a boundary inside the body, as a Solution gives it.

        Parameters
        ----------
        boundary : str
        toward : three floats, optional
            The direction in which it counts as positive.

        Returns
        -------
        numpy.ndarray, (times,)
            In W.
        """
        watts = self._column("heat_through", boundary, "boundary inside the body")
        internal_surfaces = InternalSurfaces.of(self.final.state.system)
        return watts * internal_surfaces.sense(
            internal_surfaces.through(boundary, toward), internal_surfaces.through(boundary)
        )

    def mean_temperature(self, where: str = "all") -> Array:
        """Return the mean temperature of a region.

        Parameters
        ----------
        where : str
            "all", or a region that has a material or a contact.

        Returns
        -------
        numpy.ndarray, (times,)
            In °C or K.
        """
        return self._column("mean_temperature", where, "region with a material or a contact")

    def temperature_range(self, where: str = "all") -> Array:
        """Return the lowest and the highest temperature at a node of a region.

        Parameters
        ----------
        where : str
            "all", or a region that has a material or a contact.

        Returns
        -------
        numpy.ndarray, (times, 2)
            In °C or K.
        """
        what = "region with a material or a contact"
        return np.column_stack([self._column(f"{end}_temperature", where, what) for end in ("min", "max")])

    @property
    def energy_generated(self) -> Array:
        """The joules from the sources since the start."""
        return self._column("energy_generated")

    @property
    def stored_energy(self) -> Array:
        """The joules that the body holds above its initial state."""
        return self._column("stored_energy")

    @property
    def time_error(self) -> Array:
        """The estimated error that the time steps have caused, in K: at each time, the largest at any node.

        It comes from a second run with steps of half the length. Unless `march` was given `estimate=True`, its first
        use takes three to five times as long as the run did.
        """
        with self._comm.synchronised("estimating the error of the time steps"):
            return self.error_estimator.up_to(len(self._times), self.final.state)

    def add_step(self, solution: Solution, stored: float, parts: Sequence[tuple[float, HeatFlows]]) -> None:
        """Record a step in which `stored` joules were gained, and each flow in `parts` lasted so many seconds."""
        degrees = TEMPERATURE_UNITS[solution.problem.temperature_unit]
        self._drawn = {"temperature": degrees, "heat_in": "W", "heat_between": "W"}
        names = [*solution.problem.mesh.boundaries, ""]
        energy = np.zeros(len(names))
        for seconds, part in parts:
            energy += seconds * np.array([part.entering(name or None) for name in names])
        gains: dict[Key, float] = {("energy_in", name): joules for name, joules in zip(names, energy, strict=True)}
        gains["energy_generated", ""] = sum(seconds * part.generated for seconds, part in parts)
        gains["stored_energy", ""] = stored
        totals = {key: float(gain + self._values.get(key, [0.0])[-1]) for key, gain in gains.items()}
        rates = {("heat_in", name): solution.heat_in(name or None) for name in names}
        self.add(solution.time, solution, rates | totals | _by_region(solution))


def _by_region(solution: Solution) -> dict[Key, float]:
    values: dict[Key, float] = {}
    for name in dict.fromkeys(["all", *solution.problem.named_regions]):
        low, high = solution.temperature_range(name)
        mean = solution.mean_temperature(name)
        values |= {("min_temperature", name): low, ("mean_temperature", name): mean, ("max_temperature", name): high}
    internal_surfaces = InternalSurfaces.of(solution.state.system)
    values |= {
        ("heat_between", _from_to(*pair)): solution.heat_between(*pair) for pair in internal_surfaces.usual_pairs
    }
    return values | {("heat_through", name): solution.heat_through(name) for name in internal_surfaces.inner_boundaries}


def _from_to(source: str, sink: str) -> str:
    return f"{source} to {sink}"
