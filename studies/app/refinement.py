"""The refinement that a case may ask for: to the accuracy of [solve], or to the width of [goal]."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from operator import methodcaller
from typing import Any

import mixedfem as mf
from mixedfem.heat.adaptivity.level import Level
from mixedfem.heat.adaptivity.loop import criterion_of
from mixedfem.heat.results.bounds import Bounds
from mixedfem.heat.results.interval import Interval
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name, located
from mixedfem.runtime.files import plain_name
from studies.app import intervals
from studies.app.case_table import CaseTable
from studies.support.status import doing

_RESULTS = {
    "mean_temperature": "the mean temperature of",
    "highest_temperature": "the highest temperature of",
    "temperature": "the temperature at",
    "heat_in": "the heat that enters through",
}
"""The keys of [goal], with the words for them."""


class Refinement:
    """The options of `adapt` in a case, and its record. Each level is reported to `progress` when it ends."""

    KEYS = ("accuracy", "max_unknowns")

    def __init__(self, case: CaseTable, probes: Mapping[str, Array], progress: Callable[[object], None]) -> None:
        solve = case.section("solve")
        self._probes = probes
        self._progress = progress
        self._options = solve.options(accuracy=float, max_unknowns=float)
        self._levels: list[dict[str, Any]] = []
        self.last: Level | None = None
        self.bounds: Bounds | None = None
        """The bounds of the last level, if the goal has used them."""
        self.has_a_goal = "goal" in case
        if self.has_a_goal:
            self._read_goal(case.section("goal").allow(*_RESULTS, "within"), in_time="time" in case)
        elif self._options:
            with solve.at():
                if "accuracy" not in self._options:
                    raise mf.InputError("max_unknowns is the budget for an accuracy; give one, such as accuracy = 0.01")
                if "time" in case:
                    raise mf.InputError(
                        "accuracy is for steady problems, and this has [time]. Use refine, under [mesh]"
                    )
                if not solve.get("estimate", bool, True):
                    raise mf.InputError("accuracy needs the estimate; leave out estimate = false")

    def _read_goal(self, goal: CaseTable, *, in_time: bool) -> None:
        if isinstance(goal.get("temperature", object, None), list):
            raise mf.InputError("goal.temperature must be the name of a probe: give the point under [probes]")
        results = goal.options(**dict.fromkeys(_RESULTS, str))
        with goal.at():
            if in_time:
                raise mf.InputError("it is for steady problems, and this has [time]. Use refine, under [mesh]")
            if "accuracy" in self._options:
                raise mf.InputError("give either [goal] or an accuracy under [solve], but not both")
            if len(results) != 1:
                raise mf.InputError(f"it needs exactly one of {', '.join(_RESULTS)}")
            ((self._result, name),) = results.items()
            self._name = plain_name(name)
            is_at_a_probe = self._result == "temperature"
            where = self._probes[known_name("probe", self._name, self._probes)] if is_at_a_probe else self._name
        self._ask = methodcaller(self._result, where)
        self._options |= {"goal": self._goal, "within": goal.get("within", float)}

    def _goal(self, bounds: Bounds) -> Interval:
        self._latest_bounds = bounds
        with doing("bounding the goal"):
            interval: Interval = self._ask(bounds)
        return interval

    def check(self, problem: mf.Problem) -> None:
        """Refuse numbers and names that `adapt` would refuse."""
        with nullcontext() if self.has_a_goal else located("solve"):
            criterion_of(problem, **self._options)

    def solved(self, problem: mf.Problem, solve: Callable[[mf.Problem], mf.Solution]) -> mf.Solution:
        if not self._options:
            return solve(problem)
        return mf.adapt(problem, solve, probes=self._probes, on_step=self._add, **self._options)

    def _add(self, level: Level) -> None:
        self._progress(level)
        self.last = level
        entry: dict[str, Any] = {"cells": level.solution.problem.mesh.n_cells, "unknowns": level.unknowns}
        if level.interval is None:
            entry["estimate"] = level.estimate.relative
        else:
            entry["interval"] = intervals.as_json(level.interval)
            self.bounds = self._latest_bounds
        self._levels.append(
            entry | {"highest_temperature": level.highest_temperature, "probes": level.probes, "heat_in": level.heat_in}
        )

    def summary(self) -> dict[str, Any]:
        accuracy = goal = None
        if self.last and not self.has_a_goal:
            wanted = self._options["accuracy"]
            accuracy = {"goal": wanted, "met": self.last.estimate.relative <= wanted, "levels": self._levels}
        if self.last and self.last.interval:
            within = self._options["within"]
            goal = {"result": self._result, "of": self._name, "within": within}
            goal |= {"met": self.last.interval.half_width <= within, "interval": self._levels[-1]["interval"]}
            goal |= {"levels": self._levels}
        return {"accuracy": accuracy, "goal": goal}

    def lines(self, summary: Mapping[str, Any]) -> list[str]:
        if not self.last:
            return []
        found = summary["goal"] or summary["accuracy"]
        outcome = (
            f"is {'met' if found['met'] else 'NOT met'}, after {self.last.number} refinement(s), on "
            f"{self._levels[-1]['cells']} cells."
        )
        if (interval := self.last.interval) is None:
            return [f"The accuracy of {100 * found['goal']:.3g} % {outcome}"]
        verb = "has" if interval.is_infinite else "is"
        return [
            f"Goal: {_RESULTS[self._result]} {self._name} {verb} {interval}.",
            f"The wanted half-width of {found['within']:.3g} {interval.unit_of_differences} {outcome}",
        ]
