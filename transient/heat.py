"""Heat conduction in time."""

from collections.abc import Callable, Mapping
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import InputError, Solution, System
from mixedfem.discrete.fixed import warn_if_between_nodes
from mixedfem.discrete.space import Field
from mixedfem.errors import count, located, positive
from mixedfem.physics.conditions import require_physical
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array
from mixedfem.values import Value, ValueLike
from primal import PrimalSolution
from transient import schemes, stepping
from transient.history import History
from transient.loads import loads_of
from transient.record import checked_span
from transient.schemes import Instant
from transient.undershoot import Watch

_TOLERANCE, _LEAST_STEPS = 1e-3, 20


def march(
    system: System,
    initial: ValueLike | Solution,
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
) -> History:
    """Solve ρc ∂T/∂t + div q = f from t = `start`, which is 0 unless it is given, to t = `end`.

    `initial` is a value in x, y and z, a Solution, or "steady" for the steady state under the first loads.

    `scheme` is "backward-euler", "crank-nicolson", "galerkin", "theta" with a `theta`, or "sdirk2". They take `steps`
    equal steps, by default the first. With a `tolerance`, or with no `steps`, "sdirk2" chooses its own. None is longer
    than one of those equal steps, and the error of each is below that fraction of the range of the temperature.

    `probes` maps names to points. `series` is a .pvd file for ParaView, which gets every `every`-th step as it is
    made. `on_step` is called with each new Solution, to show progress or to keep more than the History does.
    `flux` is how a primal element's flux is recovered, as in `primal.solve`.
    An error that stops the march has the steps before it as its `history`.

    >>> history = march(system, initial=20, end=3.0, steps=40, probes={"tip": (0.08, 0, 0)})
    >>> history.temperature("tip")
    """
    if not isinstance(system, System):
        raise InputError(f"expected a system from mixedfem.assemble or primal.assemble, not {type(system).__name__}")
    start, end = checked_span(start, end, initial.time if isinstance(initial, Solution) else 0.0)
    steps = None if steps is None else count(steps, "steps")
    rule = schemes.named(scheme or _default_scheme(steps, theta, tolerance), theta)
    if not isinstance(rule, schemes.Sdirk2) and (steps is None or tolerance is not None):
        raise InputError('give the number of steps, or choose the scheme "sdirk2", which alone takes a tolerance')
    if tolerance is not None and not 1e-10 <= positive(tolerance, "the tolerance") < 1:
        raise InputError(f"the tolerance must be from 1e-10 to below 1, not {tolerance}")
    for part, properties in enumerate(system.problem.properties):
        with located(system.problem.material_name(part)):
            properties.capacity.require_given()
    system, solver = system.for_solver(solver)
    with system.team.together("starting a march", system.element, end, steps):
        method, history = Solver(solver, reused=True), History(system.problem.mesh, probes, series, every)
        T = _initial_temperature(system, initial, start, solver)
        now = Instant(system, system.state_at(T, start, method.for_masses()), start, is_first=True)
        history._add_step(_recovered(system.solution(now.state, start, method), flux), 0.0, [])
        system.warn_of_what_the_mesh_misses(T, start, storing=True)
        loads = loads_of(system.problem.whole, start, end, sum(system.space.extremes(T)) / 2)
    if steps is None or tolerance is not None:
        longest = (end - start) / (steps or _LEAST_STEPS)
        course = stepping.Adaptive(now, end, tolerance or _TOLERANCE, loads, method).steps(longest)
    else:
        times = stepping.equal_times(start, end, steps)
        for load in loads:
            load.warn_if_missed(
                times, rule.quadrature, "Take more steps, or leave out steps and scheme to have them chosen"
            )
        course = stepping.equal(rule, now, times, method)
    watch = Watch(now, chosen_steps=steps is None or tolerance is not None, keeps_fields=series is not None)
    with history._recording():
        for step in course:
            stored = system.supply.stored(step.stage.before, step.end.T, step.stage.capacity_time)
            parts = [
                (
                    weight * step.length,
                    system.solution(at.state, at.time, method, stored / step.length, at.newton_steps),
                )
                for weight, at in step.instants
            ]
            parts[-1] = parts[-1][0], _recovered(parts[-1][1], flux)
            history._add_step(parts[-1][1], system.space.integral(stored), parts)
            watch.check(step, history._last("temperature"), is_last=step.end.time == end)
            if on_step is not None:
                on_step(history.final)
        if system.problem.depends("t"):
            system.warn_of_what_the_mesh_misses(step.end.T, end)
    return history


def _recovered(solution: Solution, flux: str | None) -> Solution:
    if flux is None:
        return solution
    if not isinstance(solution, PrimalSolution):
        raise InputError("flux is for primal elements: a mixed element's flux needs no recovery")
    return solution.recovered(flux)


def _default_scheme(steps: int | None, theta: float | None, tolerance: float | None) -> str:
    if theta is not None:
        return "theta"
    return "sdirk2" if steps is None or tolerance is not None else "backward-euler"


def _initial_temperature(system: System, initial: ValueLike | Solution, start: float, solver: str) -> Array:
    if isinstance(initial, str) and initial.lower() == "steady":
        T = system.steady_state(Solver(solver), start)[0][system.temperatures]
        system.warn_if_out_of_bounds(T, start)
        return T
    with located("initial"):
        if isinstance(initial, Solution):
            T = system.space.field_of(initial._temperature_on(system.problem.mesh)).coefficients
        else:
            value = Value(initial, "the temperature", variables="xyz")
            T = system.space.field_of(lambda sample: value(sample.x)).coefficients
            if value.depends:
                mesh = system.problem.mesh
                n = int(np.clip(np.cbrt(300_000 / mesh.whole.n_cells), 2, 12))
                between = (
                    [np.array(system.space.extremes(T))],
                    [value(s.x) for s in mesh.cell_samples(n, mesh.region("all"))],
                )
                warn_if_between_nodes(Field(system.space, T), *between, "the initial temperature")
        require_physical(np.array(system.space.extremes(T)), system.problem.absolute_zero, "the temperature")
    return T
