"""The stabilisation parameter τ, which weights the heat balance against Fourier's law, and the shape of cells.

Let M be the cell's mean of k⁻¹ (x − x̄)(x − x̄)ᵀ, and I₁ and I₂ its first two invariants. With p the order of T,

    τ = 9δ I₂ / (2p² I₁)

On a cube of side h that is 3δh² / (8p²k). On other cells it follows the *middle* one of the three extents. A τ from
the least would gain nothing on a plate, and one from the greatest would lock the cross-section of a needle.

A material that conducts best along one direction makes a cube flat in this sense, although T varies across it as much
as along it. The flux would then lock, so τ is divided by the part of the flatness that is due to the material.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from mixedfem.fem.space import Space
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.mesh.geometry import Block, CellValues
from mixedfem.mesh.topology import components
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.quadrature import at_nodes, gauss_quadrature
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, WEDGE, Shape
from mixedfem.runtime.errors import located
from mixedfem.values.value import derivative

_FLATTEST = 2000
"""The flatness beyond which τ falls behind a cell's width. The condition number grows as the square of this."""
_FLAT = 4
"""A cell is flat if its middle extent is more than this many times its least."""
_CLOSE = 0.3
"""Vertices of a flat cell that are nearer than this fraction of its width are on one line."""
_MAX_BENT = 10
"""The bend beyond which τ is reduced in a curved cell. The bend is about the square of its sag over its thickness."""
_HARMLESS = 2
"""The factor by which a material may raise the squared flatness of a cell with no locking: a ratio of 12 in k."""
_TUNED = {HEXAHEDRON: 1.0, WEDGE: 1.8, PYRAMID: 2.5, TETRAHEDRON: 3.5}
"""A factor on τ, so that one δ is near the best for every shape."""
_LONGEST_LINE = 2000
"""Lines that cross may join into a body, whose factors would be dense, so lines are cut at this length."""


class Extents(NamedTuple):
    """The sizes of cells at each point. Each length is divided by the root of the conductivity along it."""

    squared_diagonal: Array
    squared_width: Array
    """The squared side of a cube. In other cells it is from half to twice the square of the middle extent."""
    squared_flatness: Array
    """About the square of the middle extent over the least."""
    shortfall: Array
    """τ is divided by one plus this, which is small unless the cell is very flat, or flat and curved."""


class Tau:
    """The parameter τ in m³ K/W, at the points of a cell or of one of its faces."""

    def __init__(self, system: Discretisation, delta: float, *, against_locking: bool = True) -> None:
        self._against_locking = against_locking
        self.degree = system.space.degree
        self._factor = 3 * delta / (8 * self.degree**2)
        dtype = system.mesh.points.dtype
        self.volumes = np.empty(system.mesh.n_cells, dtype)
        self._moments = np.empty((3, 3, system.mesh.n_cells), dtype)
        self._bends = np.empty(system.mesh.n_cells, dtype)
        for chunk in system.cells:
            volumes, moments = _volumes_and_moments(chunk)
            self.volumes[chunk.cells] = volumes
            self._moments[:, :, chunk.cells] = moments
            spread = _spread(volumes / chunk.block.copies, moments)
            self._bends[chunk.cells] = spread / _spread(*_of_the_reference_cell(chunk.block.shape)) - 1
        self._invariants = _invariants(self._moments)

    def __call__(self, cell: HeatCell) -> Array:
        return self._of(cell.resistivity, cell.chunk)

    def slope(self, cell: HeatCell) -> Array:
        """Return dτ/dT."""

        def at(T: Array) -> Array:
            k = cell.material.conductivity(cell.chunk.x, cell.time, T)
            return self._of(tensors.inverse(k), cell.chunk)

        with located(cell.owner):
            return derivative(at, np.asarray(cell.T))

    def extents(self, cell: HeatCell) -> Extents:
        return self._extents(cell.resistivity, cell.chunk)

    def along_the_length(self, cell: HeatCell, q: Array) -> Array:
        """Return the part of a flux that runs along a needle, by three steps of the power method."""
        moments = 12 * self._moments[:, :, cell.chunk.cells, None]
        squared_diagonal = self.extents(cell).squared_diagonal
        for _ in range(3):
            q = tensors.times(moments, tensors.times(cell.resistivity, q)) / squared_diagonal
        return q

    def lines(self, state: ThermalState, space: Space) -> Array:
        """Return a label for each function. Functions that lie across the thickness of a thin cell share one."""
        system = state.system
        is_flat = np.zeros(system.mesh.n_cells, dtype=bool)
        for cell in state.cells(system.cells):
            is_flat[cell.chunk.cells] = self.extents(cell).squared_flatness.real.max(axis=1) > _FLAT**2
        links = [np.empty((2, 0), dtype=int)]
        for cell in state.cells(system.mesh.chunks(system.gauss_points, np.flatnonzero(is_flat), system.material_ids)):
            links.append(_close_functions(cell, self.extents(cell).squared_width.real.mean(axis=1), space))
        first, second = np.hstack(links)
        labels = components(first, second, space.size)
        # Lines that cross may join into a body, whose factors would be dense.
        order = np.argsort(labels, kind="stable")
        place_in_line = np.arange(space.size) - np.searchsorted(labels[order], labels[order])
        labels[order] = np.cumsum(place_in_line % _LONGEST_LINE == 0) - 1
        return labels

    def _of(self, resistivity: Array, chunk: CellValues) -> Array:
        extents = self._extents(resistivity, chunk)
        factor: Array | float = self._factor * _TUNED[chunk.block.shape]
        if self._against_locking and tensors.is_tensor(resistivity):
            of_the_material = extents.squared_flatness / self._extents(np.ones(1), chunk).squared_flatness
            factor = factor / np.where(of_the_material.real > _HARMLESS, of_the_material / _HARMLESS, 1)
        return np.asarray(factor * extents.squared_width / (1 + extents.shortfall))

    def _extents(self, resistivity: Array, chunk: CellValues) -> Extents:
        """Return the extents.

        The third invariant comes from the volume, which stays accurate in a thin or curved cell.
        """
        third = (self.volumes[chunk.cells, None] / chunk.block.copies) ** 2
        if tensors.is_tensor(resistivity):
            isotropic = np.ones(1)
            moments = self._moments.take(chunk.cells, axis=2)[..., None]
            first, second = _invariants(einsum("ij...,jk...->ik...", resistivity, moments))
            third = third * tensors.dot(resistivity[0], tensors.cofactor(resistivity)[0])
        else:
            isotropic = resistivity
            first, second = self._invariants.take(chunk.cells, axis=1)[..., None]
        squared_flatness = 2 * second**2 / (first * third)
        shortfall = squared_flatness / _FLATTEST**2 + self._bends[chunk.cells, None] / _MAX_BENT
        return Extents(isotropic * first, isotropic * second / first, squared_flatness, shortfall)


