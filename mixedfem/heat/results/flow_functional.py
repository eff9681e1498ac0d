"""The heat through one passage, as a weighted sum of what the cells and faces round it lose.

The cells' weights are the coefficients of a test function W that jumps from cell to cell. What conduction and storage
lose is then W·C T and W·S ΔT, and a march finds the rows W·C and W·S once.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.space import Field, Space
from mixedfem.fem.terms import Kept
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.results.equilibration import Weights
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.topology import SIDES, faces_coded
from mixedfem.numerics.tensors import Array

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


class Tally:
    """For the samples of one system. The `near` cells are those that have weights."""

    def __init__(self, weights: Weights, system: System, near: Array) -> None:
        self._weights = weights
        self._numbers = system.mesh.cell_numbers
        self._cells = list(system.mesh.chunks(system.gauss_points, near, system.parts))
        entries = weights.of_cells[self._numbers[near]].tocoo()
        self._entries = near[entries.row], entries.col, entries.data
        self._of_cells: WeakKeyDictionary[Sample, Array] = WeakKeyDictionary()
        self._rows: dict[Form, Kept[tuple[Array, Array]]] = defaultdict(Kept)
        weighted = faces_coded(np.flatnonzero(np.diff(weights.of_faces.indptr)))
        self.faces = system.faces(system.mesh.local_faces(weighted))
        self.of_faces = {
            sample: weights.of_faces[SIDES * self._numbers[sample.cells] + sample.quadrature.side].toarray()
            for sample in self.faces
        }

    def of_cells(self, sample: Sample) -> Array:
        if sample not in self._of_cells:
            self._of_cells[sample] = self._weights.of_cells[self._numbers[sample.cells]].toarray()
        return self._of_cells[sample]

    def weighted(self, losses: Array) -> Array:
        """Return the terms of the weighted sum of a (cells, functions) table of watts."""
        cells, functions, weights = self._entries
        return np.asarray(weights * losses[cells, functions])

    def moved(self, state: HeatState) -> list[Array]:
        """Watts that add up to what the `transport` takes from the cells."""
        system = state.system
        alpha = system.primal_share
        watts = []
        if alpha:
            depends = system.problem.conductivity_depends
            watts.append(alpha * self._times(weak_form.conduction, depends, "T", state.temperature_differences, state))
        if alpha < 1:
            watts.append((alpha - 1) * self._times(weak_form.coupling, frozenset(), "q", state["q"], state))
        return watts

    def stored(self, end: HeatState) -> list[Array]:
        """Joules that add up to what the cells have stored in the stage that ends there."""
        assert end.stage is not None
        midway = replace(end, time=end.stage.capacity_time)
        depends = end.system.storage.jacobian_depends
        if "T" not in depends:
            return [self._times(weak_form.capacity, depends, "T", end.T - end.stage.before, midway)]
        W = _Weighting(end.system.space, self)
        cells = midway.cells(self._cells)
        return [assembly.integrals(weak_form.stored_heat(cell.function(W), cell), cell) for cell in cells]

    def _times(self, form: Form, depends: frozenset[str], trial: str, vector: Array, state: HeatState) -> Array:
        """The terms of W · (the form's matrix) vector."""
        W = _Weighting(state.system.space, self)

        def against_W(function: Array, cell: HeatCell) -> Integrand:
            return form(cell.function(W), function, cell)

        def sparse_row() -> tuple[Array, Array]:
            row = assembly.vector(against_W, state.system.spaces[trial], state.cells(self._cells))
            return np.flatnonzero(row), row[row != 0]

        unknowns, entries = self._rows[form](state.key(depends), sparse_row)
        return np.asarray(entries * vector[unknowns])


class _Weighting(Field):
    """W. It has no coefficients that cells share."""

    def __init__(self, space: Space, tally: Tally) -> None:
        super().__init__(space, np.empty(0))
        self._tally = tally

    def _local(self, sample: Sample) -> Array:
        one = self.space.basis(sample.block).one
        return np.asarray(one * self._tally.of_cells(sample)[:, : len(one)])
