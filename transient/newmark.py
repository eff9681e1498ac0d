"""Elastic motion, M ü + K u = F, by Newmark's method."""

import numbers
from collections.abc import Callable, Mapping
from os import PathLike
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import InputError
from mixedfem.errors import count, positive
from mixedfem.machine import serial_blas
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array
from mixedfem.values import Vector
from primal import elasticity, recovery
from primal.elasticity.vibration import equations_of
from transient.loads import loads_of
from transient.record import Record, checked_span
from transient.stepping import equal_times


class Motion(Record[elasticity.Solution]):
    """`times`, the Solution at the last of them (`final`), and arrays with a row for each time."""

    _drawn = MappingProxyType({"displacement": "m", "energy": "J"})

    def displacement(self, probe: str) -> Array:
        return self._column("displacement", probe)

    def stress(self, probe: str) -> Array:
        return self._column("stress", probe)

    def von_mises(self, probe: str) -> Array:
        return self._column("von_mises", probe)

    @property
    def kinetic_energy(self) -> Array:
        return self._column("energy", "kinetic")

    @property
    def strain_energy(self) -> Array:
        return self._column("energy", "strain")


def vibrate(
    system: elasticity.System,
    end: float,
    steps: int,
    *,
    start: float | None = None,
    displacement: Any = (0, 0, 0),
    velocity: Any = (0, 0, 0),
    beta: float | None = None,
    gamma: float = 0.5,
    probes: Mapping[str, ArrayLike] | None = None,
    series: str | PathLike[str] | None = None,
    every: int = 1,
    stress: str = "averaged",
    solver: str = "auto",
    on_step: Callable[[elasticity.Solution], object] | None = None,
) -> Motion:
    """The motion from t = `start`, which is 0 unless it is given, to t = `end`, in equal steps.

    The first `displacement` and `velocity` are each three values in x, y and z. The displacement may also be an
    elastic Solution, or "static" for the body at rest under the first loads.

    The default, β = 1/4 and γ = 1/2, conserves energy. A larger γ damps the highest modes, and β then defaults to
    (γ + 1/2)²/4. The other options are those of `march` and of `elasticity.solve`.
    """
    if not isinstance(system, elasticity.System):
        raise InputError(f"expected a system from primal.elasticity.assemble, not {type(system).__name__}")
    start, end = checked_span(start, end, displacement.time if isinstance(displacement, elasticity.Solution) else 0.0)
    dt = (end - start) / count(steps, "steps")
    times = equal_times(start, end, steps)
    beta = (positive(gamma, "gamma") + 0.5) ** 2 / 4 if beta is None else positive(beta, "beta")
    if not isinstance(gamma, numbers.Real) or not 0.5 <= gamma <= 2 * beta:
        raise InputError(f"any step is stable only if 1/2 ≤ gamma ≤ 2 beta; they are {gamma} and {beta}")
    recovery.checked(stress)
    for load in loads_of(system.problem, start, end):
        load.warn_if_missed(times, [(0, 1 - gamma), (1, gamma)], "Take more steps")
    K, M, supports, free = system.stiffness, system.mass, system.supports, system.supports.free
    method, motion = Solver(solver, reused=True), Motion(system.body.space.mesh, probes, series, every)

    def held(time: float) -> Array:
        """The supports' own displacement, velocity and acceleration, by differences that look only ahead."""
        h = dt / 100
        g = np.array([supports.displacement(time + i * h) for i in range(4)] if supports.moves else [at_start] * 4)
        return np.array([g[0], [-1.5, 2, -0.5, 0] @ (g - g[0]) / h, [2, -5, 4, -1] @ (g - g[0]) / h**2])

    at_start = supports.displacement(start)
    (u, v, a), loads = held(start), system.loads(start)
    u += free @ _initial(system, displacement, "displacement", start, solver)
    v += free @ _initial(system, velocity, "velocity", start, solver)
    a += free @ Solver.for_masses().inverse(equations_of(M, supports))(free @ (loads[0] - K @ u - M @ a))
    inverse = method.inverse(equations_of(M + beta * dt**2 * K, supports))
    with motion._recording(), serial_blas():
        for step, time in enumerate(times.tolist()):
            if step:
                ahead, loads = (
                    np.array([u + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a]),
                    system.loads(time),
                )
                u, v, a = held(time)
                u, v = u + free @ ahead[0], v + free @ ahead[1]
                change = free @ inverse(free @ (loads[0] - K @ u - M @ a))
                u, v, a = u + beta * dt**2 * change, v + gamma * dt * change, a + change
            now = system.solution(u, time, method, M @ a, loads).recovered(stress)
            motion._add(time, now, {("energy", "kinetic"): v @ (M @ v) / 2, ("energy", "strain"): now.strain_energy()})
            if step and on_step is not None:
                on_step(now)
    return motion


def _initial(system: elasticity.System, given: Any, name: str, start: float, solver: str) -> Array:
    points = system.supports.points
    if isinstance(given, elasticity.Solution):
        return given.displacement(points).ravel()
    if isinstance(given, str) and (given.lower(), name) == ("static", "displacement"):
        return system.at_rest(Solver(solver), start)
    return Vector(given, f"the first {name}", variables="xyz")(points.T).T.ravel()
