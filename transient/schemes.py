"""One time step of dE/dt = r(T, t), where E is the heat that each node has stored and r the watts that it gains.

Every scheme has the form E(T) − E(T_old) = Δt Σ bᵢ rᵢ. It conserves energy if the heat flows are summed with the
same weights bᵢ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem import InputError, System
from mixedfem.errors import known_name
from mixedfem.solvers.solver import Solver
from mixedfem.system import Stage
from mixedfem.tensors import Array
from transient.loads import Quadrature

THETAS = {"backward-euler": 1.0, "crank-nicolson": 1 / 2, "galerkin": 2 / 3}
SCHEMES = (*THETAS, "theta", "sdirk2")
_GAMMA = 1 - 0.5**0.5


@dataclass(frozen=True)
class Instant:
    system: System
    state: Array
    time: float
    newton_steps: tuple[float, ...] = ()
    is_first: bool = False
    """Whether the march starts from it."""

    @property
    def T(self) -> Array:
        return self.state[self.system.temperatures]

    @cached_property
    def rate(self) -> Array:
        """r."""
        return self.system.residual(self.state, self.time)[self.system.temperatures]


@dataclass(frozen=True)
class Step:
    instants: tuple[tuple[float, Instant], ...]
    """Each with its weight bᵢ. The last is the end of the step."""
    stage: Stage
    length: float

    @property
    def end(self) -> Instant:
        return self.instants[-1][1]


def _reach(start: Instant, guess: Array, time: float, stage: Stage, solver: Solver) -> Instant:
    state, newton_steps = start.system.settle(guess, time, solver, stage)
    return Instant(start.system, state, time, tuple(newton_steps))


@dataclass(frozen=True)
class Theta:
    """r is weighted θ at the end of the step and 1 − θ at its start."""

    theta: float

    @property
    def quadrature(self) -> Quadrature:
        return (0, 1 - self.theta), (1, self.theta)

    def step(self, start: Instant, trend: Array | float, time: float, length: float, solver: Solver) -> Step:
        """To `time`, which is `length` after the start. `trend` is a guess at the state's rate of change."""
        theta = self.theta
        earlier = () if theta == 1 else ((1 - theta, _after_shock(start, solver) if start.is_first else start),)
        known = sum(weight / theta * instant.rate for weight, instant in earlier)
        stage = Stage(start.T, theta * length, known, time - length / 2)
        end = _reach(start, start.state + length * trend, time, stage, solver)
        return Step((*earlier, (theta, end)), stage, length)


class Sdirk2:
    """Alexander's two-stage scheme: second order and L-stable, and both stages have the same matrix."""

    quadrature: Quadrature = ((_GAMMA, 1 - _GAMMA), (1, _GAMMA))

    def step(self, start: Instant, trend: Array | float, time: float, length: float, solver: Solver) -> Step:
        span, middle = _GAMMA * length, time - length / 2
        first = _reach(start, start.state + span * trend, start.time + span, Stage(start.T, span, 0.0, middle), solver)
        stage = Stage(start.T, span, (1 - _GAMMA) / _GAMMA * first.rate, middle)
        end = _reach(start, first.state + (length - span) * trend, time, stage, solver)
        return Step(((1 - _GAMMA, first), (_GAMMA, end)), stage, length)

    @staticmethod
    def error(step: Step, solver: Solver) -> Array:
        """How far the end's temperatures are from those of a first-order step, which has the weights (1, 0).

        Passing the difference through the stages' own matrix keeps stiff modes, long since damped, out of it.
        """
        (_, first), (_, end) = step.instants
        system, difference = end.system, np.zeros(len(end.state))
        difference[system.temperatures] = end.rate - first.rate
        return system.corrector(lambda rhs: solver.last_kept(rhs, 1e-4))(difference)[system.temperatures]


def _after_shock(start: Instant, solver: Solver) -> Instant:
    """The state an instant after the start: the fixed temperatures have jumped, and no other node has gained heat.

    Without it the first rate would not feel the boundary, and the θ-method would lose its order.
    """
    system, T = start.system, start.T
    jump = system.with_fixed(start.state, start.time)[system.temperatures] - T
    if not system.team.any(jump.any()):
        return start
    capacity, free, easy = system.supply.capacity(T, start.time), np.flatnonzero(~system.is_fixed), solver.for_masses()
    jump[free] = easy.inverse(system.definite(capacity, free))(-(capacity @ jump)[free])
    return Instant(system, system.state_at(T + jump, start.time, easy), start.time)


def named(scheme: str, theta: Any) -> Theta | Sdirk2:
    scheme = known_name("time scheme", scheme, SCHEMES)
    if (scheme == "theta") != (theta is not None):
        raise InputError('theta and the scheme "theta" go together: give both or neither')
    if scheme == "theta" and (isinstance(theta, bool) or not isinstance(theta, int | float) or not 0.5 <= theta <= 1):
        raise InputError(f"theta must be from 0.5 to 1, where any step is stable; not {theta!r}")
    return Sdirk2() if scheme == "sdirk2" else Theta(THETAS.get(scheme, theta))
