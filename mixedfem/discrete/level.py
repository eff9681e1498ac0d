"""The level of a steady temperature, which conduction leaves open and the boundaries must set."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array

from mixedfem import tensors
from mixedfem.discrete.supply import Supply
from mixedfem.errors import InputError
from mixedfem.meshes.mesh import total
from mixedfem.physics.conditions import Convection, Radiation
from mixedfem.tensors import Array


def first_guess(supply: Supply, is_fixed: Array, time: float) -> float:
    """A uniform temperature among those that the boundaries hold or face."""
    problem, one, team = supply.problem, supply.space.one, supply.problem.mesh.team
    nodal = is_fixed & (one != 0)
    if len(held := np.concatenate(team.gather(supply.fixed(time)[1].real[nodal] / one[nodal]))):
        return float(np.median(held))
    if any(isinstance(condition, Radiation) for _, condition in problem.exchanges):
        for guess in problem.absolute_zero + 1.5 ** np.arange(30):  # the first at which the body loses heat
            with suppress(InputError), team.together("a first guess"):
                if supply.space.integral(supply.sources(guess * one, time) + supply.inflow(guess * one, time)) <= 0:
                    return float(guess)
    ambients = [(name, c) for name, c in problem.exchanges if isinstance(c, Convection | Radiation)]
    facing = [(c, s) for name, c in ambients for s in problem.mesh.face_samples(2, problem.mesh.boundary(name))]
    low, high = team.extremes(np.concatenate([[], *(c._ambient(s.x, time).real.ravel() for c, s in facing)]))
    return (low + high) / 2 if low <= high else 0.0


def anchoring_guess(supply: Supply, is_fixed: Array, time: float) -> Array:
    """A temperature, uniform in each piece of the body, at which something sets its level if anything ever does.

    A film coefficient such as that of natural convection vanishes at the first guess, and Newton's method could not
    start there. So such a piece is warmed, or cooled, until it is about in balance.
    """
    one = supply.space.one
    level = first_guess(supply, is_fixed, time)
    T = level * one
    piece_of = _piece_of_each_unknown(supply)
    for piece in _adrift(supply, is_fixed, supply.stiffness(T, time)):
        constant = one * (piece_of == piece)
        T = T + _rise_to_balance(supply, T, constant, abs(level) or 1, time) * constant
    return T


def _rise_to_balance(supply: Supply, T: Array, constant: Array, scale: float, time: float) -> float:
    """Roughly, how much a piece must rise for the heat that it gains to change its sign; zero if it never does."""
    team = supply.problem.mesh.team

    def gain(rise: float) -> float:
        warmer = T + rise * constant
        return total([constant * (supply.sources(warmer, time) + supply.inflow(warmer, time))], team).real

    direction = np.copysign(1, gain(0))
    for rise in direction * scale * 2.0 ** np.arange(-6, 30):
        with suppress(InputError), team.together("a first guess"):
            if direction * gain(rise) < 0:
                return float(rise)
    return 0.0


def _piece_of_each_unknown(supply: Supply) -> Array:
    share = supply.problem.mesh
    pieces = share.whole.topology.pieces[share.cell_numbers]
    piece_of = np.empty(supply.space.size, dtype=int)
    for block, unknowns in supply.space.unknowns.items():
        piece_of[unknowns] = pieces[block.cells, None]
    return piece_of


def _adrift(supply: Supply, is_fixed: Array, exchange: csr_array) -> Array:
    """The connected pieces in which nothing sets the level of the temperature."""
    mesh = supply.problem.mesh
    holds = is_fixed | (abs(exchange) @ np.ones(supply.space.size) > 0)
    held = tensors.add_up(_piece_of_each_unknown(supply), holds, mesh.whole.topology.pieces.max() + 1)
    return np.flatnonzero(mesh.team.sum(held) == 0)


def require_anchor(supply: Supply, is_fixed: Array, exchange: csr_array) -> None:
    """Every connected piece needs something that sets the level of its temperature."""
    adrift = _adrift(supply, is_fixed, exchange)
    if len(adrift):
        mesh = supply.problem.mesh.whole
        first = mesh.describe(int(np.argmax(mesh.topology.pieces == adrift[0])))
        body = f"the disconnected piece that holds {first}" if mesh.topology.pieces.max() else "the body"
        raise InputError(
            f"nothing fixes the temperature of {body}: a steady problem needs a fixed temperature, "
            "convection or radiation on some boundary"
        )
