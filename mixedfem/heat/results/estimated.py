"""Estimated intervals, for the results and the problems that have no guaranteed bound.

An interval is centred on the result of a solve of one degree higher. Its half-width is a part of the change from the
lower degree, which is scaled up if the bound on the energy shows that the higher degree has found only some of the
error. A part of the weighted errors of the cells is added, in case they have cancelled by chance.
"""

from collections.abc import Callable, Iterator
from heapq import nlargest
from operator import itemgetter

import numpy as np

from mixedfem.fem.functionals import Functional, LinearFunctional
from mixedfem.fem.space import Field
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.guaranteed import Enclosure
from mixedfem.heat.error.hierarchical import HigherDegree
from mixedfem.heat.results.functionals import HeatAcross, HeatIn
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.higher_degree import MAX_DEGREE, lagrange_of_degree
from mixedfem.reference.quadrature import Quadrature, at_nodes, at_nodes_of_face

FunctionalOf = Callable[[HeatState], Functional]
"""Makes the functional of one result for the space of any state."""

_TOLERANCE = 1e-8
"""The tolerance of the higher solve, relative to the residual of the lower solution."""
_ROUNDING = 1e-9
"""The fraction of a result that is allowed for rounding."""
_CANDIDATES = 24
"""The hottest cells, in which the peak is looked for. About so many tetrahedra share a vertex."""
_SHRINKING = (1 / 3, 1 / 10, 1 / 30)
"""The sizes of the lattices of that search, as fractions of the cell. Each spans the gaps of the one before."""

# These were fitted to the random problems of seeds 0 to 29. `benchmarks.coverage` tests them on others.
_OF_THE_CHANGE = 0.5
"""The part of the change of a result that the half-width has."""
_OF_THE_CELLS = 0.07
"""The part of the weighted errors of the cells that it has."""
_USUAL_SHORTFALL = 1.5
"""The ratio of the error to what the higher degree finds of it, where there is no bound to measure that."""
_MOST_SHORTFALL = 30
"""A greater ratio than this shows a poor bound on the energy, and not a poor solve."""


class Estimator:
    """Estimates intervals for a steady state. `energy_bound` bounds the energy norm of its error, if one is known."""

    def __init__(self, state: HeatState, energy_bound: float | None) -> None:
        self._state = state
        self._comm = comm = state.system.mesh.comm
        self._higher = HigherDegree(state, _TOLERANCE)
        self._found = comm.total([self._higher.squared_errors]) ** 0.5
        self._shortfall = _USUAL_SHORTFALL
        if energy_bound is not None and self._found:
            self._shortfall = float(np.clip(energy_bound / self._found, 1, _MOST_SHORTFALL))

    def relative_flux_error(self) -> float:
        """Return the error of −k∇T as a fraction of the flux, in the energy norm."""
        energy = self._comm.total([self._higher.energies]) ** 0.5
        return float(self._shortfall * self._found / energy) if energy else 0.0

    def enclosure(self, value: float, functional_of: FunctionalOf) -> Enclosure:
        """Return the interval of a result, which has this `value` in the given state."""
        state = self._higher.state
        functional = functional_of(state)
        weights = functional.weights(state) if isinstance(functional, HeatIn | HeatAcross) else None
        cells = self._higher.weighted_errors(functional, weights)
        total = self._comm.total([cells])
        centre = functional.value(state)
        half_width = self._shortfall * _OF_THE_CHANGE * abs(centre - value) + _OF_THE_CELLS * total
        half_width += _ROUNDING * abs(centre)
        if not total:
            cells = np.ones(len(cells))
        return Enclosure(centre - half_width, centre + half_width, half_width * cells / self._comm.total([cells]))

    def highest(self, where: str) -> Enclosure:
        """Return the interval of the highest temperature of a region or a boundary, which may lie between nodes."""
        T = self._higher.state.field("T")
        mesh = T.space.mesh
        rival = -np.inf
        candidates: list[tuple[float, CellValues]] = []
        for chunk in _lattices(mesh, where):
            values = T(chunk)
            rival = max(rival, (values + _OF_THE_CHANGE * np.abs(values - self._state.field("T")(chunk))).max())
            hottest = values.max(axis=1)
            for row in np.argsort(-hottest, kind="stable")[:_CANDIDATES]:
                candidates.append(
                    (hottest[row], CellValues(mesh.points, chunk.block, chunk.rows[[row]], chunk.quadrature))
                )
            candidates = nlargest(_CANDIDATES, candidates, key=itemgetter(0))
        peaks = [_peak(T, cell) for _, cell in candidates]
        _, rank, best = mesh.comm.max((value, mesh.comm.rank, i) for i, (value, _) in enumerate(peaks))
        chunks = [peaks[best][1]] if rank == mesh.comm.rank else []
        value = LinearFunctional.at("T", self._state.system.space, chunks).value(self._state)
        low, high, cells = self.enclosure(value, lambda state: LinearFunctional.at("T", state.system.space, chunks))
        return Enclosure(low, max(high, mesh.comm.min_max(np.array([rival]))[1]), cells)


def _peak(T: Field, cell: CellValues) -> tuple[float, CellValues]:
    """Return the highest value in one cell or face, and its place. The lattice is drawn in round its best point."""
    lattice = cell.quadrature.points

    def at(points: Array) -> CellValues:
        return CellValues(T.space.mesh.points, cell.block, cell.rows, Quadrature(points))

    best = lattice[T(cell).argmax()]
    for fraction in _SHRINKING:
        points = np.vstack([best, best + fraction * (lattice - best)])
        best = points[T(at(points)).argmax()]
    return T(at(best[None])).item(), at(best[None])


def _lattices(mesh: Mesh, where: str) -> Iterator[CellValues]:
    """Return the cells or faces of a name, with a fine lattice of points in each."""
    if where in mesh.regions:
        return mesh.cell_values(lambda block: at_nodes(lagrange_of_degree(block.shape, MAX_DEGREE)), mesh.region(where))
    return mesh.face_values(
        lambda block, side: at_nodes_of_face(lagrange_of_degree(block.shape, MAX_DEGREE), side), mesh.boundary(where)
    )
