"""The least-squares terms in cells: Σ ∫ τ div V (div q + ρc ∂T/∂t − f).

They are of the kind in Masud and Hughes (2002), and Correa and Loula (2007).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import ONE, Function, Integrand, div
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Field, Quantity
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Term
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.fourier_law import PartiallyAssembledTerm
from mixedfem.heat.terms.heat_balance import Storage
from mixedfem.heat.terms.state import ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.runtime.errors import InputError

_ONLY_A_GRADIENT = Function.of(np.zeros((3, 1, 1, 1)), lambda: np.eye(3).reshape(3, 3, 1, 1, 1))
_ANY_CHANGE = Function.of(np.ones((1, 3, 1, 1)), lambda: np.eye(3).reshape(3, 1, 3, 1, 1))


class WeightedDivergence(PartiallyAssembledTerm):
    """The term ∫ τ div V div q."""

    test = "q"
    trial = "q"

    def __init__(self, tau: Tau, depends: frozenset[str]) -> None:
        super().__init__(depends)
        self._tau = tau

    @property
    def form(self) -> Form:
        return partial(divergences, self._tau)

    def derivative_forms(self, state: ThermalState) -> Mapping[str, Form]:
        def change(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            return self._tau.slope(cell) * div(V) * div(cell.q) * dT

        return {"T": change} if state.has_variable_conductivity else {}


def divergences(tau: Tau, V: Array, q: Array, cell: HeatCell) -> Integrand:
    """Return the integrand of the least-squares term, τ div V div q."""
    return tau(cell) * (div(V) * div(q))


class WeightedLoss(Term):
    """The term ∫ τ div V times the W/m³ that a load of the heat balance takes away."""

    test = "q"

    def __init__(self, tau: Tau, loss: Term, conductivity_depends: frozenset[str]) -> None:
        self._tau = tau
        self._loss = loss
        self._conductivity_depends = conductivity_depends & TIME_AND_TEMPERATURE
        self._is_constant = isinstance(loss, LoadTerm) and loss.is_constant and not self._conductivity_depends
        self._constant: Cache[Array] = Cache()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends | self._loss.jacobian_depends

    def cells(self, state: ThermalState) -> Iterator[HeatCell]:
        return self._loss.cells(state)

    def residual(self, V: Array, cell: HeatCell, /) -> Integrand:
        return self._tau(cell) * self._loss.residual(ONE, cell) * div(V)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        if not isinstance(self._loss, LoadTerm):
            require_plain_loss(self._loss, state)
        integrate = partial(self.integrated, self.residual, state)
        return {"q": self._constant(None, integrate) if self._is_constant else integrate()}

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        def change_of_loss(form: Form, V: Array, trial: Array, cell: HeatCell) -> Integrand:
            return self._tau(cell) * form(ONE, trial, cell) * div(V)

        def change_of_tau(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            return self._tau.slope(cell) * self._loss.residual(ONE, cell) * div(V) * dT

        forms = {field: partial(change_of_loss, form) for field, form in self._loss.jacobian_forms(state).items()}
        jacobian = self._jacobian_of(forms, state)
        return added(
            jacobian, self._jacobian_of({"T": change_of_tau} if state.has_variable_conductivity else {}, state)
        )


def require_plain_loss(term: Term, state: ThermalState) -> None:
    """Refuse a user's term that carries heat by another flux than −k∇T, for the balance would not hold pointwise."""
    moves_heat = term.test != "T" or term.between_cells
    if not moves_heat and term.boundary is None:
        moves_heat = any(_feels_the_test_gradient(term, state, cell) for cell in term.cells(state))
    if state.system.mesh.comm.any(moves_heat):
        refuse_as_moving_heat(term)


def _feels_the_test_gradient(term: Term, state: ThermalState, cell: HeatCell) -> bool:
    """Return whether a term involves ∇P. Its Jacobian is tried too, since its residual may be zero at the start."""
    if "T" in term.jacobian_forms(state) and np.any(term.jacobian(_ONLY_A_GRADIENT, _ANY_CHANGE, cell)):
        return True
    return bool(np.any(term.residual(_ONLY_A_GRADIENT, cell)))


def refuse_as_moving_heat(term: Term) -> NoReturn:
    raise InputError(
        f"the term {type(term).__name__} moves heat by other means than −k∇T, so there is no balanced flux, "
        "and no stabilisation"
    )


class WeightedStorage(Term):
    """The term ∫ τ div V ρc ∂T/∂t, with the rate that `Storage` has at the free nodes. It is zero in a steady state.

    At Dirichlet nodes it has the true rate, and not that of the step, in which a shock would count as an impulse.
    """

    test = "q"

    def __init__(self, tau: Tau, storage: Storage, conductivity_depends: frozenset[str]) -> None:
        self._tau = tau
        self._storage = storage
        self._conductivity_depends = conductivity_depends & TIME_AND_TEMPERATURE
        self._known_rate: Cache[Field] = Cache()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends | self._storage.jacobian_depends

    def of_a_rate(self, V: Array, rate: Array, cell: HeatCell) -> Integrand:
        """Return the integrand for an instant at which ∂T/∂t is given as a field."""
        return self._tau(cell) * cell.rho_c * rate * div(V)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        if state.stage is None:
            return {}
        storing = self._storing(state)
        return {"q": self.integrated(lambda V, cell: self._tau(cell) * storing(cell.chunk) * div(V), state)}

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        if state.stage is None:
            return {}
        midway = replace(state, time=state.stage.capacity_time)
        span = state.stage.span
        storing = self._storing(state)

        def change(V: Array, dT: Array, cell: HeatCell) -> Integrand:
            slope = self._tau(cell) * midway.cell(cell.chunk).rho_c / span
            if state.has_variable_conductivity:
                slope = slope + self._tau.slope(cell) * storing(cell.chunk)
            return slope * div(V) * dT

        return self._jacobian_of({"T": change}, state)

    def _storing(self, state: ThermalState) -> Quantity:
        """Return the rate of storage in W/m³. The stage's `known` watts are distributed as ρc times a field."""
        stage = state.stage
        assert stage is not None
        fixed = state.system.constraints
        midway = replace(state, time=stage.capacity_time)
        before = midway.with_temperatures(stage.before)

        def known_rate() -> Field:
            at_fixed_nodes = (fixed.values(state.time) - stage.before) / stage.span - state.dirichlet_rates
            return Field(state.system.space, self._storage.change_for(stage.known, at_fixed_nodes, before))

        known = self._known_rate((stage, state.time), known_rate)
        return lambda chunk: midway.cell(chunk).heat_stored / stage.span - before.cell(chunk).rho_c * known(chunk)
