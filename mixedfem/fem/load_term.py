"""A term with given values, such as a source or a traction, whose quadrature is adapted to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mixedfem.fem.adaptive_quadrature import AdaptiveQuadrature
from mixedfem.fem.assembly import Form
from mixedfem.fem.system import System
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, AnyState, Term
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located
from mixedfem.values.value import POSITION, Value


class LoadTerm(Term):
    """A term of one system with given `values`, on a boundary or in one material."""

    def __init__(self, values: Sequence[Value], *, boundary: str | None = None, material_id: int = 0) -> None:
        self.values = values
        self.boundary = boundary
        self.material_id = material_id
        self._quadrature: AdaptiveQuadrature | None = None
        self._followed: tuple[float, Sequence[CellValues]] | None = None
        self._kept: Mapping[str, Array] | None = None

    @property
    def depends(self) -> frozenset[str]:
        return frozenset().union(*(value.depends for value in self.values))

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self.depends & TIME_AND_TEMPERATURE if "T" in self.depends else frozenset()

    @property
    def is_constant(self) -> bool:
        """Whether its residual is the same in every state."""
        return not self.depends & TIME_AND_TEMPERATURE

    def jacobian_forms(self, state: AnyState) -> Mapping[str, Form]:
        return {self.trial: self.jacobian} if "T" in self.depends else {}

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        if not self.is_constant:
            return super().assemble_residual(state)
        if self._kept is None:
            self._kept = super().assemble_residual(state)
        return self._kept

    def chunks(self, state: AnyState) -> Sequence[CellValues]:
        """Return the adapted quadrature. It is chosen once for each time, so that Newton's method sees a fixed rule."""
        varying = [value for value in self.values if value.depends & POSITION]
        in_time = any("t" in value.depends for value in varying)

        def density(chunk: CellValues) -> Array:
            cell = state.cell(chunk, self.owner)
            with located(cell.owner):
                found = [value.components(*cell.arguments(value.depends)) for value in varying]
            return np.concatenate([values.reshape(-1, *chunk.x.shape[1:]) for values in found])

        if self._followed is None or (in_time and self._followed[0] != state.time):
            self._quadrature = self._quadrature or self._quadrature_in(state.system)
            names = " or the ".join(dict.fromkeys(value.name for value in varying))
            what = f"{self.owner or state.system.problem.material_name(self.material_id)}: the {names}"
            self._followed = state.time, self._quadrature.resolving(density, varying, what)
        return self._followed[1]

    def _quadrature_in(self, system: System) -> AdaptiveQuadrature:
        if self.boundary is None:
            chunks = [chunk for chunk in system.cells if chunk.material_id == self.material_id]
        else:
            chunks = system.faces(system.mesh.boundary(self.boundary))
        return AdaptiveQuadrature(system.mesh, chunks, system.gauss_points, on_faces=self.boundary is not None)
