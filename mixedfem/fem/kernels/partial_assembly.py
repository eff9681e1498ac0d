"""Partial assembly: a matrix that is stored as its coefficients at quadrature points, and applied cell by cell.

The coefficients come from the form itself. It is called with unit values, unit gradients or a unit divergence, and with
NaN for whatever else it could take of its arguments. If no NaN comes out, the form uses only what it was given, and the
kernel represents it. Otherwise the matrix is assembled, so that an edited form is never applied wrongly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, Function
from mixedfem.fem.kernels.cell_loop import CellLoop
from mixedfem.fem.kernels.chunk_matrices import ChunkMatrices, FunctionTables, Group, grouped
from mixedfem.fem.kernels.factored import FactoredBuilder
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.basis import ROUNDING, Basis
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.quadrature import Quadrature


class Kernels(NamedTuple):
    """What the compiled loop needs to apply a matrix."""

    groups: list[Group]
    is_complete: bool = True
    """Whether they represent the whole form. If not, they still serve a preconditioner."""


class PartiallyAssembled:
    """A matrix that is applied by kernels if its spaces are large, and is otherwise assembled on first use."""

    def __init__(
        self, test: Space, trial: Space, kernels: Callable[[], Kernels], assemble: Callable[[], csr_array]
    ) -> None:
        self.test = test
        self.trial = trial
        self.shape = test.n_unknowns, trial.n_unknowns
        self._make_kernels = kernels
        self._assemble = assemble
        self._uses_kernels = (test.is_large or trial.is_large) and self.kernels.is_complete

    @classmethod
    def of_form(
        cls,
        form: assembly.Form,
        test: Space,
        trial: Space,
        chunks: Sequence[CellValues],
        cell: Callable[[CellValues], Cell],
    ) -> PartiallyAssembled:
        """Return the matrix of a bilinear form over some chunks. `cell` gives what the form sees of each."""
        on_faces = not chunks or chunks[0].quadrature.side is not None
        assemble = assembly.block_matrix if on_faces else assembly.matrix
        kernels = partial(_kernels, form, test, trial, chunks, cell)
        return cls(test, trial, kernels, lambda: assemble(form, test, trial, map(cell, chunks)))

    @cached_property
    def formed(self) -> csr_array:
        """The assembled matrix."""
        return self._assemble()

    @cached_property
    def kernels(self) -> Kernels:
        return self._make_kernels()

    def chunks(self) -> Iterator[ChunkMatrices]:
        """Yield the cell matrices of a symmetric matrix, a chunk at a time."""
        for group in self.kernels.groups:
            yield from group.chunks()

    def transposed(self) -> PartiallyAssembled:
        def kernels() -> Kernels:
            groups, is_complete = self.kernels
            return Kernels([Group(first, cells.transposed()) for first, cells in groups], is_complete)

        return PartiallyAssembled(self.trial, self.test, kernels, lambda: self.formed.T)

    def __add__(self, other: PartiallyAssembled) -> PartiallyAssembled:
        def kernels() -> Kernels:
            first, second = self.kernels, other.kernels
            return Kernels(first.groups + second.groups, first.is_complete and second.is_complete)

        return PartiallyAssembled(self.test, self.trial, kernels, lambda: self.formed + other.formed)

    def __matmul__(self, x: Array) -> Array:
        if not self._uses_kernels:
            return np.asarray(self.formed @ x)
        dtype = np.result_type(x, *{cells.coefficients.dtype for _, cells in self.kernels.groups})
        return self.add_product(x, np.zeros(self.shape[0], dtype))

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place."""
        if self._uses_kernels:
            return self._loop.add_product(x, onto)
        onto += self.formed @ x
        return onto

    @cached_property
    def _loop(self) -> CellLoop:
        return CellLoop([cells for _, cells in self.kernels.groups], self.test.dofmap)


class _Derivative(Enum):
    VALUE = auto()
    GRADIENT = auto()
    DIVERGENCE = auto()


_VALUES = _Derivative.VALUE, _Derivative.VALUE
_VALUE_AND_GRADIENT = _Derivative.VALUE, _Derivative.GRADIENT
_DIVERGENCES = _Derivative.DIVERGENCE, _Derivative.DIVERGENCE


