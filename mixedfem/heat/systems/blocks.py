"""The paper's blocks of a system, as matrices and vectors for its user. No solve reads them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.assembly import Form
from mixedfem.fem.terms import Term
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.loads import BoundaryTerm, ConvectionTerm, FluxTerm, PowerTerm, SourceTerm
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError


class Blocks(HeatEquations):
    """The blocks of a system before any constraint, at t = 0. Each is assembled when it is first used."""

    @cached_property
    def C(self) -> csr_array:
        """The conduction matrix ∫ ∇P·k∇P, in W/K."""
        term = self.conduction
        return term.assembled(weak_form.conduction, "T", self._state_for("C", [term]))

    @cached_property
    def D(self) -> csr_array:
        """The convection matrix ∮ h P P, in W/K."""
        state = self._state_for("D", self._terms(BoundaryTerm))
        matrices = (term.assembled(weak_form.convection, "T", state) for term in self._terms(ConvectionTerm))
        matrix = sum(matrices, csr_array((self.space.size,) * 2))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def S(self) -> csr_array:
        """The capacity matrix ∫ ρc P P, in J/K."""
        term = self.storage.capacity
        return term.assembled(weak_form.capacity, "T", self._state_for("S", [term]))

    @cached_property
    def F(self) -> Array:
        """The source vector ∫ P f, in W."""
        state = self._state_for("F", self._terms(SourceTerm))
        return self._vector(weak_form.source, SourceTerm, state) - self._powers(state, on_faces=False)

    @cached_property
    def H(self) -> Array:
        """The vector ∮ P h of the prescribed outward flux h, in W."""
        state = self._state_for("H", self._terms(BoundaryTerm))
        return self._vector(weak_form.outflow, FluxTerm, state) + self._powers(state, on_faces=True)

    @cached_property
    def K(self) -> Array:
        """The vector ∮ h T_ambient P of the surroundings, in W."""
        return self._vector(weak_form.surroundings, ConvectionTerm, self._state_for("K", self._terms(BoundaryTerm)))

    def _terms(self, kind: type[Term]) -> list[Term]:
        return [term for term in self.loads if isinstance(term, kind)]

    def _vector(self, form: Form, kind: type[Term], state: HeatState) -> Array:
        return sum((term.integrated(form, state) for term in self._terms(kind)), np.zeros(self.space.size))

    def _powers(self, state: HeatState, *, on_faces: bool) -> Array:
        terms = [term for term in self._terms(PowerTerm) if (term.boundary is not None) == on_faces]
        return self.residual(state, terms)[self.layout["T"]]

    def _state_for(self, block: str, terms: Iterable[Term]) -> HeatState:
        if any("T" in term.depends for term in terms):
            raise InputError(f"the block {block} exists only for a problem whose values do not depend on T")
        return self.uniform(0.0, 0.0)
