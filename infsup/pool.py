"""The candidate functions of a search for stable pairs, with the matrices of them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import mixedfem as mf
from infsup.lattice import DefiniteNorm, Folding, Lattice, by_component, in_orthonormal_rows, root_of
from infsup.worst_conductivity import Derivatives, DirectionalLattice
from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, dot, grad
from mixedfem.fem.space import Space
from mixedfem.heat.terms import weak_form
from mixedfem.numerics.tensors import Array
from mixedfem.reference import orbits
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import Shape

HIGHEST_DEGREE = 7
"""The highest degree whose products the quadrature rules integrate exactly."""
_SINGULAR = 1e-10
"""A scaled Gram matrix with a smaller eigenvalue belongs to linearly dependent functions."""


class Pool:
    """The matrices of one periodic unit whose flux has every candidate set. Those of a pair are submatrices of them."""

    def __init__(self, shape: Shape, n_nodes: int, names: Sequence[str], edges: Array) -> None:
        self.edges = edges
        self.nodal = lagrange(shape, n_nodes)
        candidates = {name: orbits.functions(shape, name) for name in names}
        self.names = [name for name, functions in candidates.items() if not self._has_already(functions[0])]
        self.sets = [candidates[name] for name in self.names]
        everything = Basis(
            shape, [*self.nodal.functions, *(function for functions in self.sets for function in functions)]
        )
        self._set_of_function = np.repeat(np.arange(-1, len(self.names)), [n_nodes, *map(len, self.sets)])
        self._gram = everything.gram(everything.gauss_points)

        self._mesh = mf.box((1, 1, 1), shape=shape.name).mapped(lambda *x: edges.T @ x)
        cells = list(map(Cell, self._mesh.cell_values(everything.gauss_points, self._mesh.region("all"))))
        temperature = Space.on(self._mesh, {shape: self.nodal})
        flux = Space.on(self._mesh, {shape: everything})
        self._A = assembly.matrix(lambda V, q, cell: V * q, flux, flux, cells).toarray()
        self._derivatives = Derivatives.of(temperature, flux, everything.gauss_points)
        B = assembly.matrix(weak_form.coupling, temperature, Space(flux.dofmap, 3), cells).toarray()
        C = assembly.matrix(lambda P, T, cell: dot(grad(P), grad(T)), temperature, temperature, cells).toarray()
        self._root = root_of(C, 1)
        self._couplings = in_orthonormal_rows(by_component(B), self._root)
        self._temperature = Folding.of(temperature, edges)
        self._flux = Folding.of(flux, edges)
        self._set_of_unknown = np.empty(flux.size, dtype=int)
        self._set_of_unknown[flux.dofmap.dofs[self._mesh.blocks[0]]] = self._set_of_function
        self._is_inside = np.array([entity == shape.interior for entity in everything.entities])

    def _has_already(self, function: Any) -> bool:
        both = Basis(self.nodal.shape, [*self.nodal.functions, function])
        return not _is_regular(both.gram(HIGHEST_DEGREE + 1))

    def is_independent(self, chosen: Sequence[int]) -> bool:
        included = np.isin(self._set_of_function, [-1, *chosen])
        return _is_regular(self._gram[included][:, included])

    def lattice(self, chosen: Sequence[int]) -> Lattice:
        included, norm = self._flux_of(chosen)
        return Lattice(self._root, self._couplings[:, :, included], self._temperature, norm)

    def directional_lattice(self, chosen: Sequence[int]) -> DirectionalLattice:
        included, norm = self._flux_of(chosen)
        derivatives = self._derivatives._replace(of_flux=self._derivatives.of_flux[:, included])
        return DirectionalLattice(derivatives, self._temperature, norm)

    def costs(self, chosen: Sequence[int]) -> tuple[int, float, float]:
        """Return the functions of a flux component, the unknowns per cell, and those that condensation leaves."""
        included = np.isin(self._set_of_function, [-1, *chosen])
        flux = self._flux.only(np.flatnonzero(np.isin(self._set_of_unknown, [-1, *chosen])))
        unknowns = (self._temperature.size + 3 * flux.size) / self._mesh.n_cells
        inside = 3 * self._is_inside[included].sum() + self._is_inside[: len(self.nodal)].sum()
        return int(included.sum()), unknowns, round(float(unknowns - inside), 9)

    def _flux_of(self, chosen: Sequence[int]) -> tuple[Array, DefiniteNorm]:
        included = np.flatnonzero(np.isin(self._set_of_unknown, [-1, *chosen]))
        return included, DefiniteNorm(self._A[np.ix_(included, included)], self._flux.only(included))


def _is_regular(gram: Array) -> bool:
    scale = gram.diagonal() ** -0.5
    return bool(np.linalg.eigvalsh(scale[:, None] * gram * scale)[0] > _SINGULAR)
