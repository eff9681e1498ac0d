"""The integrals of the method. P is a temperature function and V a flux function.

Each is written as a coefficient at the Gauss points between two tables of reference functions, so that the
work of a chunk of cells is one matrix product.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, kron

from mixedfem import tensors
from mixedfem.discrete.space import Quantity, Space
from mixedfem.meshes.geometry import Sample
from mixedfem.tensors import Array

_ENTRIES_PER_BATCH = 500_000


def load(space: Space, domain: Iterable[Sample], density: Quantity, components: tuple[int, ...] = ()) -> Array:
    """∫ P f: the blocks F, H and K."""
    return gather(space, domain, lambda s: (density(s) * s.measure) @ space.values(s).T, components)


def gradient_load(space: Space, domain: Iterable[Sample], vector: Quantity, components: tuple[int, ...] = ()) -> Array:
    """∫ ∇P·v."""

    def local(s: Sample) -> Array:
        pulled_back = tensors.einsum("ijcq,...icq->...jcq", s.cofactor, vector(s) * s.rule.weights)
        return np.asarray(np.sum(pulled_back @ space.gradients(s).swapaxes(1, 2), axis=-3))

    return gather(space, domain, local, components)


def mass(space: Space, domain: Iterable[Sample], weight: Quantity) -> csr_array:
    """∫ w P P: the blocks S and D."""
    matrix = assemble(space, space, domain, lambda s: between(space.values(s), weight(s) * s.measure, space.values(s)))
    matrix.eliminate_zeros()
    return matrix


def stiffness(space: Space, domain: Iterable[Sample], conductivity: Quantity) -> csr_array:
    """C = ∫ ∇P·k∇P."""
    return assemble(space, space, domain, lambda s: local_stiffness(space, s, conductivity(s)))


def local_stiffness(space: Space, s: Sample, k: Array) -> Array:
    weighted = s.cofactor * (s.rule.weights / s.determinant)
    conducted = tensors.einsum("ijcq,jbcq->ibcq", k, weighted) if tensors.is_tensor(k) else k * weighted
    return between(space.gradients(s), tensors.einsum("iacq,ibcq->abcq", s.cofactor, conducted), space.gradients(s))


def resistance(flux: Space, domain: Iterable[Sample], conductivity: Quantity) -> csr_array:
    """A = ∫ V·k⁻¹V. Flux unknown 3i + j is component j of function i."""
    samples = [(s, tensors.inverse(conductivity(s))) for s in domain]
    isotropic = {s: r for s, r in samples if not tensors.is_tensor(r)}
    general = {s: r for s, r in samples if tensors.is_tensor(r)}
    matrix = kron(mass(flux, isotropic, isotropic.__getitem__), eye_array(3), format="csr")
    if general:
        matrix += assemble(
            flux, flux, general, lambda s: between(flux.values(s), general[s] * s.measure, flux.values(s)), (3, 3)
        )
    return csr_array(matrix)


def coupling(temperature: Space, flux: Space, domain: Iterable[Sample]) -> csr_array:
    """B = ∫ ∇P·V: the heat that each flux unknown carries between temperature nodes."""

    def local(s: Sample) -> Array:
        return between(temperature.gradients(s), (s.cofactor * s.rule.weights)[:, :, None], flux.values(s)[None])

    return assemble(temperature, flux, domain, local, (1, 3))


def transport(temperature: Space, domain: Iterable[Sample], vector: Quantity) -> csr_array:
    """∫ (∇P·v) P, from a conductivity that depends on T."""

    def local(s: Sample) -> Array:
        pulled_back = tensors.einsum("ijcq,icq->jcq", s.cofactor, vector(s) * s.rule.weights)
        return between(temperature.gradients(s), pulled_back[:, None], temperature.values(s)[None])

    return assemble(temperature, temperature, domain, local)


def drift(flux: Space, temperature: Space, domain: Iterable[Sample], vector: Quantity) -> csr_array:
    """∫ (V·v) P, likewise."""
    return assemble(
        flux,
        temperature,
        domain,
        lambda s: between(flux.values(s), vector(s) * s.measure, temperature.values(s)),
        (3, 1),
    )


def between(test: Array, coefficient: Array, trial: Array) -> Array:
    """result[…, c, i, j] = Σ test[a, i, q] coefficient[…, a, b, c, q] trial[b, j, q]; or the same with no a and b."""
    if test.ndim == 2:
        return between(test[None], coefficient[..., None, None, :, :], trial[None])
    products = tensors.einsum("aiq,bjq->abqij", test, trial).reshape(-1, test.shape[1] * trial.shape[1])
    by_cell = np.moveaxis(coefficient, -2, -4)
    local = by_cell.reshape(-1, len(products)) @ products
    return np.asarray(local.reshape(*by_cell.shape[:-3], test.shape[1], trial.shape[1]))


def gather(space: Space, domain: Iterable[Sample], local: Quantity, components: tuple[int, ...] = ()) -> Array:
    """The global (unknowns, components…) vector of local ones (components…, cells, functions)."""
    unknowns, values = [np.empty(0, dtype=np.int32)], [np.empty((*components, 0))]
    for sample in domain:
        numbers, signs = space.local(sample)
        unknowns.append(numbers.ravel())
        values.append((local(sample) * (1 if signs is None else signs)).reshape(*components, -1))
    index, flat = np.concatenate(unknowns), np.concatenate(values, axis=-1)
    sums = [tensors.add_up(index, flat[component], space.size) for component in np.ndindex(components)]
    return np.stack(sums, axis=-1).reshape(space.size, *components)


def assemble(
    test: Space,
    trial: Space,
    domain: Iterable[Sample],
    local: Callable[[Sample], Array],
    components: tuple[int, int] = (1, 1),
) -> csr_array:
    """The global matrix of local ones (test components, trial components, cells, test functions, trial functions)."""
    m, n = components
    shape = (m * test.size, n * trial.size)
    partial_sums: list[csr_array] = []
    batch: list[tuple[Array, Array, Array]] = []

    def flush() -> None:
        values, rows, columns = (np.concatenate(part) for part in zip(*batch, strict=True))
        batch.clear()
        partial_sums.append(coo_array((values, (rows, columns)), shape=shape).tocsr().copy())
        while len(partial_sums) > 1 and partial_sums[-2].nnz < 2 * partial_sums[-1].nnz:
            partial_sums.append(partial_sums.pop() + partial_sums.pop())

    for sample in domain:
        (rows, row_signs), (columns, column_signs) = test.local(sample), trial.local(sample)
        values = local(sample).reshape(m, n, *rows.shape, columns.shape[1])
        if row_signs is not None:
            values = values * row_signs[:, :, None]
        if column_signs is not None:
            values = values * column_signs[:, None, :]
        rows = m * rows[:, :, None] + np.arange(m, dtype=np.int32)[:, None, None, None, None]
        columns = n * columns[:, None, :] + np.arange(n, dtype=np.int32)[:, None, None, None]
        values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
        batch.append((values, rows, columns))
        if len(batch) * len(values) > max(_ENTRIES_PER_BATCH, 2 * shape[0]):
            flush()
    if batch:
        flush()
    return sum(partial_sums[1:], partial_sums[0]) if partial_sums else csr_array(shape)
