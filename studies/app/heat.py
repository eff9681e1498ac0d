"""The heat problem of a case file: read, solved and summed up."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
import transient
from mixedfem.heat.results.solution import TEMPERATURE_UNITS
from mixedfem.heat.systems.system import Guess
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import Communicator
from mixedfem.runtime.formatting import shown
from mixedfem.solvers.solver import Solver
from studies.app import intervals, model, regions
from studies.app.accuracy import Accuracy
from studies.app.case_table import CaseTable
from studies.app.job import Job, by_axis
from studies.app.method import Method
from studies.app.outputs import Offer, Outcome, outputs_of
from studies.app.refinement import Refinement
from studies.support.status import doing
from transient.heat import default_scheme
from transient.initial import Initial, is_a_file

KEYS = ("solve", "materials", "boundaries", "contacts", "time", "goal", "output")
FIELDS = ("temperature", "flux", "flux_x", "flux_y", "flux_z")


class Heat(Job):
    """The heat problem of a case. Each level of refinement is reported to `progress` when it ends."""

    def __init__(
        self,
        case: CaseTable,
        mesh: mf.Mesh,
        probes: Mapping[str, Array],
        stem: Path,
        comm: Communicator,
        progress: Callable[[object], None],
    ) -> None:
        keys = *Method.KEYS, *Accuracy.KEYS, *Refinement.KEYS, "temperature_unit", "solver", "tolerance"
        section = case.section("solve").allow(*keys)
        super().__init__(section, case, probes, stem)
        self._accuracy = Accuracy(section, in_time="time" in case)
        self._refinement = Refinement(case, probes, progress)
        offer = Offer(mesh, FIELDS, probes, "time" in case, estimate=self._accuracy.is_estimated, goal="goal" in case)
        self.outputs = outputs_of(case, stem.name, offer)
        self.history: transient.History | None = None
        self.problem = model.problem_of(case, mesh)
        self._refinement.check(self.problem)
        self._method = Method(section)
        with section.at():
            Solver("auto" if self._solver == "petsc" else self._solver, self._tolerance)
            if self._solver == "direct" and comm.size > 1:
                raise mf.InputError("the direct solver cannot be shared between ranks; leave the solver out")
            if comm.uses_petsc and self._solver != "direct":
                self._solver = "petsc"
            self._refuse_tolerance_in_time("tolerance is for steady problems; a transient run takes its own, in [time]")
        self._system = self._method.assemble(self.problem)
        if self._time is not None:
            self._time.allow("initial", "start", "end", "steps", "scheme", "theta", "tolerance")
            given = self._time.value("initial")
            given = self._time.file("initial") if is_a_file(given) else given
            with self._time.at():
                self._initial = Initial(given)

    def solve(self) -> Outcome:
        if self._time is None:
            solution = self._refinement.solved(self._system.problem, self._steady)
            with doing("recovering the flux"):
                self.solution = self._method.recovered(solution)
        else:
            options = self._time.options(steps=int, scheme=str, theta=float, tolerance=float)
            choices = {key: value for key, value in options.items() if key != "scheme"}
            self._scheme = options.get("scheme", default_scheme(**choices)).lower()
            options |= {"flux": self._method.flux, "solver": self._solver, "estimate": self._accuracy.is_estimated}
            start = self._time.get("start", float, None)
            end = self._time.get("end", float)
            with self._time.at():
                span = self._initial.span(start, end)
            history = self._integrated(
                partial(transient.march, self._system, self._initial, start=span[0], **options), span
            )
            self.history = history
            self.solution = history.final
        level = self._refinement.last
        estimate = self._accuracy.estimated(self.solution, level.known_estimate if level else None)
        outputs = [output for output in self.outputs if estimate is not None or output.content != "error"]
        return Outcome(self.solution, self.history, self._probes, outputs, estimate, level)

    def _steady(self, problem: mf.Problem, guess: Guess = None) -> mf.Solution:
        system = self._system if problem is self._system.problem else self._method.assemble(problem)
        with doing(f"solving {system.element} on {problem.mesh.n_global_cells} cells"):
            return system.solve(solver=self._solver, tolerance=self._tolerance, guess=guess)

    def summary(self) -> dict[str, Any]:
        solution = self.solution
        low, high = solution.temperature_range()
        results = {
            "stabilised": self._method.stabilisation and asdict(self._method.stabilisation),
            "temperature": {"min": low, "max": high},
            "probes": {
                name: {"temperature": float(solution.temperature(point)), "flux": solution.flux(point).tolist()}
                for name, point in self._probes.items()
            },
            "heat_in": {name: solution.heat_in(name) for name in solution.problem.mesh.boundaries},
            "balance": self._balance(),
        }
        results |= regions.summary(solution)
        return (
            self._how_it_was_reached(solution, self.history)
            | results
            | self._accuracy.summary(solution, self.history)
            | self._refinement.summary()
            | {"bounds": self._accuracy.bounds(solution, self._refinement.bounds, self._probes, results)}
        )

    def _balance(self) -> dict[str, Any]:
        if self.history is None:
            unit = "W"
            entered = self.solution.heat_in()
            generated = self.solution.heat_generated()
            stored = 0.0
        else:
            unit = "J"
            entered = self.history.energy_in()[-1]
            generated = self.history.energy_generated[-1]
            stored = self.history.stored_energy[-1]
        error = entered + generated - stored
        return {"unit": unit, "in": entered, "generated": generated, "stored": stored, "error": error}

    def text(self, summary: Mapping[str, Any]) -> str:
        problem = self.solution.problem
        unit = TEMPERATURE_UNITS[problem.temperature_unit]
        low, high = map(shown, summary["temperature"].values())
        state = f"{self._when(summary, 'Steady state')}: the temperature is from {low} to {high} {unit}"
        probes = [
            {"probe": name, f"T [{unit}]": found["temperature"]}
            | intervals.column(summary, "probes", name)
            | by_axis("q{} [W/m²]", found["flux"])
            for name, found in summary["probes"].items()
        ]
        flows = [
            {"boundary": name, "heat in [W]": watts} | intervals.column(summary, "heat_in", name)
            for name, watts in summary["heat_in"].items()
            if watts or name in problem.boundaries
        ]
        balance = summary["balance"]
        terms = ", ".join(f"{key} {shown(balance[key])}" for key in ("in", "generated", "stored"))
        element = summary["element"] + (" stabilised" if summary["stabilised"] else "")
        report = self._report(
            "Heat", {**summary, "element": element}, state, [probes, flows, *regions.tables(summary, problem, unit)]
        )
        closing = [f"Heat balance [{balance['unit']}]: {terms}; error {balance['error']:.2g}", *Accuracy.lines(summary)]
        return "\n".join([report, "", *closing, *self._refinement.lines(summary)])
