"""Heat conduction in time."""

from collections.abc import Callable, Mapping
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import InputError, Solution, System
from mixedfem.errors import count, located, positive
from mixedfem.physics.conditions import require_physical
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array
from mixedfem.values import Value, ValueLike
from primal import PrimalSolution
from transient import schemes, stepping
from transient.history import History
from transient.schemes import Instant
from transient.undershoot import Watch

_TOLERANCE, _LEAST_STEPS = 1e-3, 20


def march(
    system: System,
    initial: ValueLike | Solution,
    end: float,
    steps: int | None = None,
    *,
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
    """Solve ρc ∂T/∂t + div q = f from t = 0 to `end`.

    `initial` is a value in x, y and z, a Solution, or "steady" for the steady state under the loads at t = 0.

    `scheme` is "backward-euler" (the default), "crank-nicolson", "galerkin", "theta" with a `theta`, or "sdirk2".
    They take `steps` equal steps. With a `tolerance`, or with no `steps`, "sdirk2" chooses its own, none longer than
    end / steps, so that the error of each is below that fraction of the range of the temperature.

    `probes` maps names to points. `series` is a .pvd file for ParaView, which gets every `every`-th step as it is
    made. `on_step` is called with each new Solution, to show progress or to keep more than the History does.
    `flux` is how a primal element's flux is recovered, as in `primal.solve`.
    An error that stops the march has the steps before it as its `history`.

    >>> history = march(system, initial=20, end=3.0, steps=40, probes={"tip": (0.08, 0, 0)})
    >>> history.temperature("tip")
    """
    if not isinstance(system, System):
        raise InputError(f"expected a system from mixedfem.assemble or primal.assemble, not {type(system).__name__}")
    end, steps = positive(end, "end"), None if steps is None else count(steps, "steps")
    rule = schemes.named(scheme or _default_scheme(theta, tolerance), theta)
    if not isinstance(rule, schemes.Sdirk2) and (steps is None or tolerance is not None):
        raise InputError('give the number of steps, or choose the scheme "sdirk2", which alone takes a tolerance')
    if tolerance is not None and not 1e-10 <= positive(tolerance, "the tolerance") < 1:
        raise InputError(f"the tolerance must be from 1e-10 to below 1, not {tolerance}")
    for part, properties in enumerate(system.problem.properties):
        with located(system.problem.material_name(part)):
            properties.require_capacity()
    system, solver = system.for_solver(solver)
    with system.team.together("starting a march", system.element, end, steps):
        method, history = Solver(solver, reused=True), History(system.problem.mesh, probes, series, every)
        T = _initial_temperature(system, initial, solver)
        now = Instant(system, system.state_at(T, 0.0, method.for_masses()), 0.0)
        history._add_step(_recovered(system.solution(now.state, 0.0, method), flux), 0.0, [])
    if steps is None or tolerance is not None:
        course = stepping.adaptive(now, end, steps or _LEAST_STEPS, tolerance or _TOLERANCE, method)
    else:
        course = stepping.equal(rule, now, end, steps, method)
    watch = Watch(now)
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
            watch.check(step)
            if on_step is not None:
                on_step(history.final)
    return history


def _recovered(solution: Solution, flux: str | None) -> Solution:
    if flux is None:
        return solution
    if not isinstance(solution, PrimalSolution):
        raise InputError("flux is for primal elements: a mixed element's flux needs no recovery")
    return solution.recovered(flux)


def _default_scheme(theta: float | None, tolerance: float | None) -> str:
    return "theta" if theta is not None else "sdirk2" if tolerance is not None else "backward-euler"


def _initial_temperature(system: System, initial: ValueLike | Solution, solver: str) -> Array:
    if isinstance(initial, str) and initial == "steady":
        return system.steady_state(Solver(solver))[0][system.temperatures]
    with located("initial"):
        if isinstance(initial, Solution):
            T = system.space.field_of(initial._temperature_on(system.problem.mesh)).coefficients
        else:
            value = Value(initial, "the temperature", variables="xyz")
            T = system.space.field_of(lambda sample: value(sample.x)).coefficients
        require_physical(np.array(system.space.extremes(T)), system.problem.absolute_zero, "the temperature")
    return T
