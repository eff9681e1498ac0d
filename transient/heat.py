"""Transient heat conduction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from os import PathLike

from numpy.typing import ArrayLike

from mixedfem import InputError, Solution, System
from mixedfem.heat.equations import checks
from mixedfem.heat.results.heat_flows import HeatFlows, InstantStorageRate, StorageRate
from mixedfem.heat.terms.state import Stage
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import located, positive
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.solver import Solver
from primal import PrimalSolution
from transient import schemes, stepping
from transient.history import History
from transient.initial import Given, Initial
from transient.load_histories import loads_of
from transient.record import checked_steps
from transient.ringing import RingingCheck
from transient.schemes import Instant, Step
from transient.time_error import TimeError
from transient.undershoot import UndershootCheck

_TOLERANCE = 1e-3
"""The default error of an adaptive step, as a fraction of the range of the temperature."""
_LEAST_STEPS = 20
"""By default no adaptive step is longer than the run divided by this, so that a history can be plotted."""


def march(
    system: System,
    initial: Given | Initial,
    end: float,
    steps: int | None = None,
    *,
    start: float | None = None,
    scheme: str | None = None,
    theta: float | None = None,
    tolerance: float | None = None,
    probes: Mapping[str, ArrayLike] | None = None,
    series: str | PathLike[str] | None = None,
    every: int = 1,
    flux: str | None = None,
    solver: str = "auto",
    on_step: Callable[[Solution], object] | None = None,
    estimate: bool = False,
) -> History:
    """Solve ρc ∂T/∂t + div q = f through time.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble` or `primal.assemble`.
    initial : value, Solution, path or "steady"
        The first temperature, in °C or K: a value in x, y and z; a Solution, or a .vtu that one was written to, on any
        mesh of the body; or the steady state under the first loads.
    end : float
        The last time on the clock, in s.
    steps : int, optional
        So many equal steps. With none, or with a `tolerance`, "sdirk2" chooses its own, none longer than these.
    start : float, optional
        The first time on the clock, in s; by default 0, or that of an `initial` file.
    scheme : {"backward-euler", "crank-nicolson", "galerkin", "theta", "sdirk2"}, optional
        By default the first for equal steps.
    theta : float, optional
        From 0.5 to 1, for the scheme "theta".
    tolerance : float, optional
        The error of each chosen step, as a fraction of the range of the temperature; by default 0.001.
    probes : dict of str to point, optional
        In m. The History keeps the fields at these.
    series : str or path, optional
        A .pvd file for ParaView, which gets each step as it is made.
    every : int
        The series gets one step in so many.
    flux : {"raw", "averaged", "projected", "balanced"}, optional
        How a primal element's flux is recovered.
    solver : {"auto", "direct", "iterative", "petsc"}
        As in `mixedfem.solve`.
    on_step : callable, optional
        It is given each new Solution, to show progress or to keep more than the History does.
    estimate : bool
        Whether to compute the History's `time_error` during the run. Otherwise the run is repeated when that is first
        asked for.

    Returns
    -------
    History
        An error that stops the run has the steps before it as its `history`.

    Examples
    --------
    >>> import mixedfem as mf, transient
    >>> heated = mf.Material(conductivity=1, density=2, specific_heat=5, source=30)
    >>> system = mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": heated}))
    >>> history = transient.march(system, initial=20, end=3.0, steps=3, probes={"middle": (0.5, 0.5, 0.5)})
    >>> history.temperature("middle").round(6).tolist()
    [20.0, 23.0, 26.0, 29.0]
    """
    if not isinstance(system, System):
        raise InputError(f"expected a system from mixedfem.assemble or primal.assemble, not {type(system).__name__}")
    beginning = initial if isinstance(initial, Initial) else Initial(initial)
    start, end = beginning.span(start, end)
    steps = None if steps is None else checked_steps(steps)
    rule = schemes.named(scheme or default_scheme(steps, theta, tolerance), theta)
    if not isinstance(rule, schemes.Sdirk2) and (steps is None or tolerance is not None):
        raise InputError('give the number of steps, or choose the scheme "sdirk2", which alone takes a tolerance')
    if tolerance is not None and not 1e-10 <= positive(tolerance, "the tolerance") < 1:
        raise InputError(f"the tolerance must be from 1e-10 to below 1, not {tolerance}")
    for part, material in enumerate(system.problem.materials.values()):
        with located(system.problem.material_name(part)):
            material.capacity.require_given()

    system, method = system.for_solver(solver)
    stepper = Solver(method, reused=True)
    history = History(system.mesh, probes, series, every)
    first = _first_instant(system, beginning, start, end, steps, method)
    run = partial(_steps, first, end, steps, rule, tolerance)
    history.error_estimator = time_error = TimeError(first, rule, method, run)
    with serial_blas():
        flows = HeatFlows(
            first.state, InstantStorageRate(first.state, end - start) if beginning.is_a_solution else None
        )
        history.add_step(
            _recovered(system.solution_type(first.state, stepper.statistics(system), flows), flux), 0.0, []
        )
    chosen_steps = steps is None or tolerance is not None
    watch = UndershootCheck(first, chosen_steps=chosen_steps, keeps_fields=series is not None)
    ringing = RingingCheck()
    with history.recording(continued_from=start if beginning.is_a_solution else None), closing(time_error):
        for step in run(stepper):
            with serial_blas():
                _record(system, step, history, stepper, flux)
            watch.check(step, history.latest("temperature"), is_last=step.end.time == end)
            if not rule.is_l_stable:
                ringing.check(step, is_last=step.end.time == end)
            if estimate:
                time_error.add(step)
            if on_step is not None:
                on_step(history.final)
        if any("t" in applied.value.depends for applied in system.problem.values()):
            checks.warn_of_what_the_mesh_misses(step.end.state)
        checks.check_own_terms(step.end.state)
    return history


@collective
def _first_instant(
    system: System, initial: Initial, start: float, end: float, steps: int | None, method: str
) -> Instant:
    """Return the initial state. Its stage is the whole run. Ranks that differ in `steps` are refused here."""
    T = initial.temperatures(system, start, method)
    state = system.uniform(0.0, start).with_temperatures(T)
    state = system.starting_from(replace(state, stage=Stage(T, end - start, 0.0, (start + end) / 2)))
    checks.warn_of_what_the_mesh_misses(replace(state, stage=None), storing=True)
    return Instant(state, is_first=True)


def _steps(
    first: Instant,
    end: float,
    steps: int | None,
    scheme: schemes.Theta | schemes.Sdirk2,
    tolerance: float | None,
    solver: Solver,
) -> Iterator[Step]:
    loads = loads_of(first.state.system.problem, first.time, end, sum(first.extremes) / 2)
    if steps is None or tolerance is not None:
        longest = (end - first.time) / (steps or _LEAST_STEPS)
        return stepping.Adaptive(first, end, tolerance or _TOLERANCE, loads, solver).steps(longest)
    times = stepping.equal_times(first.time, end, steps)
    remedy = "Take more steps, or leave out steps and scheme to have them chosen"
    for load in loads:
        load.warn_if_missed(times, scheme.quadrature, remedy)
    return stepping.equal(scheme, first, times, loads, solver)


def _record(system: System, step: Step, history: History, solver: Solver, flux: str | None) -> None:
    """Add a step to the history. Joules come from the mean rate of storage, and watts from the rate at its end."""
    stored = 0.0
    parts = []
    for piece in (*step.earlier, step):
        storing = StorageRate(piece.end.state, piece.length)
        stored += system.space.integral(storing.watts) * piece.length
        parts += [(weight * piece.length, HeatFlows(instant.state, storing)) for weight, instant in piece.instants]
    is_backward_euler = len(step.instants) == 1  # its mean rate is that at the end
    flows = (
        parts[-1][1]
        if is_backward_euler
        else HeatFlows(step.end.state, InstantStorageRate(step.end.state, step.length))
    )
    solution = system.solution_type(step.end.state, solver.statistics(system, step.end.newton_steps), flows)
    history.add_step(_recovered(solution, flux), stored, parts)


def _recovered(solution: Solution, flux: str | None) -> Solution:
    if flux is None:
        return solution
    if not isinstance(solution, PrimalSolution):
        raise InputError("flux is for primal elements: a mixed element's flux needs no recovery")
    return solution.recovered(flux)


def default_scheme(steps: int | None = None, theta: float | None = None, tolerance: float | None = None) -> str:
    if theta is not None:
        return "theta"
    return "sdirk2" if steps is None or tolerance is not None else "backward-euler"
