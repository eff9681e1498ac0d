"""The history of a march in heat."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixedfem import Solution
from mixedfem.heat.solution import TEMPERATURE_UNITS
from mixedfem.tensors import Array
from transient.record import Key, Record


class History(Record[Solution]):
    """`times`, the Solution at the last of them (`final`), and arrays with a row for each time.

    At every time, `stored_energy` = `energy_in()` + `energy_generated`.
    """

    def temperature(self, probe: str) -> Array:
        """The temperature at a probe.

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
        """The heat flux at a probe.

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
        """The heat that enters the body.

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
        """The heat that has entered since the start.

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

    @property
    def energy_generated(self) -> Array:
        """The joules from the sources since the start."""
        return self._column("energy_generated")

    @property
    def stored_energy(self) -> Array:
        """The joules that the body holds above its initial state."""
        return self._column("stored_energy")

    def add_step(self, solution: Solution, stored: float, parts: Sequence[tuple[float, Solution]]) -> None:
        """`stored` joules were gained, while each of `parts` held for so many seconds."""
        self._drawn = {"temperature": TEMPERATURE_UNITS[solution.problem.temperature_unit], "heat_in": "W"}
        names = [*solution.problem.mesh.boundaries, ""]
        distinct = dict.fromkeys([solution, *(part for _, part in parts)])
        heat = {each: [each.heat_in(name or None) for name in names] for each in distinct}
        energy = sum((seconds * np.array(heat[part]) for seconds, part in parts), np.zeros(len(names)))
        gains: dict[Key, float] = {("energy_in", name): joules for name, joules in zip(names, energy, strict=True)}
        gains["energy_generated", ""] = sum(seconds * part.heat_generated() for seconds, part in parts)
        gains["stored_energy", ""] = stored
        totals = {key: float(gain + self._values.get(key, [0.0])[-1]) for key, gain in gains.items()}
        rates = {("heat_in", name): watts for name, watts in zip(names, heat[solution], strict=True)}
        self.add(solution.time, solution, rates | totals)
