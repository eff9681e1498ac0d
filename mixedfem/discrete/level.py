"""The level of a steady temperature, which conduction leaves open and the boundaries must set."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array

from mixedfem import tensors
from mixedfem.discrete.supply import Supply
from mixedfem.errors import InputError
from mixedfem.physics.conditions import Convection, Radiation
from mixedfem.tensors import Array


def first_guess(supply: Supply, is_fixed: Array) -> float:
    """A uniform temperature among those that the boundaries hold or face."""
    problem, one, team = supply.problem, supply.space.one, supply.problem.mesh.team
    nodal = is_fixed & (one != 0)
    if len(held := np.concatenate(team.gather(supply.fixed(0.0)[1].real[nodal] / one[nodal]))):
        return float(np.median(held))
    if any(isinstance(condition, Radiation) for _, condition in problem.exchanges):
        for guess in problem.absolute_zero + 1.5 ** np.arange(30):  # the first at which the body loses heat
            with suppress(InputError), team.together("a first guess"):
                if supply.space.integral(supply.sources(guess * one, 0.0) + supply.inflow(guess * one, 0.0)) <= 0:
                    return float(guess)
    facing = [(c, s) for _, c, faces in supply.exchanges if isinstance(c, Convection | Radiation) for s in faces]
    low, high = team.extremes(np.concatenate([[], *(c._ambient(s.x).real.ravel() for c, s in facing)]))
    return (low + high) / 2 if low <= high else 0.0


def require_anchor(supply: Supply, is_fixed: Array, exchange: csr_array) -> None:
    """Every connected piece needs something that sets the level of its temperature."""
    share, mesh = supply.problem.mesh, supply.problem.mesh.whole
    holds, pieces = is_fixed | (abs(exchange) @ np.ones(supply.space.size) > 0), mesh.topology.pieces
    held_cells = np.concatenate([holds[supply.space.unknowns[block]].any(axis=1) for block in share.blocks])
    held = share.team.sum(tensors.add_up(pieces[share.cell_numbers], held_cells, pieces.max() + 1))
    for piece in np.flatnonzero(held == 0)[:1]:
        first = mesh.describe(int(np.argmax(pieces == piece)))
        body = f"the disconnected piece that holds {first}" if pieces.max() else "the body"
        raise InputError(
            f"nothing fixes the temperature of {body}: a steady problem needs a fixed temperature, "
            "convection or radiation on some boundary"
        )
