"""Checks of a user's own term, for the slips that would otherwise give a wrong number in silence."""

from typing import Any

import numpy as np

from mixedfem.errors import InputError, warn
from mixedfem.fem.forms import Function, Sides, grad
from mixedfem.fem.system import State
from mixedfem.fem.terms import Term
from mixedfem.tensors import Array

_NUDGE = 1e-6
"""Of the size of a field, in a finite difference."""
_NOTICED = 1e-3


def check(term: Term, state: State) -> None:
    name = f"the term {type(term).__name__}"
    mesh = state.system.mesh
    residual = term.integrated(term.residual, state)
    doubled = term.integrated(lambda test, cell: term.residual(_doubled(test), cell), state)
    if mesh.anywhere(_size(doubled - 2 * residual) > 1e-9 * _size(doubled)):
        raise InputError(f"{name}: every part of its residual must be in proportion to the test function")
    for field in state.system.spaces:
        if mesh.anywhere(jacobian_error(term, state, field) > _NOTICED):
            warn(
                f"{name}: its jacobian is not the derivative of its residual with respect to {field}. Newton's method "
                "is slowed or misled by that, and sensitivities come out wrong"
            )


def jacobian_error(term: Term, state: State, field: str) -> float:
    """Against central differences in a random direction, as a fraction; or 0 if two such differences disagree."""
    change = np.zeros(len(state.vector))
    columns = state.system.slices[field]
    change[columns] = _NUDGE * (_size(state[field]) or 1) * np.random.default_rng(0).uniform(-1, 1, len(state[field]))

    def difference(length: float) -> Array:
        ahead = term.assemble_residual(state.moved_to(state.vector + length * change))[term.test]
        behind = term.assemble_residual(state.moved_to(state.vector - length * change))[term.test]
        return np.asarray((ahead - behind) / (2 * length))

    try:
        short = difference(1)
        long = difference(2)
    except InputError:  # the state is at the edge of where the term is defined
        return 0.0
    block = term.assemble_jacobian(state).get((term.test, field))
    predicted = np.zeros_like(short) if block is None else block @ change[columns]
    error = _size(short - predicted)
    rounding = 1e-13 * _size(term.assemble_residual(state)[term.test])
    if error <= 10 * _size(long - short) + rounding:
        return 0.0
    return error / max(_size(short), _size(predicted))


def _size(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0))


def _doubled(function: Any) -> Any:
    if isinstance(function, Sides):
        return Sides(*map(_doubled, function))
    return Function.of(2 * function, lambda: 2 * grad(function))
