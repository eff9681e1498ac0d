"""The heat flow through an internal surface, computed from equilibrated cell residuals.

The weights of the cells are the coefficients of a discontinuous test function W. The residuals of conduction and
storage are then W·C T and W·S ΔT, and a transient run assembles the rows W·C and W·S once.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.space import CellwiseField, Space
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.results.equilibration import Weights
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.topology import SIDES, faces_coded
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache


class FlowFunctional:
    """The weights of one surface, on the chunks of one system. The `near` cells are those that have weights."""

    def __init__(self, weights: Weights, system: HeatEquations, near: Array) -> None:
        self._weights = weights
        self._numbers = system.mesh.cell_numbers
        self.cells = list(system.mesh.chunks(system.gauss_points, near, system.material_ids))
        entries = weights.of_cells[self._numbers[near]].tocoo()
        self._entries = near[entries.row], entries.col, entries.data
        self._of_cells: WeakKeyDictionary[CellValues, Array] = WeakKeyDictionary()
        self._rows: dict[Form, Cache[tuple[Array, Array]]] = defaultdict(Cache)
        weighted = faces_coded(np.flatnonzero(np.diff(weights.of_faces.indptr)))
        self.faces = system.faces(system.mesh.local_faces(weighted))
        self.of_faces = {
            chunk: weights.of_faces[SIDES * self._numbers[chunk.cells] + chunk.quadrature.side].toarray()
            for chunk in self.faces
        }

    def of_cells(self, chunk: CellValues) -> Array:
        if chunk not in self._of_cells:
            self._of_cells[chunk] = self._weights.of_cells[self._numbers[chunk.cells]].toarray()
        return self._of_cells[chunk]

    def test_function(self, space: Space) -> CellwiseField:
        """Return W, which jumps from cell to cell."""

        def coefficients(chunk: CellValues) -> Array:
            one = space.basis(chunk.block).one
            return np.asarray(one * self.of_cells(chunk)[:, : len(one)])

        return CellwiseField(space, coefficients)

    def weighted(self, losses: csr_array) -> Array:
        """Return the terms of the weighted sum of a (cells, functions) table of watts."""
        cells, functions, weights = self._entries
        return np.asarray(weights * losses[cells, functions]) if len(cells) else weights

    def moved(self, state: HeatState) -> list[Array]:
        """Return watts that add up to what the `transport` terms take from the cells."""
        system = state.system
        alpha = system.primal_weight
        watts = []
        if alpha:
            depends = system.problem.conductivity_depends
            watts.append(alpha * self._times(weak_form.conduction, depends, "T", state.shifted_temperature, state))
        if alpha < 1:
            watts.append((alpha - 1) * self._times(weak_form.coupling, frozenset(), "q", state["q"], state))
        return watts

    def stored(self, end: HeatState) -> list[Array]:
        """Return joules that add up to what the cells have stored in the stage that ends in a state."""
        assert end.stage is not None
        midway = replace(end, time=end.stage.capacity_time)
        depends = end.system.storage.jacobian_depends
        if "T" not in depends:
            return [self._times(weak_form.capacity, depends, "T", end.T - end.stage.before, midway)]
        W = self.test_function(end.system.space)
        cells = midway.cells(self.cells)
        return [assembly.integrals(weak_form.stored_heat(cell.function(W), cell), cell) for cell in cells]

    def _times(self, form: Form, depends: frozenset[str], trial: str, vector: Array, state: HeatState) -> Array:
        """Return the terms of the product W · (the matrix of a form) · vector."""
        W = self.test_function(state.system.space)

        def against_W(function: Array, cell: HeatCell) -> Integrand:
            return form(cell.function(W), function, cell)

        def sparse_row() -> tuple[Array, Array]:
            row = assembly.vector(against_W, state.system.spaces[trial], state.cells(self.cells))
            return np.flatnonzero(row), row[row != 0]

        unknowns, entries = self._rows[form](state.key(depends), sparse_row)
        return np.asarray(entries * vector[unknowns])
