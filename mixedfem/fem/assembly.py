"""Assembly of the vector or the matrix of a form.

A form is linear in the value and the gradient of each argument. It is therefore called once for a chunk of cells, with
unit values and unit gradients in place of the basis functions, each along an axis of its own. The result is the
coefficient of each at every quadrature point, and one matrix product with the tabulated basis integrates the chunk.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import chain, product
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.sparse import coo_array, csr_array

from mixedfem.fem.forms import Cell, FacePair, Function, Sides
from mixedfem.fem.kernels import sparse
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum, scatter_add
from mixedfem.reference.mappings import Mapping
from mixedfem.runtime.errors import InputError

Form = Callable[..., Array]
Domain = Iterable[Cell | FacePair]
"""The cells or faces of an integral, or pairs of faces whose points are the same on both sides."""

_SLOTS = 4
"""Each component has four slots: its scalar part, and the three entries of its vector part."""
_ENTRIES_PER_BATCH = 500_000
"""The entries of cell matrices that are held before they are summed, which bounds the memory of assembly."""


def vector(form: Form, space: Space, domain: Domain) -> Array:
    """Assemble the vector ∫ form(test function, cell), with an entry for each unknown of the space."""
    unknowns = [np.empty(0, dtype=np.int32)]
    values = [np.empty(0)]
    for component, local in local_vectors(form, space, domain):
        unknowns.append(component.unknowns.ravel())
        values.append((local if component.signs is None else local * component.signs).ravel())
    return scatter_add(np.concatenate(unknowns), np.concatenate(values), space.n_unknowns)


def local_vectors(form: Form, space: Space, domain: Domain) -> Iterator[tuple["_Component", Array]]:
    """Yield the (cells, functions) cell vectors of a linear form, for each chunk, side and component."""
    for cell in domain:
        chunks = _chunks(cell)
        test = _unit_function(space.components, space.mapping, len(chunks), is_trial=False)
        coefficients = _checked(form(test, cell), space.components * len(chunks), 0)[:, :, 0, 0]
        for component, coefficient in zip(_components(space, chunks), coefficients, strict=True):
            used = coefficient.any(axis=(1, 2))
            if used.any():
                weights = component.pulled_back(coefficient, used) * chunks[0].measure
                tables = component.tables(used)
                if tables.ndim == 3:
                    yield component, np.sum(weights @ tables.swapaxes(1, 2), axis=0)
                else:
                    yield component, einsum("acq,aicq->ci", weights, tables)


def matrix(form: Form, test: Space, trial: Space, domain: Domain) -> csr_array:
    """Assemble the sparse matrix ∫ form(test function, trial function, cell)."""
    return _summed(_local_matrices(form, test, trial, domain), (test.n_unknowns, trial.n_unknowns))


def of_cell_matrices(space: Space, chunks: Sequence[CellValues], matrices: Callable[[CellValues], Array]) -> csr_array:
    """Assemble a matrix over a scalar space, given the (cells, functions, functions) matrices of any of all chunks."""
    imaginary: list[CellValues] = []

    def signed(chunks: Iterable[CellValues]) -> Iterator[tuple[Array, Array]]:
        for chunk in chunks:
            local = matrices(chunk)
            if np.iscomplexobj(local):
                imaginary.append(chunk)
            functions, signs = space.local(chunk)
            yield local if signs is None else local * signs[:, :, None] * signs[:, None, :], functions

    if space.is_large:
        blocks = ((np.ascontiguousarray(local.real)[None, None], rows, rows) for local, rows in signed(chunks))
        real = sparse.assembled(sparse.pattern(space.dofmap), (1, 1), blocks)
        if not imaginary:
            return real
    entries = (np.broadcast_arrays(local, rows[:, :, None], rows[:, None]) for local, rows in signed(chunks))
    return _summed(((values.ravel(), i.ravel(), j.ravel()) for values, i, j in entries), (space.size, space.size))


def block_matrix(form: Form, test: Space, trial: Space, cells: Iterable[Cell]) -> sparse.Matrix:
    """Assemble the same matrix as `matrix`, with a block for each pair of functions, by the compiled loops if large.

    The domain is some faces, or else all cells with one space for both arguments.
    """
    block = test.components, trial.components
    remaining = iter(cells)
    first = next(remaining, None)
    cells = chain([] if first is None else [first], remaining)
    if first is None or not (trial.is_large and np.isrealobj(trial.mesh.points)):
        assembled = matrix(form, test, trial, cells)
        return assembled if block == (1, 1) else assembled.tobsr(block)
    imaginary: list[Cell] = []
    pieces: Iterable[sparse.Piece] = _real_pieces(form, test, trial, cells, imaginary)
    if first.chunk.quadrature.side is None:
        pattern = sparse.pattern(test.dofmap)
    elif pieces := list(pieces):
        _, rows, columns = zip(*pieces, strict=True)
        pattern = sparse.Pattern.of(rows, columns, (test.size, trial.size))
    else:
        return matrix(form, test, trial, []).tobsr(block)
    real = sparse.assembled(pattern, block, pieces)
    return real + 1j * matrix(form, test, trial, imaginary).imag if imaginary else real


def _real_pieces(
    form: Form, test: Space, trial: Space, cells: Iterable[Cell], imaginary: list[Cell]
) -> Iterator[sparse.Piece]:
    """Yield the real cell matrices of each chunk. Chunks that also have an imaginary part are added to `imaginary`."""
    for cell in cells:
        coupled = list(couplings(form, test, trial, cell))
        if not coupled:
            continue
        rows = np.ascontiguousarray(coupled[0].row.unknowns // test.components)
        columns = np.ascontiguousarray(coupled[0].column.unknowns // trial.components)
        local = np.zeros((test.components, trial.components, *rows.shape, columns.shape[1]))
        for coupling in coupled:
            local[coupling.row.component, coupling.column.component] = coupling.local_matrices().real
        if any(np.iscomplexobj(coupling.weights) for coupling in coupled):
            imaginary.append(cell)
        yield local, rows, columns


def integrals(integrand: Array, cell: Cell) -> Array:
    """Return the integral of an integrand over each cell or face of a chunk."""
    measure = cell.chunk.measure
    return einsum("cq->c", np.reshape(integrand * measure, measure.shape))


def _chunks(cell: Cell | FacePair) -> list[CellValues]:
    return [cell.first.chunk, cell.second.chunk] if isinstance(cell, FacePair) else [cell.chunk]


@cache
def _unit_function(components: int, mapping: Mapping, sides: int, is_trial: bool) -> Function | Sides:
    """Return an argument for a form. Along its own axis, one slot after another is 1 and the rest are 0."""
    n = sides * components * _SLOTS
    units = np.eye(n).reshape(sides, components, _SLOTS, *((1, n) if is_trial else (n, 1)), 1, 1)
    units.flags.writeable = False

    def refuse() -> NoReturn:
        raise InputError(f"a function with the {mapping.value} mapping has no gradient")

    def on_a_side(slots: Array) -> Function:
        if mapping is not Mapping.IDENTITY:
            return Function.of(
                slots[0, 1:], refuse, (lambda: slots[0, 0]) if mapping is Mapping.CONTRAVARIANT else None
            )
        if components == 1:
            return Function.of(slots[0, 0], lambda: slots[0, 1:])
        return Function.of(slots[:, 0], lambda: slots[:, 1:])

    return on_a_side(units[0]) if sides == 1 else Sides(*map(on_a_side, units))


def _checked(integrand: Any, test_components: int, trial_components: int) -> Array:
    """Reshape an integrand to (test components, slots, trial components, slots, cells, points), or refuse it."""
    if isinstance(integrand, Sides):
        raise InputError("a form between cells must make one value of the two sides, by jump or average")
    integrand = np.asarray(integrand)
    if integrand.shape[:-2] != (_SLOTS * test_components, _SLOTS * trial_components or 1):
        arguments = "its test function and to its trial function" if trial_components else "its test function"
        raise InputError(f"a form must return one number at each point, in proportion to {arguments}")
    trial_axes = (trial_components, _SLOTS) if trial_components else (1, 1)
    return np.reshape(integrand, (test_components, _SLOTS, *trial_axes, *integrand.shape[-2:]))


class _Component(NamedTuple):
    """One component of a space's functions, on one side of a face. `used` masks the slots that a form involves."""

    space: Space
    chunk: CellValues
    component: int
    unknowns: Array
    signs: Array | None
    vector_matrix: Callable[[], Array]
    """Gives the matrix that maps the vector part of a function, which all the components of a side share."""
    functions: Array | slice = slice(None)
    """The functions of the basis that are included."""

    def tables(self, used: Array) -> Array:
        """Return the (slots, functions, points) tables of the basis on the reference cell, for the slots that are used.

        If each cell has points of its own, an axis for the cells comes before the last.
        """
        values = [self.space.values(self.chunk)] if used[0] else []
        gradients = list(self.space.gradients(self.chunk)) if used[1:].any() else []
        return np.array([*values, *gradients])[:, self.functions]

    def reached(self, used: Array) -> "_Component":
        """Leave out the functions that vanish on a face, if the form involves no gradient there."""
        side = self.chunk.quadrature.side
        if side is None or used[1:].any() or self.space.mapping is not Mapping.IDENTITY:
            return self
        functions = self.space.basis(self.chunk.block).on_face(side)
        signs = None if self.signs is None else self.signs[:, functions]
        return self._replace(unknowns=self.unknowns[:, functions], signs=signs, functions=functions)

    def pulled_back(self, coefficient: Array, used: Array) -> Array:
        """Turn the coefficient of each slot, along the first axis, into that of each of the `tables`."""
        factor = self.space.mapping.scalar_factor(self.chunk)
        of_scalar = coefficient[:1] if factor is None else coefficient[:1] * factor
        if not used[1:].any():
            return of_scalar
        of_vector = self.along_reference_axes(coefficient[1:])
        if not used[0]:
            return of_vector
        shape = np.broadcast_shapes(of_scalar.shape[1:], of_vector.shape[1:])
        return np.concatenate([np.broadcast_to(of_scalar, (1, *shape)), np.broadcast_to(of_vector, (3, *shape))])

    def along_reference_axes(self, coefficient: Array) -> Array:
        """Pull a vector coefficient back to the reference cell. For a constant one that is a single matrix product."""
        if coefficient.shape[-2:] != (1, 1):
            return einsum("ijcq,i...cq->j...cq", self.vector_matrix(), coefficient)
        return np.moveaxis(np.tensordot(coefficient[..., 0, 0], self.vector_matrix(), (0, 0)), -3, 0)


