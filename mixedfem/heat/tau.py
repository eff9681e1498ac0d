"""τ, the weight of the heat balance against Fourier's law, and the shapes of cells as the heat sees them.

    τ = 3δ / (2p²) · the cell's mean of (x − x̄)·k⁻¹(x − x̄)

where p is the order of T. On a cube of side h that is 3δh² / (8p²k). It follows a cell's greatest extent, where the
error is made: a τ from the least extent would gain nothing on a thin cell.
"""

from __future__ import annotations

import numpy as np

from mixedfem import tensors
from mixedfem.errors import located
from mixedfem.fem.space import Space
from mixedfem.fem.system import System
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.topology import components
from mixedfem.reference.quadrature import at_nodes
from mixedfem.tensors import Array, einsum
from mixedfem.values import derivative

THINNEST = 2000
"""The aspect beyond which τ falls behind a cell's length. The condition number grows as the square of this."""
_THIN = 4
_CLOSE = 0.24
"""Vertices of a thin cell that are nearer than this fraction of its diameter are on one line."""
_LONGEST_LINE = 2000


class Tau:
    """In m³ K/W, at the points of a cell or of one of its faces."""

    def __init__(self, system: System, delta: float) -> None:
        order = 2 if system.spaces["T"].quadratic else 1
        self._factor = 1.5 * delta / order**2
        dtype = system.mesh.points.dtype
        self.volumes = np.empty(system.mesh.n_cells, dtype)
        self._moments = np.empty((3, 3, system.mesh.n_cells), dtype)
        """The mean of (x − x̄)(x − x̄)ᵀ."""
        for sample in system.cells:
            measure = sample.measure
            volumes = measure.sum(axis=1)
            fractions = measure / volumes[:, None]
            nodes = sample.nodes
            x = sample.quadrature.value_of(sample.block.basis, nodes - nodes[:, :, :1])
            offsets = x - einsum("icq,cq->ic", x, fractions)[..., None]
            self.volumes[sample.cells] = volumes
            self._moments[:, :, sample.cells] = einsum("icq,jcq->ijc", offsets * fractions, offsets)

    def __call__(self, cell: HeatCell) -> Array:
        return self._of(cell.resistivity, cell.sample.cells)

    def slope(self, cell: HeatCell) -> Array:
        """dτ/dT."""

        def at(T: Array) -> Array:
            k = cell.material.conductivity(cell.sample.x, cell.time, T)
            return self._of(tensors.inverse(k), cell.sample.cells)

        with located(cell.owner):
            return derivative(at, np.asarray(cell.T))

    def aspects(self, cell: HeatCell) -> Array:
        """For each cell, about its length over its thickness, each over the root of the conductivity along it."""
        squares = self._size_and_thinness(cell.resistivity, cell.sample.cells)[1]
        return np.asarray(np.sqrt(np.abs(squares).max(axis=1)))

    def lines(self, state: HeatState, space: Space) -> Array:
        """A label for each function. Those that lie across the thickness of a thin cell share one."""
        links = [np.empty((2, 0), dtype=int)]
        for cell in state.cells(state.system.cells):
            is_thin = self.aspects(cell) > _THIN
            if is_thin.any():
                links.append(_close_functions(cell, is_thin, space))
        first, second = np.hstack(links)
        labels = components(first, second, space.size)
        # Lines that cross may join into a body, whose factors would be dense.
        order = np.argsort(labels, kind="stable")
        place_in_line = np.arange(space.size) - np.searchsorted(labels[order], labels[order])
        labels[order] = np.cumsum(place_in_line % _LONGEST_LINE == 0) - 1
        return labels

    def _of(self, resistivity: Array, cells: Array) -> Array:
        size, thinness = self._size_and_thinness(resistivity, cells)
        return np.asarray(self._factor * size / (1 + thinness / THINNEST**2))

    def _size_and_thinness(self, resistivity: Array, cells: Array) -> tuple[Array, Array]:
        """The trace of k⁻¹ times the moments; and the square of the aspect, which is right for plates and needles."""
        moments = self._moments[:, :, cells, None]
        squared_volumes = self.volumes[cells, None] ** 2
        isotropic = resistivity
        if tensors.is_tensor(resistivity):
            isotropic = np.ones(1)
            moments = einsum("ij...,jk...->ik...", resistivity, moments)
            squared_volumes = squared_volumes * tensors.dot(resistivity[0], tensors.cofactor(resistivity)[0])
        trace = einsum("ii...->...", moments)
        second_invariant = (trace**2 - einsum("ij...,ji...->...", moments, moments)) / 2
        return isotropic * trace, 864 * trace * second_invariant / squared_volumes


def _close_functions(cell: HeatCell, is_thin: Array, space: Space) -> Array:
    """(2, pairs)."""
    block = cell.sample.block
    nodes = Sample(space.mesh.points.real, block, cell.sample.rows[is_thin], at_nodes(space.basis(block)))
    first, second = np.triu_indices(nodes.x.shape[2], 1)
    steps = nodes.x[:, :, first] - nodes.x[:, :, second]
    resistivity = cell.resistivity.real.mean(axis=-1, keepdims=True)
    resistivity = np.broadcast_to(resistivity, (*resistivity.shape[:-2], len(is_thin), 1))[..., is_thin, :]
    distances = np.sqrt(tensors.dot(steps, tensors.times(resistivity, steps)))
    close = (_CLOSE / 2 if space.quadratic else _CLOSE) * distances.max(axis=1, keepdims=True)
    rows, pairs = np.nonzero(distances < close)
    functions = space.local(nodes)[0]
    return np.array([functions[rows, first[pairs]], functions[rows, second[pairs]]])
