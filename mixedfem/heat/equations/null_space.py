"""The null space of a steady problem: pieces of the body whose temperature level nothing fixes."""

import numpy as np

from mixedfem.fem.operators import Jacobian
from mixedfem.heat.terms.state import Discretisation
from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.runtime.errors import InputError

_ROUNDING = 1e-12
"""A row of a matrix ignores a constant if its sum is below this fraction of its size."""
_PROBES = 3
"""The size of a row is its largest product with so many random vectors, which are not all small by chance."""


def require_no_null_space(system: Discretisation, loads: Jacobian) -> None:
    """Refuse a steady problem in which nothing fixes the temperature level of some connected piece."""
    floating = floating_pieces(system, loads)
    if len(floating):
        mesh = system.problem.mesh
        cells = np.flatnonzero(system.problem.contact_set.bodies == floating[0])[:1]
        _, first = mesh.comm.max((-mesh.cell_identities(cell), mesh.describe(int(cell))) for cell in cells)
        body = f"the disconnected piece that holds {first}" if n_pieces(system) > 1 else "the body"
        raise InputError(
            f"nothing fixes the temperature of {body}: a steady problem needs a fixed temperature, or convection or "
            "radiation that can balance its loads, on some boundary"
        )


def floating_pieces(system: Discretisation, loads: Jacobian) -> Array:
    """Return the connected pieces that could be warmed uniformly with no change to any equation."""
    is_anchored = system.constraints.is_fixed
    if ("T", "T") in loads:
        block = loads["T", "T"]
        one = system.space.one
        probes = one * np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(one)))
        sizes = np.max([np.abs(block @ probe) for probe in probes], axis=0)
        is_anchored = is_anchored | (np.abs(block @ one) > _ROUNDING * sizes)
    n = n_pieces(system)
    anchors = scatter_add(piece_of_each_unknown(system), is_anchored, n) if n > 1 else is_anchored.sum(keepdims=True)
    return np.flatnonzero(system.mesh.comm.sum(anchors) == 0)


def piece_of_each_unknown(system: Discretisation) -> Array:
    """Return the number of the connected piece that each temperature unknown is in."""
    return system.space.dofmap.for_each_dof(system.problem.contact_set.bodies[system.mesh.cell_numbers])


def n_pieces(system: Discretisation) -> int:
    """Return the number of pieces between which no heat can pass."""
    return int(system.problem.mesh.comm.min_max(system.problem.contact_set.bodies.astype(float))[1]) + 1
