"""The heat balance at points, as terms of Fourier's law: Σ over cells ∫ τ div V (div q + ρc ∂T/∂t − f).

It is of the kind in Masud and Hughes, CMAME 191 (2002), and Correa and Loula, CNME 23 (2007).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly, matrix_free
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import ONE, Function, Integrand, div
from mixedfem.fem.matrix_free import CellwiseMatrix
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Field, Quantity
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Kept, Load, MatrixTerm, Term
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.heat_balance import Storage
from mixedfem.heat.terms.state import HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError

_ONLY_A_GRADIENT = Function.of(np.zeros((3, 1, 1, 1)), lambda: np.eye(3).reshape(3, 3, 1, 1, 1))
_ANY_CHANGE = Function.of(np.ones((1, 3, 1, 1)), lambda: np.eye(3).reshape(3, 1, 3, 1, 1))


class WeightedDivergence(MatrixTerm):
    """∫ τ div V div q."""

    test = "q"
    trial = "q"

    def __init__(self, tau: Tau, depends: frozenset[str]) -> None:
        super().__init__(depends)
        self._tau = tau

    def jacobian(self, V: Array, q: Array, cell: HeatCell, /) -> Integrand:
        return _divergences(self._tau, V, q, cell)

    def make_matrix(self, state: HeatState) -> CellwiseMatrix:
        space = state.system.spaces["q"]
        samples = state.system.cells
        cell = state.detached_cell(self.depends)
        tau = self._tau

        def assemble() -> csr_array:
            return assembly.matrix(partial(_divergences, tau), space, space, map(cell, samples))

        return matrix_free.divergences(space, samples, lambda sample: tau(cell(sample)), assemble)

    def further_forms(self, state: HeatState) -> Mapping[str, Form]:
        def change(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            return self._tau.slope(cell) * div(V) * div(cell.q) * dT

        return {"T": change} if state.conductivity_follows_T else {}


def _divergences(tau: Tau, V: Array, q: Array, cell: HeatCell) -> Integrand:
    return tau(cell) * (div(V) * div(q))


class WeightedLoss(Term):
    """∫ τ div V times the W/m³ that a term of the heat balance takes away."""

    test = "q"

    def __init__(self, tau: Tau, loss: Term, conductivity_depends: frozenset[str]) -> None:
        self._tau = tau
        self._loss = loss
        self._conductivity_depends = conductivity_depends & TIME_AND_TEMPERATURE
        self._is_constant = isinstance(loss, Load) and loss.is_constant and not self._conductivity_depends
        self._constant: Kept[Array] = Kept()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends | self._loss.jacobian_depends

    def cells(self, state: HeatState) -> Iterator[HeatCell]:
        return self._loss.cells(state)

    def residual(self, V: Array, cell: HeatCell, /) -> Integrand:
        return self._tau(cell) * self._loss.residual(ONE, cell) * div(V)

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        if not isinstance(self._loss, Load):
            require_plain_loss(self._loss, state)
        integrate = partial(self.integrated, self.residual, state)
        return {"q": self._constant(None, integrate) if self._is_constant else integrate()}

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        def change_of_loss(form: Form, V: Array, trial: Array, cell: HeatCell) -> Integrand:
            return self._tau(cell) * form(ONE, trial, cell) * div(V)

        def change_of_tau(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            return self._tau.slope(cell) * self._loss.residual(ONE, cell) * div(V) * dT

        forms = {field: partial(change_of_loss, form) for field, form in self._loss.jacobian_forms(state).items()}
        jacobian = self._jacobian_of(forms, state)
        return added(jacobian, self._jacobian_of({"T": change_of_tau} if state.conductivity_follows_T else {}, state))


def require_plain_loss(term: Term, state: HeatState) -> None:
    """The heat balance must hold at points, with −k∇T as the only flux. A user's own term may carry another."""
    moves_heat = term.test != "T" or term.between_cells
    if not moves_heat and term.boundary is None:
        moves_heat = any(_feels_the_test_gradient(term, state, cell) for cell in term.cells(state))
    if state.system.mesh.anywhere(moves_heat):
        refuse_as_moving_heat(term)


def _feels_the_test_gradient(term: Term, state: HeatState, cell: HeatCell) -> bool:
    """Its residual alone might be zero, at a first guess."""
    if "T" in term.jacobian_forms(state) and np.any(term.jacobian(_ONLY_A_GRADIENT, _ANY_CHANGE, cell)):
        return True
    return bool(np.any(term.residual(_ONLY_A_GRADIENT, cell)))


def refuse_as_moving_heat(term: Term) -> NoReturn:
    raise InputError(
        f"the term {type(term).__name__} moves heat by other means than −k∇T, so there is no balanced flux, "
        "and no stabilisation"
    )


class WeightedStorage(Term):
    """∫ τ div V ρc ∂T/∂t, with the very rate that `Storage` has at the free nodes. In a steady state it is nothing.

    At fixed nodes it has the true rate, and not the step's: the jump of a shock would count as an impulse.
    """

    test = "q"

    def __init__(self, tau: Tau, storage: Storage, conductivity_depends: frozenset[str]) -> None:
        self._tau = tau
        self._storage = storage
        self._conductivity_depends = conductivity_depends & TIME_AND_TEMPERATURE
        self._known_rate: Kept[Field] = Kept()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends | self._storage.jacobian_depends

    def of_a_rate(self, V: Array, rate: Array, cell: HeatCell) -> Integrand:
        """For an instant at which ∂T/∂t is a field of its own."""
        return self._tau(cell) * cell.rho_c * rate * div(V)

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        if state.stage is None:
            return {}
        storing = self._storing(state)
        return {"q": self.integrated(lambda V, cell: self._tau(cell) * storing(cell.sample) * div(V), state)}

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        if state.stage is None:
            return {}
        midway = replace(state, time=state.stage.capacity_time)
        span = state.stage.span
        storing = self._storing(state)

        def change(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            slope = self._tau(cell) * midway.cell(cell.sample).rho_c / span
            if state.conductivity_follows_T:
                slope = slope + self._tau.slope(cell) * storing(cell.sample)
            return slope * div(V) * dT

        return self._jacobian_of({"T": change}, state)

    def _storing(self, state: HeatState) -> Quantity:
        """In W/m³. The stage's `known` watts are spread out as ρc times a field."""
        stage = state.stage
        assert stage is not None
        fixed = state.system.fixed
        midway = replace(state, time=stage.capacity_time)
        before = midway.with_temperatures(stage.before)

        def known_rate() -> Field:
            at_fixed_nodes = (fixed.values(state.time) - stage.before) / stage.span - fixed.rates(state)
            return Field(state.system.space, self._storage.change_for(stage.known, at_fixed_nodes, before))

        known = self._known_rate((stage, state.time), known_rate)
        return lambda sample: midway.cell(sample).heat_stored / stage.span - before.cell(sample).rho_c * known(sample)
