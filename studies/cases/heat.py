"""The heat problem of a case file: read, solved and summed up."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
import primal
import transient
from mixedfem.parallel.team import Team
from mixedfem.solution import TEMPERATURE_UNITS
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.tensors import Array
from primal import recovery
from studies.cases import model
from studies.cases.marching import watched
from studies.cases.outputs import Offer, Outcome, outputs_of
from studies.cases.section import Section
from studies.support import methods
from studies.support.terminal import format_table, shown

KEYS = ("solve", "materials", "boundaries", "time", "output")
FIELDS = ("temperature", "flux", "flux_x", "flux_y", "flux_z")


class Heat:
    """Making one checks the case; `solve` does the work."""

    def __init__(self, case: Section, mesh: mf.Mesh, probes: Mapping[str, Array], stem: Path, team: Team) -> None:
        self._probes, self._stem = probes, stem
        self._time = case.section("time") if "time" in case else None
        self.outputs = outputs_of(case, stem.name, Offer(mesh, FIELDS, probes, "time" in case))
        section = case.section("solve").allow(
            "element", "temperature_unit", "interfaces", "flux", "solver", "tolerance"
        )
        unit = section.options(temperature_unit=str)
        problem = mf.Problem(mesh, model.materials_of(case), model.boundaries_of(case), **unit)
        element, self._flux = section.get("element", str, None), section.get("flux", str, None)
        if element is not None and element.lower() == "primal":
            element = "primal"
        self._solver, interfaces = section.options(solver=str, tolerance=float), section.options(interfaces=str)
        with section.at():
            solver = self._solver.get("solver", "auto").lower()
            Solver("auto" if solver == "petsc" else solver, self._solver.get("tolerance", TOLERANCE))
            if solver == "direct" and team.size > 1:
                raise mf.InputError("the direct solver cannot be shared between ranks; leave the solver out")
            if team.on_petsc and solver != "direct":
                self._solver["solver"] = "petsc"
            is_primal = element == "primal" or methods.is_primal(element)
            recovery.checked(self._flux or "raw")
            if interfaces if is_primal else self._flux:
                raise mf.InputError("interfaces is for mixed elements alone, and flux for primal ones")
            if self._time is not None and "tolerance" in section:
                raise mf.InputError("tolerance is for steady problems; a march takes its own, in [time]")
        self._system: mf.System = (
            primal.assemble(problem, None if element == "primal" else element)
            if is_primal
            else mf.assemble(problem, element, **interfaces)
        )

    def solve(self) -> Outcome:
        self.history = None
        if self._time is None:
            self.solution = self._system.solve(**self._solver)
            if self._flux and isinstance(self.solution, primal.PrimalSolution):
                self.solution = self.solution.recovered(self._flux)
        else:
            time = self._time.allow("initial", "start", "end", "steps", "scheme", "theta", "tolerance")
            options = time.options(start=float, steps=int, scheme=str, theta=float, tolerance=float) | self._solver
            march = partial(transient.march, self._system, time.value("initial"), flux=self._flux, **options)
            self.history = watched(march, time, self._probes, self.outputs, self._stem)
            self.solution = self.history.final
        return Outcome(self.solution, self.history, self._probes, self.outputs)

    def summary(self) -> dict[str, Any]:
        solution, history = self.solution, self.history
        if history is None:
            balance = {"unit": "W", "in": solution.heat_in(), "generated": solution.heat_generated(), "stored": 0.0}
        else:
            totals = (history.energy_in(), history.energy_generated, history.stored_energy)
            balance = {"unit": "J"} | {k: v[-1] for k, v in zip(("in", "generated", "stored"), totals, strict=True)}
        terms: Any = [balance[key] for key in ("in", "generated", "stored")]
        return asdict(solution.statistics) | {
            "time": solution.time,
            "steps": 0 if history is None else len(history.times) - 1,
            "temperature": dict(zip(("min", "max"), solution.temperature_range(), strict=True)),
            "probes": {
                name: {"temperature": float(solution.temperature(point)), "flux": solution.flux(point).tolist()}
                for name, point in self._probes.items()
            },
            "heat_in": {name: solution.heat_in(name) for name in solution.problem.mesh.boundaries},
            "balance": balance | {"error": terms[0] + terms[1] - terms[2]},
        }

    def text(self, summary: Mapping[str, Any]) -> str:
        problem, balance = self.solution.problem, summary["balance"]
        unit = TEMPERATURE_UNITS[problem.temperature_unit]
        when = f"At t = {summary['time']:g} s, after {summary['steps']} steps" if summary["steps"] else "Steady state"
        low, high = (shown(value) for value in summary["temperature"].values())
        parts = [
            f"Heat: {summary['element']}, {summary['unknowns']} unknowns, {summary['solver']} solver\n"
            f"{when}: the temperature is from {low} to {high} {unit}"
        ]
        probes = [
            {"probe": name, f"T [{unit}]": found["temperature"]}
            | {f"q{axis} [W/m²]": value for axis, value in zip("xyz", found["flux"], strict=True)}
            for name, found in summary["probes"].items()
        ]
        flows = [
            {"boundary": name, "heat in [W]": watts}
            for name, watts in summary["heat_in"].items()
            if watts or name in problem.boundaries
        ]
        parts += [format_table(rows) for rows in (probes, flows) if rows]
        terms = ", ".join(f"{key} {shown(balance[key])}" for key in ("in", "generated", "stored"))
        return "\n\n".join([*parts, f"Heat balance [{balance['unit']}]: {terms}; error {balance['error']:.2g}"])
