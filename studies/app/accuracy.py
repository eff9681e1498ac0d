"""The errors that a case reports: the estimate for the mesh, that for the time steps, and the bounds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

import mixedfem as mf
import transient
from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.heat.results.bounds import Bounds
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import position, warn
from studies.app import intervals
from studies.app.case_table import CaseTable
from studies.support.status import doing


class Accuracy:
    """The keys of [solve] that ask for errors, and what they produce."""

    KEYS = ("estimate", "bounds")

    def __init__(self, section: CaseTable, *, in_time: bool) -> None:
        self.is_estimated = section.get("estimate", bool, True)
        self._is_bounded = section.get("bounds", bool, False)
        self._in_time = in_time
        self._estimate: ErrorEstimate | None = None
        if self._is_bounded and in_time:
            with section.at():
                raise mf.InputError("bounds are for steady problems, and this has [time]")

    def estimated(self, solution: mf.Solution, known: ErrorEstimate | None) -> ErrorEstimate | None:
        """Return the error estimate, unless it is `known` already. It is None if it is not wanted, or fails."""
        self._estimate = known
        if self.is_estimated and known is None:
            with _warning_on_failure("there is no estimate of the error"), doing("estimating the error"):
                self._estimate = solution.error_estimate(rough=True)
        return self._estimate

    def bounds(
        self, solution: mf.Solution, known: Bounds | None, probes: Mapping[str, Array], results: Mapping[str, Any]
    ) -> dict[str, Any] | None:
        """Return the intervals of the `results` of a summary, or None if they are not wanted, or fail."""
        if self._is_bounded:
            with _warning_on_failure("there are no bounds"), doing("bounding the results"):
                return intervals.summary(known or solution.bounds(), probes, results)
        return None

    def summary(self, solution: mf.Solution, history: transient.History | None) -> dict[str, Any]:
        in_time = None
        if history is not None and self.is_estimated:
            errors = history.time_error
            worst = np.nanargmax(errors)
            in_time = {"final": errors[-1], "largest": errors[worst], "largest_at": history.times[worst]}
        return {"error_estimate": self._of_the_mesh(solution), "time_error": in_time}

    def _of_the_mesh(self, solution: mf.Solution) -> dict[str, Any] | None:
        if self._estimate is None:
            return None
        problem = solution.problem
        mesh = problem.mesh
        cell = self._estimate.cells.argmax()
        worst = self._estimate.cells[cell], mesh.cell_centres()[cell].tolist(), problem.material_ids[cell]
        _, place, material_id = mesh.comm.max([worst])
        return {
            "relative": self._estimate.relative,
            "worst_at": place,
            "worst_in": list(problem.materials)[material_id],
            "leaves_out": ["faceting"] * mesh.has_curved_walls + ["time steps"] * self._in_time,
        }

    @staticmethod
    def lines(summary: Mapping[str, Any]) -> list[str]:
        lines = []
        if estimate := summary["error_estimate"]:
            size = f"{100 * estimate['relative']:.2g} % of the flux".replace("1e+02", "100")
            material = "" if estimate["worst_in"] == "all" else f" in {estimate['worst_in']}"
            worst = f", worst near {position(float(f'{x:.3g}') for x in estimate['worst_at'])}{material}"
            found = size + worst if estimate["relative"] > 1e-8 else "below 1e-8 of the flux"
            left_out = f" It leaves out {' and '.join(estimate['leaves_out'])}." if estimate["leaves_out"] else ""
            lines.append(f"Estimated error: {found}.{left_out}")
        if in_time := summary["time_error"]:
            final, largest = (f"{float(f'{in_time[key]:.2g}'):g} K" for key in ("final", "largest"))
            lines.append(
                f"Estimated error of the time steps: {final.replace('nan K', 'unknown')} at the end. The largest is "
                f"{largest}, at t = {in_time['largest_at']:.4g} s."
            )
        return lines + intervals.lines(summary)


@contextmanager
def _warning_on_failure(consequence: str) -> Iterator[None]:
    """Turn a failure into a warning, so that the solution is kept."""
    try:
        yield
    except (mf.InputError, mf.SolveError, MemoryError) as error:
        warn(f"{consequence}: {str(error) or 'the memory ran out'}")
