"""A search through the symmetric ways of enriching an element's flux, for those that make it stable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import mixedfem as mf
from infsup import waves
from infsup.lattice import Folding, Lattice, by_component
from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, dot, grad
from mixedfem.fem.space import Space
from mixedfem.heat.terms import weak_form
from mixedfem.numerics.tensors import Array
from mixedfem.reference import orbits
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import HEXAHEDRON, TETRAHEDRON, Shape
from mixedfem.runtime.errors import count, known_name
from mixedfem.runtime.machine import serial_blas

_BASES = {"H8": (HEXAHEDRON, 8), "H20": (HEXAHEDRON, 20), "H27": (HEXAHEDRON, 27)}
_BASES |= {"T4": (TETRAHEDRON, 4), "T10": (TETRAHEDRON, 10)}
_DEGREES = {HEXAHEDRON: 4, TETRAHEDRON: 5}
_HIGHEST_DEGREE = 7
_MAX_ADDED = 19
_MAX_SETS = 20_000
_BETTER = 1e-3


@dataclass(frozen=True)
class Enrichment:
    """A stable pair that `search` has found.

    Attributes
    ----------
    element : Element
    added : tuple of str
        The symmetric sets that its flux has beside the functions of T, such as "interior 223".
    gamma : float
        On the endless mesh.
    functions : int
        Of each component of the flux, in one cell.
    unknowns : float
        Of T and q, for each cell of a large mesh.
    condensed : float
        Those of them that are left once the interiors are eliminated.
    """

    added: tuple[str, ...]
    gamma: float
    functions: int
    unknowns: float
    condensed: float
    _temperature: Basis = field(repr=False)
    _added_functions: tuple[Any, ...] = field(repr=False)

    @cached_property
    def element(self) -> mf.Element:
        shape = self._temperature.shape.name
        nodal = self._temperature.functions
        name = f"{shape[0].upper()}C{len(nodal)}/{self.functions}[{' '.join(own.split()[1] for own in self.added)}]"
        return mf.Element(name, temperature=nodal, flux=(*nodal, *self._added_functions), shape=shape, stable=True)

    def beats(self, other: Enrichment) -> bool:
        costs = ((self.functions, other.functions), (self.unknowns, other.unknowns), (self.condensed, other.condensed))
        return self.gamma > other.gamma - _BETTER and all(own <= theirs for own, theirs in costs)


def search(element: str, *, degree: int | None = None, max_functions: int | None = None) -> list[Enrichment]:
    """Go through the symmetric sets of hierarchical functions, and list those that make a stable flux.

    More functions never lower γ, so most stable pairs are of no interest. Listed are those that have no set to spare,
    and those whose γ is higher than that of any pair which costs no more.

    Parameters
    ----------
    element : {"H8", "H20", "H27", "T4", "T10"}
        The temperature's. The flux has its functions too.
    degree : int, optional
        The highest of the added functions: along each axis of a hexahedron, by default 4; in all for a tetrahedron,
        by default 5.
    max_functions : int, optional
        Of each component of the flux; by default 19 more than T has.

    Returns
    -------
    list of Enrichment
        That with the fewest functions first.

    Examples
    --------
    >>> import infsup
    >>> cheapest = infsup.search("T4", degree=4)[0]
    >>> cheapest.added, cheapest.functions
    (('interior 1111',), 5)
    """
    shape, n_nodes = _BASES[known_name("element to search from", element, _BASES)]
    degree = _DEGREES[shape] if degree is None else count(degree, "the degree")
    room = _MAX_ADDED if max_functions is None else count(max_functions, "max_functions") - n_nodes
    if degree > _HIGHEST_DEGREE:
        raise mf.InputError(f"the degree may be {_HIGHEST_DEGREE} at most: no quadrature here goes beyond that")
    if room < 0:
        raise mf.InputError(f"max_functions must be at least the {n_nodes} that T has")
    sizes = orbits.sizes(shape, degree)
    if (n_sets := _count(list(sizes.values()), room)) > _MAX_SETS:
        raise mf.InputError(
            f"there are {n_sets:,} sets of functions to try, and {_MAX_SETS:,} take a few minutes: lower the degree "
            "or max_functions"
        )
    with serial_blas():
        return _searched(_Pool(shape, n_nodes, [name for name, size in sizes.items() if size <= room]), room)


def _count(sizes: Sequence[int], room: int) -> int:
    """How many subsets have a sum of at most `room`."""
    with_sum = [1] + [0] * min(room, sum(sizes))
    for size in sizes:
        for total in range(len(with_sum) - 1, size - 1, -1):
            with_sum[total] += with_sum[total - size]
    return sum(with_sum)


def _subsets(sizes: Sequence[int], room: int, first: int = 0) -> Iterator[tuple[int, ...]]:
    yield ()
    for i in range(first, len(sizes)):
        if sizes[i] <= room:
            yield from ((i, *rest) for rest in _subsets(sizes, room - sizes[i], i + 1))


class _Pool:
    """The blocks of one unit with every set in its flux at once. Those of a pair are rows and columns of them."""

    def __init__(self, shape: Shape, n_nodes: int, names: Sequence[str]) -> None:
        self.nodal = lagrange(shape, n_nodes)
        candidates = {name: orbits.functions(shape, name) for name in names}
        self.names = [name for name, own in candidates.items() if not self._has_already(own[0])]
        self.sets = [candidates[name] for name in self.names]
        everything = Basis(shape, [*self.nodal.functions, *(function for own in self.sets for function in own)])
        self._set_of_function = np.repeat(np.arange(-1, len(self.names)), [n_nodes, *map(len, self.sets)])
        self._gram = everything.gram(everything.gauss_points)

        self._mesh = mf.box((1, 1, 1), shape=shape.name)
        cells = list(map(Cell, self._mesh.cell_values(everything.gauss_points, self._mesh.region("all"))))
        temperature = Space.on(self._mesh, {shape: self.nodal})
        flux = Space.on(self._mesh, {shape: everything})
        self._A = assembly.matrix(lambda V, q, cell: V * q, flux, flux, cells).toarray()
        self._B = by_component(assembly.matrix(weak_form.coupling, temperature, Space(flux.dofmap, 3), cells).toarray())
        self._C = assembly.matrix(lambda P, T, cell: dot(grad(P), grad(T)), temperature, temperature, cells).toarray()
        self._temperature = Folding.of(temperature, np.eye(3))
        self._flux = Folding.of(flux, np.eye(3))
        self._set_of_unknown = np.empty(flux.size, dtype=int)
        self._set_of_unknown[flux.dofmap.dofs[self._mesh.blocks[0]]] = self._set_of_function
        self._is_inside = np.array([entity == shape.interior for entity in everything.entities])

    def _has_already(self, function: Any) -> bool:
        both = Basis(self.nodal.shape, [*self.nodal.functions, function])
        return not _is_regular(both.gram(_HIGHEST_DEGREE + 1))

    def is_independent(self, chosen: Sequence[int]) -> bool:
        own = np.isin(self._set_of_function, [-1, *chosen])
        return _is_regular(self._gram[own][:, own])

    def lattice(self, chosen: Sequence[int]) -> Lattice:
        own = np.flatnonzero(np.isin(self._set_of_unknown, [-1, *chosen]))
        return Lattice(self._A[np.ix_(own, own)], self._B[:, :, own], self._C, self._temperature, self._flux.only(own))

    def enrichment(self, chosen: Sequence[int], lattice: Lattice, gamma: float) -> Enrichment:
        own = np.isin(self._set_of_function, [-1, *chosen])
        unknowns = (lattice.temperature.size + 3 * lattice.flux.size) / self._mesh.n_cells
        inside = 3 * self._is_inside[own].sum() + self._is_inside[: len(self.nodal)].sum()
        added = tuple(function for i in chosen for function in self.sets[i])
        names = tuple(self.names[i] for i in chosen)
        return Enrichment(names, gamma, int(own.sum()), unknowns, round(float(unknowns - inside), 9), self.nodal, added)


def _is_regular(gram: Array) -> bool:
    scale = gram.diagonal() ** -0.5
    return bool(np.linalg.eigvalsh(scale[:, None] * gram * scale)[0] > 1e-10)


def _searched(pool: _Pool, room: int) -> list[Enrichment]:
    """A few waves that were the worst before give a bound on γ, which settles most pairs at a glance."""
    sizes = list(map(len, pool.sets))
    known_waves = waves.PLAIN
    stable: list[set[int]] = []
    found: list[Enrichment] = []
    with_none_to_spare = []
    for chosen in sorted(_subsets(sizes, room), key=lambda subset: sum(sizes[i] for i in subset)):
        if not pool.is_independent(chosen):
            continue
        lattice = pool.lattice(chosen)
        bound = pool.enrichment(chosen, lattice, float(lattice.gammas(known_waves).min()))
        has_a_set_to_spare = any(fewer < set(chosen) for fewer in stable)
        if bound.gamma < waves.ZERO or (has_a_set_to_spare and any(other.beats(bound) for other in found)):
            continue
        gamma, wave = waves.worst_wave(lattice, np.eye(3), known_waves)
        if gamma < 0.9 * bound.gamma:
            known_waves = np.vstack([known_waves, wave])
        if gamma:
            found.append(pool.enrichment(chosen, lattice, gamma))
            if not has_a_set_to_spare:
                stable.append(set(chosen))
                with_none_to_spare.append(found[-1])
    listed: list[Enrichment] = []
    for pair in sorted(found, key=lambda own: (own.functions, own.unknowns, own.condensed, -round(own.gamma, 6))):
        if pair in with_none_to_spare or not any(other.beats(pair) for other in listed):
            listed.append(pair)
    return listed
