"""Continuity between cells: how the functions of neighbours are joined, whichever way the cells are oriented.

Two cells see a shared edge or face with its vertices in different orders. Both can find one agreed order from
the mesh's vertex numbers: start at the lowest, and go on to its lower neighbour. A function is then matched
to an unknown, and given a sign, by comparing its trace in that order with the entity's reference traces.
"""

from functools import cache

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import ROUNDING, Basis
from mixedfem.reference.shapes import Entity
from mixedfem.runtime.errors import InputError

DofTransformations = dict[Entity, tuple[Array, Array]]
"""For each entity, (orders, functions) tables of the slot that each function takes there, and of its sign."""

_PROBES = np.random.default_rng(0).dirichlet([1, 1, 1], size=24)[:, :2]


def orders(entity: Entity) -> list[Entity]:
    n = len(entity)
    if n <= 2:
        return [entity, entity[::-1]][:n]
    return [tuple(entity[(start + way * i) % n] for i in range(n)) for start in range(n) for way in (1, -1)]


def agreed_order(vertices: Array) -> Array:
    """Return the position in `orders` of the agreed order, for entities with the given (entities, n) vertex numbers."""
    n = vertices.shape[1]
    rows = np.arange(len(vertices))
    start = np.argmin(vertices, axis=1)
    if n <= 2:
        return np.asarray(start)
    return np.asarray(2 * start + (vertices[rows, start - 1] < vertices[rows, (start + 1) % n]))


@cache
def join(bases: tuple[Basis, ...]) -> tuple[DofTransformations, ...]:
    """Return the transformations of bases that are used in one mesh, or refuse bases that would not be continuous."""
    references: dict[int, Array] = {}
    faces: dict[int, dict[tuple[frozenset[int], int], Array]] = {}
    result = []
    for basis in bases:
        _check_support(basis)
        transformations = {entity: _transformations(basis, entity, references) for entity in basis.shape.entities[:-1]}
        _check_faces(basis, transformations, faces)
        result.append(transformations)
    return tuple(result)


def _trace(basis: Basis, entity: Entity) -> Array:
    shape = basis.shape
    return basis.trace(entity, shape.vertices[list(entity)] if len(entity) == 1 else shape.on(entity, _PROBES))


def _alike(one: Array, other: Array) -> Array:
    return np.asarray(np.abs(one - other).max(axis=-1) <= ROUNDING * np.abs(other).max(axis=-1))


def _check_support(basis: Basis) -> None:
    shape = basis.shape
    for e, i in np.argwhere(basis.support):
        if not set(basis.entities[i]) <= set(shape.entities[e]):
            raise InputError(
                f"{basis.describe(i)} is not continuous across faces: it belongs to "
                f"{shape.describe(basis.entities[i])} but is not zero on {shape.describe(shape.entities[e])}"
            )


def _transformations(basis: Basis, entity: Entity, references: dict[int, Array]) -> tuple[Array, Array]:
    functions = basis.members.get(entity, [])
    reference = references.setdefault(len(entity), _trace(basis, entity)[functions])
    place = f"{basis.shape.describe(entity)} of the {basis.shape.name}"
    if len(functions) != len(reference):
        culprit = f"{basis.describe(functions[-1])} is" if functions else "the functions are"
        raise InputError(
            f"{culprit} not continuous across faces: {place} has {len(functions)} function(s), "
            f"and another of its kind has {len(reference)}"
        )
    slots, signs = np.zeros((2, len(orders(entity)), len(functions)), dtype=np.int8)
    for k, order in enumerate(orders(entity) if functions else []):
        for j, trace in enumerate(_trace(basis, order)[functions]):
            matches = np.argwhere([_alike(trace, reference), _alike(-trace, reference)])
            if not len(matches):
                raise InputError(
                    f"{basis.describe(functions[j])} is not continuous across faces: on {place} it does not equal "
                    "plus or minus a function of a neighbouring cell, however that cell is turned"
                )
            signs[k, j] = 1 - 2 * matches[0, 0]
            slots[k, j] = matches[0, 1]
    return slots, signs


def _check_faces(
    basis: Basis, transformations: DofTransformations, seen: dict[int, dict[tuple[frozenset[int], int], Array]]
) -> None:
    """Refuse a function of a vertex or an edge that has different traces on the faces that it touches."""
    for face in basis.shape.faces:
        expected = seen.setdefault(len(face), {})
        for order in orders(face):
            traces = _trace(basis, order)
            for entity, functions in basis.members.items():
                if not set(entity) <= set(face):
                    continue
                labels = [order.index(vertex) for vertex in entity]
                slots, signs = (table[agreed_order(np.array([labels]))[0]] for table in transformations[entity])
                for i, slot, sign in zip(functions, slots, signs, strict=True):
                    trace = sign * traces[i]
                    if not _alike(trace, expected.setdefault((frozenset(labels), int(slot)), trace)):
                        raise InputError(
                            f"{basis.describe(i)} is not continuous across faces: on {basis.shape.describe(face)} "
                            "it differs from the function that a neighbouring cell puts in its place"
                        )
