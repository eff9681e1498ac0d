"""The level of a steady temperature, which conduction leaves open and the loads must set."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.operators import Jacobian
from mixedfem.heat.model.conditions import Convection, Radiation
from mixedfem.heat.terms.state import HeatState
from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.runtime.errors import InputError

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


def first_guess(system: System, time: float) -> HeatState:
    """A uniform temperature among those that the boundaries hold or face."""
    problem = system.problem
    mesh = system.mesh
    one = system.space.one
    nodal = system.fixed.is_fixed & (one != 0)
    held = mesh.collected(system.fixed.values(time).real[nodal] / one[nodal])
    if len(held):
        return system.uniform(float(np.median(held)), time)

    ambients = [np.empty(0)]
    for name, condition in problem.conditions:
        if isinstance(condition, Convection | Radiation):
            ambient = condition.ambient
            faces = mesh.boundary(name) if ambient.depends else mesh.boundary(name)[:1]
            ambients += [ambient(own.x, time).real for own in mesh.face_samples(2, faces)]
    low, high = mesh.extremes(np.concatenate(ambients, axis=None))

    if any(isinstance(condition, Radiation) for _, condition in problem.conditions):
        temperature = _in_balance(system, time, low)
        if temperature is not None:
            return system.uniform(temperature, time)
    return system.uniform((low + high) / 2 if low <= high else 0.0, time)


def _in_balance(system: System, time: float, coldest_ambient: float) -> float | None:
    """The uniform temperature at which the body loses about what it gains, if there is one.

    A ladder of absolute temperatures brackets it, and two steps of false position come within a few per cent.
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
    """The guess, or else one at which something sets the level of each piece of the body, if anything ever does.

    A film coefficient such as that of natural convection vanishes at the first guess, and Newton's method could not
    start there. So such a piece is warmed, or cooled, until it is about in balance.
    """
    system = guess.system
    scale = abs(system.space.extremes(guess.T)[0]) or 1
    for piece in _adrift(system, system.supply_jacobian(guess)):
        constant = system.space.one * (_piece_of_each_unknown(system) == piece)
        direction = -np.copysign(1, _heat_lost(guess, constant))
        for rise in direction * scale * 2.0 ** np.arange(-6, 30):
            trial = guess.with_temperatures(guess.T + rise * constant)
            with suppress(InputError):
                if direction * _heat_lost(trial, constant) > 0:
                    guess = trial
                    break
    return guess


def require_anchor(system: System, supply: Jacobian) -> None:
    """Every connected piece needs something that sets the level of its temperature."""
    adrift = _adrift(system, supply)
    if len(adrift):
        mesh = system.problem.mesh
        cells = np.flatnonzero(system.problem.assembly.bodies == adrift[0])[:1]
        _, first = mesh.greatest((-mesh.cell_identities(cell), mesh.describe(int(cell))) for cell in cells)
        body = f"the disconnected piece that holds {first}" if n_pieces(system) > 1 else "the body"
        raise InputError(
            f"nothing fixes the temperature of {body}: a steady problem needs a fixed temperature, or convection or "
            "radiation that can balance its loads, on some boundary"
        )


def _heat_lost(state: HeatState, constant: Array) -> float:
    """Through the loads, by the piece in which `constant` is 1."""
    system = state.system
    return system.mesh.total([constant * system.residual(state, system.loads)[system.slices["T"]]]).real


def _piece_of_each_unknown(system: System) -> Array:
    return system.space.dofmap.for_each_dof(system.problem.assembly.bodies[system.mesh.cell_numbers])


def _adrift(system: System, supply: Jacobian) -> Array:
    """The connected pieces that could be warmed evenly with no change to any equation."""
    holds = system.fixed.is_fixed
    if ("T", "T") in supply:
        exchange = supply["T", "T"].summed
        one = system.space.one
        sizes = np.abs(exchange.diagonal()) if isinstance(exchange, CellMatrices) else abs(exchange) @ np.abs(one)
        holds = holds | (np.abs(exchange @ one) > 1e-12 * sizes)
    n = n_pieces(system)
    holding = scatter_add(_piece_of_each_unknown(system), holds, n) if n > 1 else holds.sum(keepdims=True)
    return np.flatnonzero(system.mesh.summed(holding) == 0)


def n_pieces(system: System) -> int:
    return int(system.problem.mesh.extremes(system.problem.assembly.bodies.astype(float))[1]) + 1
