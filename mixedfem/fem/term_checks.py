"""Checks of a user's term, for the mistakes that would otherwise give a wrong number with no message."""

from typing import Any

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import Function, Sides, grad, side_by_side
from mixedfem.fem.system import State
from mixedfem.fem.terms import Term
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, warn

_NUDGE = 1e-6
"""The step of a finite difference, as a fraction of the size of the field."""
_NOTICED = 1e-3
"""A Jacobian that is off by more than this fraction gets a warning."""
_MISLEADING = 5
"""A Jacobian that is this many times too large makes every correction look small, and is refused."""


def check(term: Term, state: State) -> None:
    """Refuse a term whose residual is not linear in the test function, and check its Jacobian by finite differences."""
    name = f"the term {type(term).__name__}"
    mesh = state.system.mesh
    residual = term.integrated(term.residual, state)
    doubled = term.integrated(lambda test, cell: term.residual(_doubled(test), cell), state)
    if mesh.comm.any(_size(doubled - 2 * residual) > 1e-9 * _size(doubled)):
        raise InputError(f"{name}: every part of its residual must be in proportion to the test function")
    if mesh.comm.any(_depends_on_the_chunk(term, state)):
        raise InputError(
            f"{name}: its value at a point depends on the other cells that come with it. Does a norm, a sum or a mean "
            "run over all the points, for want of axis=0?"
        )
    for field in state.system.spaces:
        found, predicted = changes(term, state, field)
        fault = f"{name}: its jacobian is not the derivative of its residual with respect to {field}"
        if mesh.comm.any(_size(predicted) > _MISLEADING * _size(found)):
            raise InputError(f"{fault}, but so much larger that a solve stops short of the answer. Is its trial right?")
        if mesh.comm.any(_size(found - predicted) > _NOTICED * _size(found)):
            warn(f"{fault}. Newton's method is slowed by that, and sensitivities come out wrong")


def _depends_on_the_chunk(term: Term, state: State) -> bool:
    if term.between_cells or not term.chunks(state):
        return False
    whole = term.chunks(state)[0]
    points = state.system.mesh.points
    halves = [
        CellValues(points, whole.block, rows, whole.quadrature, whole.material_id)
        for rows in np.array_split(whole.rows, 2)
    ]
    space = state.system.spaces[term.test]
    # A residual may be nothing but rounding at the solution, and is not at a state near it.
    nearby = state.moved_to(state.vector * np.random.default_rng(0).uniform(1, 1.001, len(state.vector)))
    at_once = assembly.vector(term.residual, space, [nearby.cell(whole)])
    by_halves = assembly.vector(term.residual, space, nearby.cells(half for half in halves if len(half.rows)))
    return _size(at_once - by_halves) > 1e-6 * _size(at_once)


def changes(term: Term, state: State, field: str) -> tuple[Array, Array]:
    """Return the change of the residual for a small random change of a field, by central differences and by the
    Jacobian.

    If the two agree to within the error of the finite differences, zeros are returned for both.
    """
    change = np.zeros(len(state.vector))
    columns = state.system.layout[field]
    change[columns] = _NUDGE * (_size(state[field]) or 1) * np.random.default_rng(0).uniform(-1, 1, len(state[field]))

    def difference(length: float) -> Array:
        ahead = term.assemble_residual(state.moved_to(state.vector + length * change))[term.test]
        behind = term.assemble_residual(state.moved_to(state.vector - length * change))[term.test]
        return np.asarray((ahead - behind) / (2 * length))

    try:
        short = difference(1)
        long = difference(2)
    except InputError:  # the state is at the edge of where the term is defined
        return np.zeros(1), np.zeros(1)
    block = term.assemble_jacobian(state).get((term.test, field))
    predicted = np.zeros_like(short) if block is None else block @ change[columns]
    rounding = 1e-13 * _size(term.assemble_residual(state)[term.test])
    if _size(short - predicted) <= 10 * _size(long - short) + rounding:
        return np.zeros(1), np.zeros(1)
    return short, predicted


def _size(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0))


def _doubled(function: Any) -> Any:
    if isinstance(function, Sides):
        return side_by_side(_doubled, function)
    return Function.of(2 * function, lambda: 2 * grad(function))