def _components(space: Space, chunks: Sequence[CellValues]) -> list[_Component]:
    components = []
    for chunk in chunks:
        functions, signs = space.local(chunk)
        vector_matrix = cache(partial(space.mapping.vector_matrix, chunk))
        for component in range(space.components):
            unknowns = space.components * functions + component
            components.append(_Component(space, chunk, component, unknowns, signs, vector_matrix))
    return components


def _local_matrices(form: Form, test: Space, trial: Space, domain: Domain) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (values, rows, columns) for each chunk, and for each pair of components that the form couples."""
    for cell in domain:
        for coupling in couplings(form, test, trial, cell):
            entries = np.broadcast_arrays(
                coupling.local_matrices(), coupling.row.unknowns[..., None], coupling.column.unknowns[:, None]
            )
            yield entries[0].ravel(), entries[1].ravel(), entries[2].ravel()


class Coupling(NamedTuple):
    """The block of a form between two components in a chunk of cells: ∫ Σ test tables · weights · trial tables."""

    row: _Component
    column: _Component
    test: Array
    weights: Array
    """The coefficients, with the shape (test tables, trial tables, cells, points)."""
    trial: Array
    chunk: CellValues

    @property
    def is_uniform(self) -> bool:
        """Whether the weights and the geometry are constant in each cell, so that one reference integral serves all."""
        return bool(self.test.ndim == 3 and self.weights.shape[-1] == self.chunk.determinant.shape[-1] == 1)

    def local_matrices(self) -> Array:
        """Return the (cells, test functions, trial functions) cell matrices."""
        integrate = _on_common_points if self.test.ndim == 3 else _on_own_points
        local = integrate(self.weights, self.test, self.trial, self.chunk)
        if self.row.signs is not None:
            local *= self.row.signs[:, :, None]
        if self.column.signs is not None:
            local *= self.column.signs[:, None, :]
        return local


def couplings(form: Form, test: Space, trial: Space, cell: Cell | FacePair) -> Iterator[Coupling]:
    """Yield a coupling for each pair of components that the form connects."""
    chunks = _chunks(cell)
    rows = _components(test, chunks)
    columns = rows if trial is test else _components(trial, chunks)
    test_function = _unit_function(test.components, test.mapping, len(chunks), is_trial=False)
    trial_function = _unit_function(trial.components, trial.mapping, len(chunks), is_trial=True)
    coefficients = _checked(form(test_function, trial_function, cell), len(rows), len(columns))
    used = np.asarray(coefficients.any(axis=(-2, -1)))
    for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
        slots = used[i, :, j]
        if slots.any():
            yield _coupling(coefficients[i, :, j], slots, row.reached(slots), column.reached(slots.T), chunks[0])


def _coupling(coefficient: Array, used: Array, row: _Component, column: _Component, chunk: CellValues) -> Coupling:
    """Make a coupling from a coefficient of the shape (test slots, trial slots, cells, points)."""
    used_by_test = np.asarray(used.any(axis=1))
    used_by_trial = np.asarray(used.any(axis=0))
    first_slot = 0 if used_by_test[0] else 1
    weights = column.pulled_back(coefficient[first_slot:].swapaxes(0, 1), used_by_trial).swapaxes(0, 1)
    weights = row.along_reference_axes(weights) if first_slot else row.pulled_back(weights, used_by_test)
    return Coupling(row, column, row.tables(used_by_test), weights, column.tables(used_by_trial), chunk)


def _on_common_points(weights: Array, test: Array, trial: Array, chunk: CellValues) -> Array:
    products = einsum("aiq,bjq->abqij", test, trial)
    measure = chunk.measure
    if weights.shape[-1] == chunk.determinant.shape[-1] == 1 and chunk.quadrature.side is None:
        # Every cell gets the same rounding, which would add up along a slender beam.
        products = einsum("abqij,q->abij", products, chunk.quadrature.weights.astype(np.longdouble)).astype(float)
        measure = chunk.determinant

    by_cell = np.empty((len(measure), len(test), len(trial), measure.shape[1]), np.result_type(weights, measure))
    np.multiply(weights, measure, out=np.moveaxis(by_cell, 0, 2))
    products = products.reshape(-1, test.shape[1] * trial.shape[1])
    return np.asarray((by_cell.reshape(len(measure), -1) @ products).reshape(-1, test.shape[1], trial.shape[1]))


def _on_own_points(weights: Array, test: Array, trial: Array, chunk: CellValues) -> Array:
    weighted = einsum("abcq,bjcq->ajcq", weights * chunk.measure, trial)
    n_cells = test.shape[2]
    left = test.transpose(2, 1, 0, 3).reshape(n_cells, test.shape[1], -1)
    return np.asarray(left @ weighted.transpose(2, 0, 3, 1).reshape(n_cells, -1, trial.shape[1]))


def _summed(pieces: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> csr_array:
    """Sum triplets into a sparse matrix in batches, so that the entries of all cells are never held at once."""
    sums: list[csr_array] = []
    for batch in _batches(pieces, shape):
        sums.append(batch)
        while len(sums) > 1 and sums[-2].nnz < 2 * sums[-1].nnz:
            sums.append(sums.pop() + sums.pop())
    return sum(sums[1:], sums[0]) if sums else csr_array(shape)


def _batches(pieces: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Iterator[csr_array]:
    batch = []
    entries = 0
    for piece in pieces:
        batch.append(piece)
        entries += len(piece[0])
        if entries > max(_ENTRIES_PER_BATCH, 2 * shape[0]):
            yield _emptied(batch, shape)
            entries = 0
    if batch:
        yield _emptied(batch, shape)


def _emptied(batch: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> csr_array:
    values, rows, columns = (np.concatenate(component) for component in zip(*batch, strict=True))
    batch.clear()
    return coo_array((values, (rows, columns)), shape=shape).tocsr().copy()  # the copy frees the duplicates
