"""Elastic motion, M ü + K u = F, by Newmark's method."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import InputError
from mixedfem.elasticity.state import ElasticState
from mixedfem.elasticity.supports import Supports
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import positive
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.solver import Solver
from mixedfem.values.value import Vector
from primal import elasticity, recovery
from transient.load_histories import loads_of
from transient.record import Record, checked_span, checked_steps
from transient.stepping import equal_times


class Motion(Record[elasticity.Solution]):
    """The results of a vibration: `times`, arrays with a row for each time, and the last Solution, `final`."""

    _drawn = MappingProxyType({"displacement": "m", "energy": "J"})

    def displacement(self, probe: str) -> Array:
        """Return the displacement at a probe.

        Parameters
        ----------
        probe : str

        Returns
        -------
        numpy.ndarray, (times, 3)
            In m.
        """
        return self._column("displacement", probe)

    def stress(self, probe: str) -> Array:
        """Return the stress at a probe.

        Parameters
        ----------
        probe : str

        Returns
        -------
        numpy.ndarray, (times, 6)
            In Pa.
        """
        return self._column("stress", probe)

    def von_mises(self, probe: str) -> Array:
        """Return the von Mises stress at a probe.

        Parameters
        ----------
        probe : str

        Returns
        -------
        numpy.ndarray, (times,)
            In Pa.
        """
        return self._column("von_mises", probe)

    @property
    def kinetic_energy(self) -> Array:
        """The kinetic energy, in J."""
        return self._column("energy", "kinetic")

    @property
    def strain_energy(self) -> Array:
        """The strain energy, in J."""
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
    """Solve M ü + K u = F through time, in equal steps.

    Parameters
    ----------
    system : primal.elasticity.System
    end : float
        The last time on the clock, in s.
    steps : int
    start : float, optional
        The first time on the clock, in s; by default 0.
    displacement : three values, an elastic Solution, or "static"
        At the start, in m. "static" is the body at rest under the first loads.
    velocity : three values
        At the start, in m/s.
    beta, gamma : float, optional
        Newmark's. The default, 1/4 and 1/2, conserves energy. A larger γ damps the highest modes, and β then defaults
        to (γ + 1/2)²/4.
    probes, series, every, on_step
        As in `march`.
    stress, solver
        As in `primal.elasticity.solve`.

    Returns
    -------
    Motion
    """
    if not isinstance(system, elasticity.System):
        raise InputError(f"expected a system from primal.elasticity.assemble, not {type(system).__name__}")
    start, end = checked_span(start, end, displacement.time if isinstance(displacement, elasticity.Solution) else 0.0)
    times = equal_times(start, end, checked_steps(steps))
    beta = (positive(gamma, "gamma") + 0.5) ** 2 / 4 if beta is None else positive(beta, "beta")
    if not isinstance(gamma, numbers.Real) or not 0.5 <= gamma <= 2 * beta:
        raise InputError(f"any step is stable only if 1/2 ≤ gamma ≤ 2 beta; they are {gamma} and {beta}")
    recovery.checked(stress)
    for load in loads_of(system.problem, start, end):
        load.warn_if_missed(times, [(0, 1 - gamma), (1, gamma)], "Take more steps")
    method = Solver(solver, reused=True)
    motion = Motion(system.mesh, probes, series, every)
    u = _initial(system, displacement, "displacement", start, solver)
    v = _initial(system, velocity, "velocity", start, solver)
    M = system.mass
    continued_from = start if isinstance(displacement, elasticity.Solution) else None
    with motion.recording(continued_from=continued_from), serial_blas():
        for now in _newmark(system, times, u, v, beta, gamma, method):
            state = ElasticState(system, now.u, now.time)
            unbalanced = M @ now.a + system.stiffness @ now.u - now.forces
            solution = elasticity.Solution(state, method.statistics(system), unbalanced, stress)
            energies = {"kinetic": now.v @ (M @ now.v) / 2, "strain": solution.strain_energy()}
            motion.add(now.time, solution, {("energy", kind): joules for kind, joules in energies.items()})
            if now.time > start and on_step is not None:
                on_step(solution)
    return motion


class _Instant(NamedTuple):
    time: float
    u: Array
    v: Array
    a: Array
    forces: Array


def _newmark(
    system: elasticity.System, times: Array, u: Array, v: Array, beta: float, gamma: float, solver: Solver
) -> Iterator[_Instant]:
    """Yield each instant. A step predicts u and v as if the free acceleration ended at zero, and then solves for it."""
    K = system.stiffness
    M = system.mass
    supports = system.supports
    free = supports.projector
    dt = (times[-1] - times[0]) / (len(times) - 1)
    for_first = Solver.for_masses().linear_solver(supports.linear_system(M))
    for_the_rest = solver.linear_solver(supports.linear_system(M + beta * dt**2 * K))
    held = _held(supports, times[0], dt)
    for step, time in enumerate(times.tolist()):
        if step and supports.moves:
            held = _held(supports, time, dt)
        u = held[0] + free @ u
        v = held[1] + free @ v
        forces = system.forces(time)
        solve = for_the_rest if step else for_first
        free_a = free @ solve(free @ (forces - K @ u - M @ held[2]))
        a = held[2] + free_a
        if step:
            u = u + beta * dt**2 * free_a
            v = v + gamma * dt * free_a
        yield _Instant(time, u, v, a, forces)
        u = u + dt * v + (0.5 - beta) * dt**2 * a
        v = v + (1 - gamma) * dt * a


def _held(supports: Supports, time: float, dt: float) -> Array:
    """Return the prescribed displacement, velocity and acceleration, by forward differences."""
    h = dt / 100
    g = np.array([supports.values(time + i * h) for i in range(4)])
    return np.array([g[0], [-1.5, 2, -0.5, 0] @ (g - g[0]) / h, [2, -5, 4, -1] @ (g - g[0]) / h**2])


def _initial(system: elasticity.System, given: Any, name: str, start: float, solver: str) -> Array:
    points = system.supports.points
    if isinstance(given, elasticity.Solution):
        return given.displacement(points).ravel()
    if isinstance(given, str) and (given.lower(), name) == ("static", "displacement"):
        return system.at_rest(Solver(solver), start).vector
    return Vector(given, f"the first {name}", variables="xyz")(points.T).T.ravel()
