"""Time integration schemes for dE/dt = r(T, t), where E is the heat that each node has stored and r is what it gains.

Every scheme has the form E(T) − E(T_old) = Δt Σ bᵢ rᵢ. It conserves energy if the heat flows are summed with the
same weights bᵢ.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mixedfem import InputError
from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.terms.state import Stage
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name
from mixedfem.solvers.equations import corrector
from mixedfem.solvers.solver import Solver
from transient.load_histories import TimeQuadrature

THETAS = {"backward-euler": 1.0, "crank-nicolson": 1 / 2, "galerkin": 2 / 3}
SCHEMES = (*THETAS, "theta", "sdirk2")
_GAMMA = 1 - 0.5**0.5
"""The diagonal coefficient that makes the two-stage scheme L-stable and of second order."""


@dataclass(frozen=True)
class Instant:
    state: HeatState
    newton_steps: tuple[float, ...] = ()
    is_first: bool = False
    """Whether the run starts from it."""

    @property
    def time(self) -> float:
        return self.state.time

    @property
    def T(self) -> Array:
        return self.state.T

    @property
    def extremes(self) -> tuple[float, float]:
        return self.state.system.space.extremes(self.T)

    @property
    def rate(self) -> Array:
        """The watts r that each node gains."""
        return self.state.gains


@dataclass(frozen=True)
class Step:
    instants: tuple[tuple[float, Instant], ...]
    """The instants with their weights bᵢ. The last is the end of the step."""
    length: float
    earlier: tuple["Step", ...] = ()
    """The parts before this one, if a step had to be subdivided. Their heat counts, and their times are not kept."""

    @property
    def end(self) -> Instant:
        return self.instants[-1][1]


def _reach(start: Instant, guess: Array, time: float, stage: Stage, solver: Solver) -> Instant:
    return Instant(*solving.solve(HeatState(start.state.system, guess, time, stage), solver))


@dataclass(frozen=True)
class Theta:
    """The θ-method, which weights r by θ at the end of the step and by 1 − θ at its start."""

    theta: float

    @property
    def order(self) -> int:
        return 2 if self.theta == 1 / 2 else 1

    @property
    def is_l_stable(self) -> bool:
        return self.theta == 1

    @property
    def quadrature(self) -> TimeQuadrature:
        return (0, 1 - self.theta), (1, self.theta)

    def step(self, start: Instant, trend: Array | float, time: float, length: float, solver: Solver) -> Step:
        """Take a step of `length` that ends at `time`. `trend` is a guess at the state's rate of change."""
        theta = self.theta
        earlier = []
        if theta < 1:
            earlier.append((1 - theta, _after_shock(start) if start.is_first else start))
        known = sum(weight / theta * instant.rate for weight, instant in earlier)
        stage = Stage(start.T, theta * length, known, time - length / 2)
        end = _reach(start, start.state.vector + length * trend, time, stage, solver)
        return Step((*earlier, (theta, end)), length)


class Sdirk2:
    """The two-stage scheme of Alexander (1977). It is of second order and L-stable, and both stages share a matrix."""

    order = 2
    is_l_stable = True
    quadrature: TimeQuadrature = ((_GAMMA, 1 - _GAMMA), (1, _GAMMA))

    def step(self, start: Instant, trend: Array | float, time: float, length: float, solver: Solver) -> Step:
        span = _GAMMA * length
        stage = Stage(start.T, span, 0.0, time - length / 2)
        first = _reach(start, start.state.vector + span * trend, start.time + span, stage, solver)
        stage = replace(stage, known=(1 - _GAMMA) / _GAMMA * first.rate)
        end = _reach(start, first.state.vector + (length - span) * trend, time, stage, solver)
        return Step(((1 - _GAMMA, first), (_GAMMA, end)), length)

    @staticmethod
    def error(step: Step, solver: Solver) -> Array:
        """Return the difference of the final temperatures from those of a first-order step with the weights (1, 0).

        It is filtered through the matrix of the stages, which removes the stiff modes that have long been damped.
        """
        (_, first), (_, end) = step.instants
        system = end.state.system
        temperatures = system.layout["T"]
        difference = np.zeros(system.n_unknowns)
        difference[temperatures] = first.rate - end.rate
        return corrector(system, partial(solver.latest_solver, tolerance=1e-4))(difference)[temperatures]


def _after_shock(start: Instant) -> Instant:
    """Return the state just after the start, when the Dirichlet values have jumped and no other node has gained heat.

    Without it the first rate would not feel the boundary, and the θ-method would lose its order.
    """
    system = start.state.system
    jump = system.constraints.imposed(start.state).T - start.T
    has_other_unknowns = len(system.with_capacity) < len(system.constraints.free)  # they follow any load at once
    if not system.mesh.comm.any(jump.any() or has_other_unknowns):
        return start
    change = system.storage.change_for(0.0, jump, start.state)
    return Instant(system.starting_from(start.state.with_temperatures(start.T + change)))


def named(scheme: str, theta: Any) -> Theta | Sdirk2:
    scheme = known_name("time scheme", scheme, SCHEMES)
    if (scheme == "theta") != (theta is not None):
        raise InputError('theta and the scheme "theta" go together: give both or neither')
    if scheme == "theta" and (isinstance(theta, bool) or not isinstance(theta, int | float) or not 0.5 <= theta <= 1):
        raise InputError(f"theta must be from 0.5 to 1, where any step is stable; not {theta!r}")
    return Sdirk2() if scheme == "sdirk2" else Theta(THETAS.get(scheme, theta))
