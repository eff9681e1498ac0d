"""The [stress] part of a case file: read, solved and summed up."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
import transient
from mixedfem.elasticity.conditions import Condition
from mixedfem.elasticity.materials import COMPONENTS
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import count
from mixedfem.runtime.formatting import shown
from mixedfem.solvers.solver import Solver
from primal import elasticity as el
from primal import recovery
from studies.app import model
from studies.app.case_table import CaseTable
from studies.app.job import Job, by_axis
from studies.app.outputs import Offer, Outcome, outputs_of
from studies.support.status import doing

_KEYS = "element temperature reference_temperature modes recovery solver tolerance materials boundaries time output"
_MATERIAL = "young poisson shear stiffness expansion density body_force"
_COMPONENTS = {"von_mises": (), "displacement": "xyz", "stress": COMPONENTS, "reaction": "xyz"}
FIELDS = [
    *(name for name in _COMPONENTS if name != "stress"),
    *(f"{name}_{component}" for name, components in _COMPONENTS.items() for component in components),
]


class Stress(Job):
    def __init__(
        self, case: CaseTable, mesh: mf.Mesh, probes: Mapping[str, Array], stem: Path, *, heated: bool
    ) -> None:
        section = case.section("stress").allow(*_KEYS.split())
        super().__init__(section, section, probes, stem.with_name(f"{stem.name}_stress"))
        self.solution: el.Solution | None = None
        self.history: transient.Motion | None = None
        self.modes: list[el.Mode] = []
        self._section = section
        self._temperature_time: float | None = None
        self._element = section.get("element", str, None)
        self._recovery = section.get("recovery", str, "averaged")
        self._n_modes = section.get("modes", int, 0)
        self._motion = {} if self._time is None else _motion(self._time)
        materials = {
            name: model.made(el.Material, table, "", _MATERIAL, "where")
            for name, table in section.named("materials").items()
        }
        boundaries = {name: _conditions(table) for name, table in section.named("boundaries").items()}
        temperatures = section.values("temperature", "reference_temperature")
        self._problem = partial(el.Problem, mesh, materials, boundaries, **temperatures)
        with section.at():
            if not materials:
                raise mf.InputError("there is no material: add [stress.materials.all], with young and poisson")
            if heated and "temperature" in section:
                raise mf.InputError("the temperature comes from the heat problem, so it cannot be given as well")
            self._refuse_tolerance_in_time("tolerance is for a body at rest")
            Solver(self._solver, self._tolerance)
            recovery.checked(self._recovery)
            if "modes" in section:
                count(self._n_modes, "modes")
            self._system = el.assemble(self._problem(temperature=0) if heated else self._problem(), self._element)
            if self._n_modes or self._time is not None:
                self._system.problem.require_densities()
            self._system.supports.values(0.0)
            self._modes_only = bool(self._n_modes and self._time is None and self._system.supports.loose)
            if self._time is None and not self._modes_only:
                self._system.supports.require_held()
        offer = Offer(mesh, FIELDS, probes, self._time is not None, min(self._n_modes, 999), self._modes_only)
        self.outputs = outputs_of(section, self._stem.name, offer)

    def solve(self, heat: mf.Solution | None, *, is_last_instant: bool) -> list[Outcome]:
        with self._section.at(), doing("solving for the stress"):
            system = self._system if heat is None else el.assemble(self._problem(temperature=heat), self._element)
            if self._n_modes:
                modes = system.modes(self._n_modes, solver=self._solver)
                self.modes = [mode.recovered(self._recovery) for mode in modes]
            if self._time is None and not self._modes_only:
                self.solution = system.solve(solver=self._solver, tolerance=self._tolerance).recovered(self._recovery)
        if heat is not None and is_last_instant:
            self._temperature_time = heat.time
        if self._time is not None:
            self._scheme = "newmark"
            march = partial(transient.vibrate, system, stress=self._recovery, solver=self._solver, **self._motion)
            history = self._integrated(march)
            self.history = history
            self.solution = history.final
        outcomes = []
        for mode, result in enumerate([self.solution, *self.modes]):
            if result is not None:
                outputs = [output for output in self.outputs if output.mode == mode]
                outcomes.append(Outcome(result, None if mode else self.history, self._probes, outputs))
        return outcomes

    def summary(self) -> dict[str, Any]:
        solution = self.solution
        frequencies = {"frequencies": [mode.frequency for mode in self.modes]}
        if solution is None:
            return asdict(self.modes[0].statistics) | frequencies
        fields = {"displacement": solution.displacement, "stress": solution.stress, "von_mises": solution.von_mises}
        supports = [
            name
            for name, condition in solution.problem.conditions
            if isinstance(condition, el.Displacement | el.Symmetry)
        ]
        return self._how_it_was_reached(solution, self.history) | {
            "largest": {"displacement": solution.largest_displacement(), "von_mises": solution.largest_von_mises()},
            "probes": {
                name: {key: field(point).tolist() for key, field in fields.items()}
                for name, point in self._probes.items()
            },
            "reactions": {name: solution.reaction(name).tolist() for name in supports},
            "strain_energy": solution.strain_energy(),
            "temperature_time": self._temperature_time,
            **frequencies,
        }

    def text(self, summary: Mapping[str, Any]) -> str:
        if self.solution is None:
            state = "The body is free to move, so it has modes but no state of rest"
        else:
            when = self._when(summary, "At rest")
            moved, stressed = map(shown, summary["largest"].values())
            state = f"{when}: the largest displacement is {moved} m, and the largest von Mises stress {stressed} Pa"
            if self._temperature_time is not None:
                state += (
                    f"\nThis is for the temperatures of the last instant, t = {self._temperature_time:g} s. The stress "
                    "may have been higher earlier in the run"
                )
        probes = [
            {"probe": name, "von Mises [Pa]": found["von_mises"]} | by_axis("u{} [m]", found["displacement"])
            for name, found in summary.get("probes", {}).items()
        ]
        reactions = [
            {"support": name} | by_axis("F{} [N]", force) for name, force in summary.get("reactions", {}).items()
        ]
        modes = [{"mode": number, "frequency [Hz]": hertz} for number, hertz in enumerate(summary["frequencies"], 1)]
        return self._report("Stress", summary, state, [probes, reactions, modes])


def _motion(time: CaseTable) -> dict[str, Any]:
    time.allow("start", "end", "steps", "displacement", "velocity", "beta", "gamma").get("end", float)
    options = time.options(start=float, beta=float, gamma=float) | time.values("displacement", "velocity")
    return options | {"steps": time.get("steps", int)}


def _conditions(section: CaseTable) -> list[Condition]:
    section.allow("displacement", "symmetry", "pressure", "traction", "where")
    conditions: list[Condition] = [
        model.made(el.Displacement, table, "", "x y z where") for table in section.several("displacement")
    ]
    if section.get("symmetry", bool, False):
        conditions.append(el.Symmetry())
    loads = section.values("pressure", "traction")
    kinds = {"pressure": el.Pressure, "traction": el.Traction}
    with section.at():
        return conditions + [kinds[name](value) for name, value in loads.items()]
