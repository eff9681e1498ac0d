"""The [stress] part of a case file: read, solved and summed up."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
import transient
from mixedfem.errors import count
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.tensors import Array
from primal import elasticity as el
from primal import recovery
from primal.elasticity.conditions import Condition
from primal.elasticity.materials import COMPONENTS
from studies.cases import model
from studies.cases.marching import watched
from studies.cases.outputs import Offer, Outcome, outputs_of
from studies.cases.section import Section
from studies.support.terminal import format_table, shown

_KEYS = "element temperature reference_temperature modes recovery solver tolerance materials boundaries time output"
_MATERIAL = "young poisson shear stiffness expansion density body_force"
_COMPONENTS = {"von_mises": (), "displacement": "xyz", "stress": COMPONENTS, "reaction": "xyz"}
FIELDS = [
    *(name for name in _COMPONENTS if name != "stress"),
    *(f"{n}_{c}" for n, cs in _COMPONENTS.items() for c in cs),
]


class Stress:
    """Making one checks the case, so that no heat solve is spent on a slip here; `solve` does the work."""

    def __init__(self, case: Section, mesh: mf.Mesh, probes: Mapping[str, Array], stem: Path, *, heated: bool) -> None:
        self._section = section = case.section("stress").allow(*_KEYS.split())
        self._probes, self._stem = probes, stem.with_name(f"{stem.name}_stress")
        self._element, self._recovery = section.get("element", str, None), section.get("recovery", str, "averaged")
        self._solver, self._n_modes = section.options(solver=str, tolerance=float), section.get("modes", int, 0)
        self._time = section.section("time") if "time" in section else None
        self._motion = {} if self._time is None else _motion(self._time)
        materials = {
            n: model.made(el.Material, s, "", _MATERIAL, "where") for n, s in section.named("materials").items()
        }
        boundaries = {name: _conditions(table) for name, table in section.named("boundaries").items()}
        temperatures = section.values("temperature", "reference_temperature")
        self._problem = partial(el.Problem, mesh, materials, boundaries, **temperatures)
        with section.at():
            if not materials:
                raise mf.InputError("there is no material: add [stress.materials.all], with young and poisson")
            if heated and "temperature" in section:
                raise mf.InputError("the temperature comes from the heat problem, so it cannot be given as well")
            if self._time is not None and "tolerance" in section:
                raise mf.InputError("tolerance is for a body at rest")
            Solver(self._solver.get("solver", "auto"), self._solver.get("tolerance", TOLERANCE))
            recovery.checked(self._recovery)
            if "modes" in section:
                count(self._n_modes, "modes")
            self._system = el.assemble(self._problem(temperature=0) if heated else self._problem(), self._element)
            if self._n_modes or self._time is not None:
                self._system.body.densities()
            self._system.supports.displacement(0.0)
            self._modes_only = bool(self._n_modes and self._time is None and self._system.supports.loose)
            if self._time is None and not self._modes_only:
                self._system.supports.require_held()
        offer = Offer(mesh, FIELDS, probes, self._time is not None, min(self._n_modes, 999), self._modes_only)
        self.outputs = outputs_of(section, self._stem.name, offer)

    def solve(self, heat: mf.Solution | None) -> list[Outcome]:
        self.solution, self.history, self.modes = None, None, []
        with self._section.at():
            system = self._system if heat is None else el.assemble(self._problem(temperature=heat), self._element)
            if self._n_modes:
                modes = system.modes(self._n_modes, solver=self._solver.get("solver", "auto"))
                self.modes = [mode.recovered(self._recovery) for mode in modes]
            if self._time is None and not self._modes_only:
                self.solution = system.solve(**self._solver).recovered(self._recovery)
        if self._time is not None:
            march = partial(transient.vibrate, system, stress=self._recovery, **self._motion, **self._solver)
            self.history = watched(march, self._time, self._probes, self.outputs, self._stem)
            self.solution = self.history.final
        return [
            Outcome(result, None if i else self.history, self._probes, [o for o in self.outputs if o.mode == i])
            for i, result in enumerate([self.solution, *self.modes])
            if result is not None
        ]

    def summary(self) -> dict[str, Any]:
        solution, frequencies = self.solution, {"frequencies": [mode.frequency for mode in self.modes]}
        if solution is None:
            return asdict(self.modes[0].statistics) | frequencies
        fields = {"displacement": solution.displacement, "stress": solution.stress, "von_mises": solution.von_mises}
        held = (el.Displacement, el.Symmetry)
        supports = [
            name for name, given in solution.problem.boundaries.items() if any(isinstance(c, held) for c in given)
        ]
        return asdict(solution.statistics) | {
            "time": solution.time,
            "steps": 0 if self.history is None else len(self.history.times) - 1,
            "largest": {"displacement": solution.largest_displacement(), "von_mises": solution.largest_von_mises()},
            "probes": {name: {k: f(point).tolist() for k, f in fields.items()} for name, point in self._probes.items()},
            "reactions": {name: solution.reaction(name).tolist() for name in supports},
            "strain_energy": solution.strain_energy(),
            **frequencies,
        }

    def text(self, summary: Mapping[str, Any]) -> str:
        if self.solution is None:
            state = "The body is free to move, so it has modes but no state of rest"
        else:
            when = f"At t = {summary['time']:g} s, after {summary['steps']} steps" if summary["steps"] else "At rest"
            moved, stressed = (shown(value) for value in summary["largest"].values())
            state = f"{when}: the largest displacement is {moved} m, and the largest von Mises stress {stressed} Pa"
        probes = [
            {"probe": name, "von Mises [Pa]": found["von_mises"]}
            | {f"u{axis} [m]": value for axis, value in zip("xyz", found["displacement"], strict=True)}
            for name, found in summary.get("probes", {}).items()
        ]
        reactions = [
            {"support": name} | {f"F{axis} [N]": value for axis, value in zip("xyz", force, strict=True)}
            for name, force in summary.get("reactions", {}).items()
        ]
        modes = [{"mode": i, "frequency [Hz]": hertz} for i, hertz in enumerate(summary["frequencies"], 1)]
        heading = f"Stress: {summary['element']}, {summary['unknowns']} unknowns, {summary['solver']} solver\n{state}"
        return "\n\n".join([heading, *(format_table(rows) for rows in (probes, reactions, modes) if rows)])


def _motion(time: Section) -> dict[str, Any]:
    time.allow("start", "end", "steps", "displacement", "velocity", "beta", "gamma").get("end", float)
    options = time.options(start=float, beta=float, gamma=float) | time.values("displacement", "velocity")
    return options | {"steps": time.get("steps", int)}


def _conditions(section: Section) -> list[Condition]:
    section.allow("displacement", "symmetry", "pressure", "traction", "where")
    conditions: list[Condition] = [
        model.made(el.Displacement, t, "", "x y z where") for t in section.several("displacement")
    ]
    conditions += [el.Symmetry()] * section.get("symmetry", bool, False)
    loads, kinds = section.values("pressure", "traction"), {"pressure": el.Pressure, "traction": el.Traction}
    with section.at():
        return conditions + [kinds[name](value) for name, value in loads.items()]
