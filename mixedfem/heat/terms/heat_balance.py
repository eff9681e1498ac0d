"""The conduction and capacity terms of the heat balance. Their integrands are in `weak_form`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.terms import MatrixTerm, Term
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.solvers.mass_solver import MassSolver


class Conduction(MatrixTerm):
    """The term C T. It uses the system's Gauss points, unless it is given a number of its own."""

    def __init__(self, depends: frozenset[str], gauss_points: int | None = None) -> None:
        super().__init__(depends)
        self._gauss_points = gauss_points
        self._residual: Cache[Array] = Cache()

    def jacobian(self, P: Array, T: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.conduction(P, T, cell)

    def cells(self, state: ThermalState) -> Iterator[HeatCell]:
        if self._gauss_points is None:
            return super().cells(state)
        system = state.system
        return state.cells(system.mesh.chunks(self._gauss_points, system.mesh.region("all"), system.material_ids))

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        """Assemble the residual. The latest is cached, because a time step begins where the one before was checked."""
        key = state.key(self.depends | {"T"})
        return {"T": self._residual(key, lambda: self.times(state.shifted_temperature, state))}

    def derivative_forms(self, state: ThermalState) -> Mapping[str, Form]:
        return {"T": weak_form.change_of_conduction} if state.has_variable_conductivity else {}


class HeatCapacity(MatrixTerm):
    """The product S T. It is not in the equations itself, but gives `Storage` its matrix."""

    def jacobian(self, P: Array, T: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.capacity(P, T, cell)


class Storage(Term):
    """The term S ∂T/∂t, in the form that a stage of a time step gives it. It is zero in a steady state."""

    def __init__(self, depends: frozenset[str]) -> None:
        self.capacity = HeatCapacity(depends)
        self._inverse: Cache[MassSolver] = Cache()
        self._stored: WeakKeyDictionary[ThermalState, Array] = WeakKeyDictionary()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self.capacity.jacobian_depends

    def stored(self, state: ThermalState) -> Array:
        """Return the joules that each node has gained since the beginning of the state's stage."""
        assert state.stage is not None
        midway = replace(state, time=state.stage.capacity_time)
        if "T" in self.jacobian_depends:
            return self.integrated(weak_form.stored_heat, midway)
        if state not in self._stored:
            self._stored[state] = self.capacity.times(state.T - state.stage.before, midway)
        return self._stored[state]

    def change_for(self, heat: Array | float, at_fixed_nodes: Array, state: ThermalState) -> Array:
        """Return the change of T by which each free node stores the given heat. Given watts, it returns the rate of
        change.
        """
        system = state.system
        free = system.with_capacity
        S = self.capacity.matrix(state)
        inverse = self._inverse(state.key(self.jacobian_depends), lambda: MassSolver(system.space, S, free))
        change = at_fixed_nodes * system.constraints.is_fixed
        at_free_nodes = inverse((heat - S @ change)[free])
        change = change.astype(at_free_nodes.dtype)
        change[free] = at_free_nodes
        return np.asarray(change)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        if state.stage is None:
            return {}
        return {"T": self.stored(state) / state.stage.span - state.stage.known}

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        if state.stage is None:
            return {}
        midway = replace(state, time=state.stage.capacity_time)
        return {("T", "T"): Operator.of(self.capacity.matrix(midway), 1 / state.stage.span)}