def _kernels(
    form: assembly.Form, test: Space, trial: Space, chunks: Sequence[CellValues], cell: Callable[[CellValues], Cell]
) -> Kernels:
    """Derive the kernels' coefficients from a form."""
    if {test.mapping, trial.mapping} != {Mapping.IDENTITY}:
        return Kernels([], is_complete=False)
    candidates = [_VALUES, _VALUE_AND_GRADIENT]
    if test is trial and test.components == 3:
        candidates.append(_DIVERGENCES)
    is_complete = True

    def coefficient(derivatives: tuple[_Derivative, _Derivative], seen: Cell, otherwise: float) -> Array:
        of_test = _probe(test.components, derivatives[0], otherwise, is_trial=False)
        of_trial = _probe(trial.components, derivatives[1], otherwise, is_trial=True)
        with np.errstate(invalid="ignore"):
            return np.asarray(form(of_test, of_trial, seen))

    def matrices(chunk: CellValues) -> ChunkMatrices:
        nonlocal is_complete
        seen = cell(chunk)
        for derivatives in candidates.copy():
            found = coefficient(derivatives, seen, np.nan)
            if np.isfinite(found).all() and (derivatives != _DIVERGENCES or (found.real >= 0).all()):
                candidates.sort(key=derivatives.__ne__)  # the next chunk is likely to be alike
                break
        else:
            is_complete = False
            derivatives = _VALUES
            found = coefficient(derivatives, seen, 0.0) + np.zeros((test.components, trial.components, 1, 1))
        made = _chunk_matrices(derivatives, found, test, trial, chunk)
        if chunk.determinant.shape[-1] > 1:  # the cofactors of curved cells take as much memory as the matrix itself
            chunk.forget_cofactor()
        return made

    groups = grouped(map(matrices, chunks), FactoredBuilder.room_for(chunks))
    return Kernels(groups, is_complete)


@cache
def _probe(components: int, derivative: _Derivative, otherwise: float, *, is_trial: bool) -> Function:
    """Return an argument for a form. One derivative runs through its unit values, and the others are `otherwise`."""
    of_a_value = () if components == 1 else (components,)
    shapes = {_Derivative.VALUE: of_a_value, _Derivative.GRADIENT: (*of_a_value, 3), _Derivative.DIVERGENCE: ()}
    arrays = {name: np.full((*shape, 1, 1, 1, 1), otherwise) for name, shape in shapes.items()}
    n = int(np.prod(shapes[derivative]))
    arrays[derivative] = np.eye(n).reshape(*shapes[derivative], *((1, n) if is_trial else (n, 1)), 1, 1)
    value, gradient, divergence = arrays.values()
    return Function.of(value, lambda: gradient, (lambda: divergence) if components == 3 else None)


def _chunk_matrices(
    derivatives: tuple[_Derivative, _Derivative], coefficient: Array, test: Space, trial: Space, chunk: CellValues
) -> ChunkMatrices:
    """Pull a (test slots, trial slots, cells, points) coefficient back to the reference cell."""
    if derivatives == _DIVERGENCES:
        weights = np.sqrt(coefficient[0, 0] / chunk.determinant) * chunk.cofactor
        mixing = _mixing(weights, test, chunk, of_gradients=True)
        of_both = FunctionTables.of(test, chunk, test.gradients(chunk), mixing)
        return ChunkMatrices(of_both, _flat(weights), of_both, is_of_divergences=True)

    has_gradient = derivatives == _VALUE_AND_GRADIENT
    if has_gradient:
        by_axis = coefficient.reshape(test.components, trial.components, 3, *coefficient.shape[-2:])
        metric = chunk.cofactor if chunk.quadrature.side is None else chunk.inverse_jacobian() * chunk.stretch
        if by_axis.shape[-2:] == (1, 1):
            weights = np.tensordot(by_axis[..., 0, 0], metric, 1).swapaxes(1, 2)
        else:
            weights = einsum("ink...,kj...->ijn...", by_axis, metric)
    else:
        is_isotropic = test is trial and np.array_equal(
            coefficient, np.eye(test.components)[:, :, None, None] * coefficient[0, 0]
        )
        weights = (coefficient[0, 0] if is_isotropic else coefficient) * chunk.stretch
    with_fewer_rows = trial if has_gradient else test
    mixing = _mixing(weights, with_fewer_rows, chunk, of_gradients=has_gradient)
    of_test = FunctionTables.of(test, chunk, test.values(chunk)[None], mixing)
    if test is trial and not has_gradient:
        return ChunkMatrices(of_test, _flat(weights), of_test)
    tables = trial.gradients(chunk) if has_gradient else trial.values(chunk)[None]
    return ChunkMatrices(of_test, _flat(weights), FunctionTables.of(trial, chunk, tables, mixing))


def _flat(coefficient: Array) -> Array:
    return coefficient.reshape(-1, *coefficient.shape[-2:])


def _mixing(coefficient: Array, space: Space, chunk: CellValues, *, of_gradients: bool) -> Array | None:
    """Return a map to fewer quadrature points if the coefficient is constant in each cell, and otherwise None."""
    if coefficient.shape[-1] > 1:
        return None
    return _fewest_points(space.basis(chunk.block), chunk.quadrature, of_gradients)


@lru_cache(maxsize=64)
def _fewest_points(basis: Basis, quadrature: Quadrature, of_gradients: bool) -> Array:
    """Return the map to as many combinations of points as the tables of a basis have independent rows."""
    tables = quadrature.gradients(basis) if of_gradients else quadrature.values(basis)
    roots = np.sqrt(quadrature.weights)
    return np.asarray(roots[:, None] * scipy.linalg.orth((tables * roots).reshape(-1, len(roots)).T, rcond=ROUNDING))
