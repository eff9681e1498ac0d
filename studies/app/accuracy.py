"""The error of a case: its estimate, and the refinement that [solve] may ask for."""

from collections.abc import Callable, Mapping
from typing import Any

import mixedfem as mf
from mixedfem.heat import adaptivity
from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import position, warn
from studies.app.case_table import CaseTable
from studies.support.status import doing


class Accuracy:
    """The keys of [solve] that concern the error, and what they produce."""

    KEYS = ("estimate", "accuracy", "max_unknowns")

    def __init__(self, section: CaseTable, progress: Callable[[object], None], *, in_time: bool) -> None:
        self.is_estimated = section.get("estimate", bool, True)
        self._goal = section.options(accuracy=float, max_unknowns=float)
        self._progress = progress
        self._in_time = in_time
        self._levels: list[dict[str, Any]] = []
        self._estimate: ErrorEstimate | None = None
        if self._goal:
            with section.at():
                self._check_goal()

    def _check_goal(self) -> None:
        if "accuracy" not in self._goal:
            raise mf.InputError("max_unknowns is the budget for an accuracy; give one, such as accuracy = 0.01")
        if self._in_time:
            raise mf.InputError("accuracy is for steady problems, and this has [time]. Use refine, under [mesh]")
        if not self.is_estimated:
            raise mf.InputError("accuracy needs the estimate; leave out estimate = false")
        adaptivity.check_goal(**self._goal)

    def reached(
        self, problem: mf.Problem, solve: Callable[[mf.Problem], mf.Solution], probes: Mapping[str, Array]
    ) -> mf.Solution:
        return (
            mf.adapt(problem, solve, probes=probes, on_step=self._add, **self._goal) if self._goal else solve(problem)
        )

    def _add(self, level: adaptivity.Level) -> None:
        self._progress(level)
        self._estimate = level.estimate
        self._levels.append(
            {
                "cells": level.solution.problem.mesh.n_cells,
                "unknowns": level.unknowns,
                "estimate": level.estimate.relative,
                "highest_temperature": level.highest_temperature,
                "probes": level.probes,
                "heat_in": level.heat_in,
            }
        )

    def estimated(self, solution: mf.Solution) -> ErrorEstimate | None:
        """Return the error estimate, or None with a warning if it fails, so that the solution is kept."""
        if self.is_estimated and self._estimate is None:
            try:
                with doing("estimating the error"):
                    self._estimate = solution.error_estimate(rough=True)
            except (mf.InputError, mf.SolveError, MemoryError) as error:
                warn(f"there is no estimate of the error: {str(error) or 'the memory ran out'}")
        return self._estimate

    def summary(self, solution: mf.Solution) -> dict[str, Any]:
        if self._estimate is None:
            return {"error_estimate": None, "accuracy": None}
        problem = solution.problem
        mesh = problem.mesh
        cell = self._estimate.cells.argmax()
        worst = self._estimate.cells[cell], mesh.cell_centres()[cell].tolist(), problem.material_ids[cell]
        _, place, material_id = mesh.comm.max([worst])
        estimate = {
            "relative": self._estimate.relative,
            "worst_at": place,
            "worst_in": list(problem.materials)[material_id],
            "leaves_out": ["faceting"] * mesh.has_curved_walls + ["time steps"] * self._in_time,
        }
        if not self._goal:
            return {"error_estimate": estimate, "accuracy": None}
        goal = self._goal["accuracy"]
        accuracy = {"goal": goal, "met": self._estimate.relative <= goal, "levels": self._levels}
        return {"error_estimate": estimate, "accuracy": accuracy}

    @staticmethod
    def lines(summary: Mapping[str, Any]) -> list[str]:
        estimate = summary["error_estimate"]
        if estimate is None:
            return []
        size = f"{100 * estimate['relative']:.2g} % of the flux".replace("1e+02", "100")
        material = "" if estimate["worst_in"] == "all" else f" in {estimate['worst_in']}"
        worst = f", worst near {position(float(f'{x:.3g}') for x in estimate['worst_at'])}{material}"
        found = size + worst if estimate["relative"] > 1e-8 else "below 1e-8 of the flux"
        left_out = f" It leaves out {' and '.join(estimate['leaves_out'])}." if estimate["leaves_out"] else ""
        lines = [f"Estimated error: {found}.{left_out}"]
        if accuracy := summary["accuracy"]:
            levels = accuracy["levels"]
            lines.append(
                f"The accuracy of {100 * accuracy['goal']:.3g} % is {'met' if accuracy['met'] else 'NOT met'}, after "
                f"{len(levels) - 1} refinement(s), on {levels[-1]['cells']} cells."
            )
        return lines
