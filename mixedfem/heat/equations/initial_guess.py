"""The initial guess of a steady solve. Conduction leaves the level of the temperature open, and the loads set it."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

import numpy as np

from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.equations.null_space import floating_pieces, piece_of_each_unknown
from mixedfem.heat.model.conditions import Convection, Radiation
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError


def uniform_guess(system: HeatEquations, time: float) -> HeatState:
    """Return a state with a uniform temperature, chosen among the Dirichlet values or the ambient temperatures."""
    problem = system.problem
    mesh = system.mesh
    one = system.space.one
    nodal = system.constraints.is_fixed & (one != 0)
    dirichlet = mesh.comm.concatenate(system.constraints.values(time).real[nodal] / one[nodal])
    if len(dirichlet):
        return system.uniform(float(np.median(dirichlet)), time)

    ambients = [np.empty(0)]
    for name, condition in problem.conditions:
        if isinstance(condition, Convection | Radiation):
            ambient = condition.ambient
            faces = mesh.boundary(name) if ambient.depends else mesh.boundary(name)[:1]
            ambients += [ambient(chunk.x, time).real for chunk in mesh.face_values(2, faces)]
    low, high = mesh.comm.min_max(np.concatenate(ambients, axis=None))

    if any(isinstance(condition, Radiation) for _, condition in problem.conditions):
        temperature = _in_balance(system, time, low)
        if temperature is not None:
            return system.uniform(temperature, time)
    return system.uniform((low + high) / 2 if low <= high else 0.0, time)


def _in_balance(system: HeatEquations, time: float, coldest_ambient: float) -> float | None:
    """Return the uniform temperature at which the body loses about what it gains, if there is one.

    A geometric sequence of absolute temperatures brackets it, and two steps of false position come within a few per
    cent.
    """

    @cache
    def lost(temperature: float) -> float:
        with suppress(InputError):  # a property may not be valid there
            return _heat_lost(system.uniform(temperature, time), system.space.one)
        return np.nan

    ladder = system.problem.absolute_zero + 1.5 ** np.arange(30)
    n_colder = np.count_nonzero(ladder <= coldest_ambient)
    first = n_colder if n_colder and not lost(ladder[n_colder - 1]) >= 0 else 0  # for nothing colder loses any either
    rung = next((i for i in range(first, len(ladder)) if lost(ladder[i]) >= 0), None)
    if rung is None:
        return None
    cold, hot = ladder[max(rung - 1, 0)], ladder[rung]
    best = hot
    for _ in range(2 if lost(cold) < 0 else 0):
        between = cold + (hot - cold) * lost(cold) / (lost(cold) - lost(hot))
        if np.isnan(lost(between)):
            break
        best = between
        cold, hot = (between, hot) if lost(between) < 0 else (cold, between)
    return float(best)


def anchored(guess: HeatState) -> HeatState:
    """Return a guess at which the Jacobian has no null space, if there is one.

    A film coefficient such as that of natural convection vanishes at the first guess, and Newton's method could not
    start there. Such a piece of the body is warmed or cooled until it is about in balance.
    """
    system = guess.system
    scale = abs(system.space.extremes(guess.T)[0]) or 1
    for piece in floating_pieces(system, system.load_jacobian(guess)):
        constant = system.space.one * (piece_of_each_unknown(system) == piece)
        direction = -np.copysign(1, _heat_lost(guess, constant))
        for rise in direction * scale * 2.0 ** np.arange(-6, 30):
            trial = guess.with_temperatures(guess.T + rise * constant)
            with suppress(InputError):
                if direction * _heat_lost(trial, constant) > 0:
                    guess = trial
                    break
    return guess


def _heat_lost(state: HeatState, constant: Array) -> float:
    """Return the watts that the loads take from the piece of the body in which `constant` is 1."""
    system = state.system
    return system.mesh.comm.total([constant * system.residual(state, system.loads)[system.layout["T"]]]).real
