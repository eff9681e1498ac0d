"""What the heat and the stress part of a case file have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mixedfem as mf
from mixedfem.io.result import SystemSolution
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.formatting import Row, format_table
from mixedfem.solvers.solver import TOLERANCE
from studies.app.case_table import CaseTable
from studies.app.outputs import Output
from studies.app.time_integration import rescue, watched
from transient.record import Record, checked_span


class Job(ABC):
    """One physics of a case. Its input is checked when it is made, before any solve. Its files are named after `stem`.

    `settings` is the table that has its solver, and `owner` the one that has its [time].
    """

    outputs: list[Output]
    history: Record[Any] | None

    def __init__(self, settings: CaseTable, owner: CaseTable, probes: Mapping[str, Array], stem: Path) -> None:
        self._probes = probes
        self._stem = stem
        self._scheme: str | None = None
        self._time = owner.section("time") if "time" in owner else None
        self._solver_options = settings.options(solver=str, tolerance=float)
        self._solver = self._solver_options.get("solver", "auto").lower()
        self._tolerance = self._solver_options.get("tolerance", TOLERANCE)

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    @abstractmethod
    def text(self, summary: Mapping[str, Any]) -> str: ...

    @contextmanager
    def keeping_its_steps(self) -> Iterator[None]:
        """Write the steps of a transient run if anything stops it, or stops the writing of its results."""
        try:
            yield
        except (mf.InputError, mf.SolveError, KeyboardInterrupt, MemoryError) as error:
            rescue(getattr(error, "history", self.history), self._stem)
            raise

    def _refuse_tolerance_in_time(self, message: str) -> None:
        if self._time is not None and "tolerance" in self._solver_options:
            raise mf.InputError(message)

    def _integrated(self, march: Callable[..., Any], span: tuple[float, float] | None = None) -> Any:
        assert self._time is not None
        if span is None:
            with self._time.at():
                span = checked_span(self._time.get("start", float, None), self._time.get("end", float), 0.0)
        return watched(march, self._time, span, self._probes, self.outputs, self._stem)

    def _how_it_was_reached(self, solution: SystemSolution, history: Record[Any] | None) -> dict[str, Any]:
        steps = 0 if history is None else len(history.times) - 1
        return asdict(solution.statistics) | {"time": solution.time, "steps": steps, "scheme": self._scheme}

    @staticmethod
    def _when(summary: Mapping[str, Any], without_steps: str) -> str:
        if not summary["steps"]:
            return without_steps
        return f"At t = {summary['time']:g} s, after {summary['steps']} steps of the scheme {summary['scheme']}"

    @staticmethod
    def _report(title: str, summary: Mapping[str, Any], state: str, tables: Sequence[Sequence[Row]]) -> str:
        heading = f"{title}: {summary['element']}, {summary['unknowns']} unknowns, {summary['solver']} solver\n{state}"
        return "\n\n".join([heading, *(format_table(rows) for rows in tables if rows)])


def by_axis(heading: str, vector: Sequence[float]) -> dict[str, float]:
    """Return three columns of a table, from a heading that has {} in place of the axis."""
    return {heading.format(axis): value for axis, value in zip("xyz", vector, strict=True)}
