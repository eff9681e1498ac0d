"""The flux that is in exact balance, however roughly its multipliers have been solved for.

What the solve leaves over at a face is taken from the cells beside it. That unbalances those cells, and a spanning tree
then carries their excess out of the body. The solve goes on only until those flows have little energy.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from mixedfem.mesh.topology import SIDES, distinct
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.solvers.hybridisation.condensed_cells import CondensedCells
from mixedfem.solvers.hybridisation.spanning_tree import SpanningTree
from mixedfem.solvers.hybridisation.trace_system import TraceSystem
from mixedfem.solvers.hybridisation.traces import Traces, reference_tables
from mixedfem.solvers.solver import Solver

_ROUGH_TOLERANCE = 3e-3
"""The first tolerance of a large solve. It leaves so little to the tree that a second solve is seldom needed."""
_FINE_TOLERANCE = 1e-6
"""The tolerance of a small solve, which takes no time worth saving."""
_TREE_ENERGY = 0.02
"""The flows along the tree may add this fraction to the energy."""
_MAX_SOLVES = 4
"""Each further solve gains at least a digit, so more would only be working on rounding."""


class Balancing:
    """Joins the fluxes of `cells` at their faces. For the other arguments, see `TraceSystem`."""

    def __init__(
        self, traces: Traces, cells: Sequence[CondensedCells], films: csr_array, linear: Callable[[], csr_array]
    ) -> None:
        self._traces = traces
        self._cells = cells
        self._films = films
        self._system = TraceSystem(traces, cells, films, linear)
        uses_petsc = traces.mesh.comm.uses_petsc
        self._solve = Solver("iterative" if uses_petsc else "auto").linear_solver(
            self._system.for_petsc() if uses_petsc else self._system
        )
        self._tolerance = _ROUGH_TOLERANCE if traces.is_large else _FINE_TOLERANCE
        self.tree = self._tree()

    def __call__(self, flux: Array, outflow: Array) -> Array:
        """Return the flux of least energy that has the divergence of a given one, and is continuous.

        The given `flux` has the least energy in each cell by itself, and is overwritten. So is `outflow`, which holds
        the moments of what leaves the body at each face when the multipliers are zero. A film takes more in proportion
        to them.
        """
        traces = self._traces
        sources = self._totals(flux)
        residual = (traces.summed(flux) - outflow)[traces.free]
        energy = 0.0
        tolerance = self._tolerance
        for _ in range(_MAX_SOLVES):
            energy += self._step(flux, outflow, residual, tolerance)
            residual = (traces.summed(flux) - outflow)[traces.free]
            imbalances = sources - self._totals(flux)
            for moment, surplus in self._surpluses(residual):
                imbalances += surplus * traces.one.take(traces.numbers[:, moment], mode="clip")
            along_the_tree, added = self.tree.outflows(imbalances)
            if added <= _TREE_ENERGY * abs(energy):
                break
            tolerance = max(np.sqrt(_TREE_ENERGY * abs(energy) / added) / 2, _FINE_TOLERANCE)
        for moment, surplus in self._surpluses(residual):
            flux[:, moment] -= surplus
        self._add_uniformly(along_the_tree, flux)
        return flux

    def _step(self, flux: Array, outflow: Array, residual: Array, tolerance: float) -> float:
        """Solve for the multipliers of a residual, change the flux and the outflow by them, and return their energy."""
        traces = self._traces
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # no error of the solve can do harm
            solution = self._solve(residual.copy() if traces.mesh.comm.uses_petsc else residual, tolerance)
        multipliers = np.zeros(traces.size)
        multipliers[traces.free] = solution
        for group in self._cells:
            response = group.response(multipliers[traces.numbers[group.cells, : group.tables.n_traces]])
            flux[group.cells, : response.shape[1]] -= response
        outflow += self._films @ multipliers
        return traces.mesh.comm.total([solution * residual])

    def _surpluses(self, residual: Array) -> Iterator[tuple[int, Array]]:
        """Yield each moment of the cells, with their shares of its residual. A better conductor has more."""
        traces = self._traces
        system = self._system
        excess = np.zeros(traces.size + 1)
        excess[traces.free] = system.index_map.scatter_reverse(residual.copy())
        excess[traces.free] /= system.diagonal[traces.free]
        for moment in range(traces.width):
            yield moment, system.cell_diagonals[:, moment] * excess[traces.numbers[:, moment]]

    def _add_uniformly(self, outflows: Array, flux: Array) -> None:
        """Add (cells, sides) outflows to a flux, each spread evenly over its reference face."""
        for block in self._traces.mesh.blocks:
            tables = reference_tables(self._traces.space.basis(block))
            ones = _ones_by_side(tables.sides, tables.outflows)
            squares = einsum("is,is->s", ones, ones)
            cells = slice(block.start, block.start + len(block))
            for moment, side in enumerate(tables.sides):
                flux[cells, moment] += outflows[cells, side] * (ones[moment, side] / squares[side])

    def _totals(self, flux: Array) -> Array:
        """Return all that flows out of each cell."""
        space = self._traces.space
        outflows = [reference_tables(space.basis(block)).outflows for block in space.mesh.blocks]
        return np.concatenate(
            [
                flux[block.start : block.start + len(block), : len(row)] @ row
                for block, row in zip(space.mesh.blocks, outflows, strict=True)
            ]
        )

    def _tree(self) -> SpanningTree:
        traces = self._traces
        mesh = traces.mesh
        lowest = np.full(
            (mesh.n_cells, SIDES), -1, dtype=np.int32
        )  # a face is known by the lowest number among its moments
        resistances = np.zeros(lowest.shape)
        face_of_moment = np.zeros(traces.size, dtype=np.int32)
        for group in self._cells:
            sides = group.tables.sides
            n_sides = sides[-1] + 1
            numbers = traces.numbers[group.cells, : len(sides)]
            of_sides = np.minimum.reduceat(numbers, np.searchsorted(sides, np.arange(n_sides)), axis=1)
            lowest[group.cells, :n_sides] = of_sides
            face_of_moment[numbers] = of_sides[:, sides]
            ones = _ones_by_side(sides, group.tables.outflows)[:, :n_sides]
            resistances[group.cells, :n_sides] = 1 / group.conductances(ones)
        faces = distinct(lowest[lowest >= 0])
        places = np.full(traces.size + 1, -1, dtype=np.int32)
        places[faces] = np.arange(len(faces))
        index_map = traces.index_map.only(faces)
        films = np.bincount(face_of_moment, traces.one * (self._films @ traces.one), traces.size)[faces]
        with np.errstate(divide="ignore"):
            exits = 1 / np.abs(index_map.scatter_reverse(films))
        exits[traces.is_fixed[faces]] = np.finfo(float).tiny
        return SpanningTree(places[lowest], resistances, exits, index_map, mesh.comm)


def _ones_by_side(sides: Array, outflows: Array) -> Array:
    """Return the (moments, sides) moments of the constant 1 on each side of a cell."""
    return np.asarray((sides[:, None] == np.arange(SIDES)) * outflows[: len(sides), None])
