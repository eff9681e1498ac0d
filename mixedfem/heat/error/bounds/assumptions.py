"""The assumptions of the theorem that can be read from the problem itself."""

from mixedfem.heat.equations.heat_equations import HeatEquations
from mixedfem.heat.model.conditions import Radiation


class UnmetAssumptionError(Exception):
    """An assumption of the theorem does not hold. The message says which, and all ranks raise it together."""


def nonlinearity(system: HeatEquations) -> str | None:
    """Return the reason for which a problem is not linear, or None if it is."""
    problem = system.problem
    for name, condition in problem.conditions:
        if isinstance(condition, Radiation):
            return f"boundary {name!r} radiates, which makes the problem nonlinear"
    capacities = [value for material in problem.materials.values() for value in material.capacity.factors.values()]
    for owner, value, *_ in problem.values():
        if "T" in value.depends and value not in capacities:
            return f"the {value.name} of {owner} depends on the temperature"
    return None


def require_plain_conduction(system: HeatEquations) -> None:
    """Raise an error for what the theorem does not know: a user's terms, and temperatures that are fixed at points."""
    for term in system.problem.terms:
        raise UnmetAssumptionError(f"the problem has a term of its own, {type(term).__name__}")
    for name, is_isolated in system.constraints.isolated().items():
        if system.mesh.comm.any(is_isolated.any()):
            raise UnmetAssumptionError(f"boundary {name!r} fixes the temperature at nodes that make no face")
