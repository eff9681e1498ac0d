"""The loads of the heat balance: sources, fluxes, convection and radiation. Their integrands are in `weak_form`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.operators import Jacobian
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Term
from mixedfem.heat.model.conditions import Condition, Convection, Flux, Power, Radiation
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.values.value import Value


class SourceTerm(LoadTerm):
    """The term −F of the source in one material."""

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.source(P, cell)

    def jacobian(self, P: Array, dT: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.change_of_source(P, dT, cell)


class PowerTerm(LoadTerm):
    """A power in W on a boundary or in a material, as a part of H or of −F. `size` is the area or the volume."""

    def __init__(self, watts: Value, size: float, *, boundary: str | None = None, material_id: int = 0) -> None:
        super().__init__([watts], boundary=boundary, material_id=material_id)
        self._size = size

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return -P * cell.evaluate(self.values[0]) / self._size


class BoundaryTerm(LoadTerm):
    """A boundary condition that takes heat out at a rate which is known once T is."""

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(condition.values, boundary=boundary)
        self.condition: Any = condition

    def cells(self, state: ThermalState) -> Iterator[HeatCell]:
        for cell in super().cells(state):
            cell.condition = self.condition
            yield cell


class FluxTerm(BoundaryTerm):
    """The vector H of a prescribed flux."""

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.outflow(P, cell)

    def jacobian(self, P: Array, dT: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.change_of_outflow(P, dT, cell)


class ConvectionTerm(BoundaryTerm):
    """The term D T − K of convection."""

    is_constant = False

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(boundary, condition)
        self._D: Cache[Jacobian] = Cache()
        self._residual: Cache[Array] = Cache()

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        if self.depends & TIME_AND_TEMPERATURE:
            return super().assemble_jacobian(state)
        return self._D(None, partial(super().assemble_jacobian, state))

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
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

    def jacobian_forms(self, state: ThermalState) -> Mapping[str, Form]:
        return {"T": self.jacobian if "T" in self.condition.h.depends else weak_form.convection}

    @property
    def jacobian_depends(self) -> frozenset[str]:
        depends: frozenset[str] = self.depends if "T" in self.depends else self.condition.h.depends
        return depends & TIME_AND_TEMPERATURE


class RadiationTerm(BoundaryTerm):
    """The term of radiation. Its latest residual and Jacobian are cached for the initial guess and the final checks."""

    def __init__(self, boundary: str, condition: Condition) -> None:
        super().__init__(boundary, condition)
        self._residual: Cache[Mapping[str, Array]] = Cache()
        self._jacobian: Cache[Jacobian] = Cache()

    @property
    def depends(self) -> frozenset[str]:
        return super().depends | {"T"}

    def residual(self, P: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.radiation(P, cell)

    def jacobian(self, P: Array, dT: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.change_of_radiation(P, dT, cell)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        return self._residual(state.key(self.depends), partial(super().assemble_residual, state))

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        return self._jacobian(state.key(self.depends), partial(super().assemble_jacobian, state))


_TERM_OF = {Flux: FluxTerm, Convection: ConvectionTerm, Radiation: RadiationTerm}


def loads_of(system: Discretisation, area_points: int | None = None) -> list[Term]:
    """Return the terms of the sources, and of all boundary conditions but the Dirichlet ones.

    A power is spread over the area that the system's Gauss points find, or else `area_points` along each axis.
    """
    mesh = system.mesh
    loads: list[Term] = []
    for material_id, material in enumerate(system.problem.materials.values()):
        if material.source.constant is None or material.source.constant.any():
            loads.append(SourceTerm([material.source], material_id=material_id))
        if material.power is not None:
            cells = mesh.chunks(system.gauss_points, np.flatnonzero(system.material_ids == material_id))
            loads.append(
                PowerTerm(material.power, mesh.comm.total(chunk.measure for chunk in cells), material_id=material_id)
            )
    for name, condition in system.problem.conditions:
        loads += [term(name, condition) for kind, term in _TERM_OF.items() if isinstance(condition, kind)]
        if isinstance(condition, Power):
            faces = mesh.face_values(area_points or system.gauss_points, mesh.boundary(name))
            area = mesh.comm.total(chunk.measure for chunk in faces)
            loads.append(PowerTerm(condition.watts, area, boundary=name))
    return loads