def _invariants(moments: Array) -> Array:
    """Return the first two invariants of twelve times the moments."""
    first = 12 * einsum("ii...->...", moments)
    return np.array([first, (first**2 - 12**2 * einsum("ij...,ji...->...", moments, moments)) / 2])


def _volumes_and_moments(chunk: CellValues) -> tuple[Array, Array]:
    """Return the volume of each cell, and its mean of (x − x̄)(x − x̄)ᵀ as (3, 3, cells)."""
    if chunk.determinant.shape[1] > 1:
        return _by_quadrature(chunk)
    volume, moments = _of_the_reference_cell(chunk.block.shape)
    jacobian = chunk.affine_jacobian[..., 0]
    return volume * chunk.determinant[:, 0], einsum("ikc,jkc->ijc", moments @ jacobian, jacobian)


def _by_quadrature(chunk: CellValues) -> tuple[Array, Array]:
    volumes = chunk.measure.sum(axis=1)
    fractions = chunk.measure / volumes[:, None]
    nodes = chunk.nodes
    x = chunk.quadrature.value_of(chunk.block.basis, nodes - nodes[:, :, :1])
    offsets = x - einsum("icq,cq->ic", x, fractions)[..., None]
    return volumes, einsum("icq,jcq->ijc", offsets * fractions, offsets)


@cache
def _of_the_reference_cell(shape: Shape) -> tuple[Array, Array]:
    reference = Block(shape, np.arange(len(shape.corners))[None])
    (chunk,) = reference.chunks(shape.vertices, gauss_quadrature(shape, 3))
    volumes, moments = _by_quadrature(chunk)
    return volumes[0], moments[..., 0]


def _spread(volumes: Array, moments: Array) -> Array:
    """Return a measure that is the same for all affine cells of one shape, and grows as a thin cell is bent."""
    return np.asarray(tensors.dot(moments[0], tensors.cofactor(moments)[0]) / volumes**2)


def _close_functions(cell: HeatCell, squared_widths: Array, space: Space) -> Array:
    """Return the (2, pairs) functions whose nodes are much closer than the width of their cell."""
    block = cell.chunk.block
    nodes = CellValues(space.mesh.points.real, block, cell.chunk.rows, at_nodes(space.basis(block)))
    first, second = np.triu_indices(nodes.x.shape[2], 1)
    steps = nodes.x[:, :, first] - nodes.x[:, :, second]
    resistivity = cell.resistivity.real.mean(axis=-1, keepdims=True)
    distances = np.sqrt(tensors.dot(steps, tensors.times(resistivity, steps)))
    close = _CLOSE / space.display_degree * np.sqrt(2 * squared_widths[:, None])
    rows, pairs = np.nonzero(distances < close)
    functions = space.local(nodes)[0]
    return np.array([functions[rows, first[pairs]], functions[rows, second[pairs]]])
