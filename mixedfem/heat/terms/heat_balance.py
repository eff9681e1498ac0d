"""The terms of the heat balance that the mixed and the primal method share. Their integrands are in `weak_form`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, BodyTerm, Kept, Load, Term
from mixedfem.heat.model.conditions import Condition, Convection, Flux, Power, Radiation
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.mass_solver import MassSolver
from mixedfem.values.value import Value

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


class Conduction(BodyTerm):
    """C T, with the system's Gauss points unless it is given a number of its own."""

    jacobian = staticmethod(weak_form.conduction)

    def __init__(self, depends: frozenset[str], gauss_points: int | None = None) -> None:
        super().__init__(depends)
        self._gauss_points = gauss_points
        self._residual: Kept[Array] = Kept()

    def cells(self, state: HeatState) -> Iterator[HeatCell]:
        if self._gauss_points is None:
            return super().cells(state)
        system = state.system
        return state.cells(system.mesh.chunks(self._gauss_points, system.mesh.region("all"), system.parts))

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        """The last is kept, for a time step begins where the one before it was checked."""
        key = state.key(self.depends | {"T"})
        return {"T": self._residual(key, lambda: self.times(state.temperature_differences, state))}

    def further_forms(self, state: HeatState) -> Mapping[str, Form]:
        return {"T": weak_form.change_of_conduction} if state.conductivity_follows_T else {}


class Source(Load):
    """−F, in one material."""

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.source(P, cell)

    def jacobian(self, P: Array, dT: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.change_of_source(P, dT, cell)


class GivenPower(Load):
    """Watts on a boundary or in a material: a part of H or of −F. Its `size` is what the system's points add up to."""

    def __init__(self, watts: Value, size: float, *, boundary: str | None = None, part: int = 0) -> None:
        super().__init__([watts], boundary=boundary, part=part)
        self._size = size

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return -P * cell.evaluate(self.values[0]) / self._size


class OnBoundary(Load):
    """A condition that takes heat out at a rate which is known once T is."""

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(condition.values, boundary=boundary)
        self.condition: Any = condition

    def cells(self, state: HeatState) -> Iterator[HeatCell]:
        for cell in super().cells(state):
            cell.condition = self.condition
            yield cell


class GivenFlux(OnBoundary):
    """H."""

    residual = staticmethod(weak_form.outflow)
    jacobian = staticmethod(weak_form.change_of_outflow)


class Convecting(OnBoundary):
    """D T − K."""

    is_constant = False

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(boundary, condition)
        self._D: Kept[Jacobian] = Kept()
        self._residual: Kept[Array] = Kept()

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        if self.depends & TIME_AND_TEMPERATURE:
            return super().assemble_jacobian(state)
        return self._D(None, partial(super().assemble_jacobian, state))

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        ambient = self.condition.ambient.constant
        if self.depends & TIME_AND_TEMPERATURE or ambient is None:
            return super().assemble_residual(state)
        D = self.assemble_jacobian(state)["T", "T"]
        one = state.system.space.one
        return {"T": self._residual(state.key(frozenset("T")), lambda: D @ (state.T - ambient.item() * one))}

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.convection(P, cell.T - cell.ambient, cell)

    def jacobian(self, P: Array, dT: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.convection(P, dT, cell) + weak_form.change_of_convection(P, dT, cell)

    def jacobian_forms(self, state: HeatState) -> Mapping[str, Form]:
        return {"T": self.jacobian if "T" in self.condition.h.depends else weak_form.convection}

    @property
    def jacobian_depends(self) -> frozenset[str]:
        depends: frozenset[str] = self.depends if "T" in self.depends else self.condition.h.depends
        return depends & TIME_AND_TEMPERATURE


class Radiating(OnBoundary):
    """Its last residual and Jacobian are kept, for the first guess and the final checks ask for them again."""

    residual = staticmethod(weak_form.radiation)
    jacobian = staticmethod(weak_form.change_of_radiation)

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(boundary, condition)
        self._residual: Kept[Mapping[str, Array]] = Kept()
        self._jacobian: Kept[Jacobian] = Kept()

    @property
    def depends(self) -> frozenset[str]:
        return super().depends | {"T"}

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        return self._residual(state.key(self.depends), partial(super().assemble_residual, state))

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        return self._jacobian(state.key(self.depends), partial(super().assemble_jacobian, state))


_TERM_OF = {Flux: GivenFlux, Convection: Convecting, Radiation: Radiating}


def loads_of(system: System) -> list[Term]:
    """The sources, and the conditions that do not fix the temperature."""
    mesh = system.mesh
    loads: list[Term] = []
    for part, material in enumerate(system.problem.materials.values()):
        if material.source.constant is None or material.source.constant.any():
            loads.append(Source([material.source], part=part))
        if material.power is not None:
            cells = mesh.chunks(system.gauss_points, np.flatnonzero(system.parts == part))
            loads.append(GivenPower(material.power, mesh.total(own.measure for own in cells), part=part))
    for name, condition in system.problem.conditions:
        loads += [term(name, condition) for kind, term in _TERM_OF.items() if isinstance(condition, kind)]
        if isinstance(condition, Power):
            area = mesh.total(own.measure for own in system.faces(mesh.boundary(name)))
            loads.append(GivenPower(condition.watts, area, boundary=name))
    return loads


class HeatCapacity(BodyTerm):
    """S T. It is not in the equations itself, but gives `Storage` its matrix."""

    jacobian = staticmethod(weak_form.capacity)


class Storage(Term):
    """S ∂T/∂t, as a stage of a time step has it. In a steady state it is nothing."""

    def __init__(self, depends: frozenset[str]) -> None:
        self.capacity = HeatCapacity(depends)
        self._inverse: Kept[MassSolver] = Kept()
        self._stored: WeakKeyDictionary[HeatState, Array] = WeakKeyDictionary()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self.capacity.jacobian_depends

    def stored(self, state: HeatState) -> Array:
        """The joules that each node has gained since the beginning of the state's stage."""
        assert state.stage is not None
        midway = replace(state, time=state.stage.capacity_time)
        if "T" in self.jacobian_depends:
            return self.integrated(weak_form.stored_heat, midway)
        if state not in self._stored:
            self._stored[state] = self.capacity.times(state.T - state.stage.before, midway)
        return self._stored[state]

    def change_for(self, heat: Array | float, at_fixed_nodes: Array, state: HeatState) -> Array:
        """The change of T by which each free node stores so much heat, or the rate of the one for that of the other."""
        system = state.system
        free = system.fixed.free
        S = self.capacity.matrix(state)
        inverse = self._inverse(state.key(self.jacobian_depends), lambda: MassSolver(system.space, S, free))
        change = at_fixed_nodes * system.fixed.is_fixed
        at_free_nodes = inverse((heat - S @ change)[free])
        change = change.astype(at_free_nodes.dtype)
        change[free] = at_free_nodes
        return np.asarray(change)

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        if state.stage is None:
            return {}
        return {"T": self.stored(state) / state.stage.span - state.stage.known}

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        if state.stage is None:
            return {}
        midway = replace(state, time=state.stage.capacity_time)
        return {("T", "T"): Operator.of(self.capacity.matrix(midway), 1 / state.stage.span)}
