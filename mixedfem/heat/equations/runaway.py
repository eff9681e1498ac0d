"""Thermal runaway: a load that grows with T can make a solution of the equations one that the body never reaches.

A state is stable if its Jacobian J is positive definite. By the maximum principle, the response J⁻¹m to a positive load
m is then positive. The state is proved unstable if m·J⁻¹m < 0, or if w·Jw < 0 for the negative part w of that response.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.terms import Term
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.terms.loads import ConvectionTerm, RadiationTerm
from mixedfem.numerics.tensors import Array

REMEDY = "Cool the body more, or follow its temperature with a transient run"


def growing_loads(state: HeatState) -> str:
    """Name the loads that put more heat in as T rises, faster than any time step stores it. It may be empty."""
    system = state.system
    size = system.space.size

    def diagonal(term: Term) -> Array:
        blocks = term.assemble_jacobian(state)
        return np.array(blocks["T", "T"].diagonal().real) if ("T", "T") in blocks else np.zeros(size)

    candidates = list(filter(_may_grow, system.loads))
    stored = diagonal(system.storage) if candidates else 0.0
    growing = [term for term in candidates if system.mesh.comm.any((2 * diagonal(term) + stored < 0).any())]
    return " and ".join(dict.fromkeys(_name(term, state) for term in growing))


def is_unstable(state: HeatState, correct: Callable[[Array], Array]) -> bool:
    """Return whether a disturbance of a state grows. `correct` maps a residual r to −J⁻¹r."""
    system = state.system
    space = system.space
    heating = np.zeros(system.n_unknowns)
    heating[system.layout["T"]] = assembly.vector(lambda P, cell: -P, space, state.cells(system.cells))
    response = correct(heating)[system.layout["T"]]
    negative_part = np.where(response * space.one < 0, response, 0)
    if not system.mesh.comm.any(negative_part.any()):
        return False
    jacobian = system.as_primal(state, system.load_jacobian(state))
    return system.mesh.comm.total([response * heating[system.layout["T"]]]) > 0 or (
        jacobian.energy(negative_part[system.constraints.free]) < 0
    )


def _may_grow(term: Term) -> bool:
    if isinstance(term, ConvectionTerm | RadiationTerm):
        return any("T" in value.depends for value in term.values)
    return "T" in term.jacobian_depends or term.linear


def _name(term: Term, state: HeatState) -> str:
    if term in state.system.problem.terms:
        return f"the term {type(term).__name__}"
    return term.owner or state.system.problem.material_name(getattr(term, "material_id", 0))
