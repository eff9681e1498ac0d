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
"""The default of the highest degree, with which a search takes seconds and finds the built-in pairs."""
_HIGHEST_DEGREE = 7
"""The highest degree whose products the quadrature rules integrate exactly."""
_MAX_ADDED = 19
"""The default number of added functions, which takes the flux of H8 to that of H27."""
_MAX_SETS = 20_000
"""The most combinations that are tried, which take a few minutes."""
_BETTER = 1e-3
"""Values of γ that differ by less than this are equal, as far as the search over waves can tell."""
_SINGULAR = 1e-10
"""A scaled Gram matrix with a smaller eigenvalue belongs to linearly dependent functions."""
_NEW_WAVE = 0.9
"""A wave is remembered if it lowers γ to less than this fraction of what the known waves give."""


@dataclass(frozen=True)
class Enrichment:
    """A stable pair that `search` has found.

    Attributes
    ----------
    element : Element
    added : tuple of str
        The symmetric sets that its flux has beside the functions of T, such as "interior 223".
    gamma : float
        The limit of γ on an infinite periodic mesh.
    functions : int
        The number of functions of each flux component in one cell.
    unknowns : float
        The unknowns of T and q per cell of a large mesh.
    condensed : float
        The unknowns per cell that are left after static condensation.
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
        name = f"{shape[0].upper()}C{len(nodal)}/{self.functions}[{' '.join(added.split()[1] for added in self.added)}]"
        return mf.Element(name, temperature=nodal, flux=(*nodal, *self._added_functions), shape=shape, stable=True)

    def beats(self, other: Enrichment) -> bool:
        """Return whether this pair is as stable as the other, and costs no more by any measure."""
        costs = ((self.functions, other.functions), (self.unknowns, other.unknowns), (self.condensed, other.condensed))
        return self.gamma > other.gamma - _BETTER and all(mine <= theirs for mine, theirs in costs)


def search(element: str, *, degree: int | None = None, max_functions: int | None = None) -> list[Enrichment]:
    """Search the symmetric sets of hierarchical functions for those that make a stable flux.

    More functions never lower γ, so most stable pairs are of no interest. It lists those from which no set can be
    removed, and those whose γ is higher than that of any pair which costs no more.

    Parameters
    ----------
    element : {"H8", "H20", "H27", "T4", "T10"}
        The element of the temperature. The flux has its functions too.
    degree : int, optional
        The highest degree of the added functions. It is 4 along each axis of a hexahedron by default, and 5 in total
        for a tetrahedron.
    max_functions : int, optional
        The most functions of each flux component. The default is 19 more than T has.

    Returns
    -------
    list of Enrichment
        The pairs, in rising order of their number of functions.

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
    """Return the number of subsets whose sum is at most `room`."""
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
    """The matrices of one periodic unit whose flux has every candidate set. Those of a pair are submatrices of them."""

    def __init__(self, shape: Shape, n_nodes: int, names: Sequence[str]) -> None:
        self.nodal = lagrange(shape, n_nodes)
        candidates = {name: orbits.functions(shape, name) for name in names}
        self.names = [name for name, functions in candidates.items() if not self._has_already(functions[0])]
        self.sets = [candidates[name] for name in self.names]
        everything = Basis(
            shape, [*self.nodal.functions, *(function for functions in self.sets for function in functions)]
        )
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
        included = np.isin(self._set_of_function, [-1, *chosen])
        return _is_regular(self._gram[included][:, included])

    def lattice(self, chosen: Sequence[int]) -> Lattice:
        included = np.flatnonzero(np.isin(self._set_of_unknown, [-1, *chosen]))
        return Lattice(
            self._A[np.ix_(included, included)],
            self._B[:, :, included],
            self._C,
            self._temperature,
            self._flux.only(included),
        )

    def enrichment(self, chosen: Sequence[int], lattice: Lattice, gamma: float) -> Enrichment:
        included = np.isin(self._set_of_function, [-1, *chosen])
        unknowns = (lattice.temperature.size + 3 * lattice.flux.size) / self._mesh.n_cells
        inside = 3 * self._is_inside[included].sum() + self._is_inside[: len(self.nodal)].sum()
        added = tuple(function for i in chosen for function in self.sets[i])
        names = tuple(self.names[i] for i in chosen)
        return Enrichment(
            names, gamma, int(included.sum()), unknowns, round(float(unknowns - inside), 9), self.nodal, added
        )


def _is_regular(gram: Array) -> bool:
    scale = gram.diagonal() ** -0.5
    return bool(np.linalg.eigvalsh(scale[:, None] * gram * scale)[0] > _SINGULAR)


def _searched(pool: _Pool, room: int) -> list[Enrichment]:
    """Return the pairs worth listing. The worst waves of earlier pairs bound γ, which rules most pairs out cheaply."""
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
        if gamma < _NEW_WAVE * bound.gamma:
            known_waves = np.vstack([known_waves, wave])
        if gamma:
            found.append(pool.enrichment(chosen, lattice, gamma))
            if not has_a_set_to_spare:
                stable.append(set(chosen))
                with_none_to_spare.append(found[-1])
    listed: list[Enrichment] = []
    for pair in sorted(
        found, key=lambda entry: (entry.functions, entry.unknowns, entry.condensed, -round(entry.gamma, 6))
    ):
        if pair in with_none_to_spare or not any(other.beats(pair) for other in listed):
            listed.append(pair)
    return listed
