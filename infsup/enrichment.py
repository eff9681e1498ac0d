"""A search through the symmetric ways of enriching an element's flux, for those that make it stable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixedfem as mf
from infsup import waves
from infsup.lattice import conductivity_of, edges_of, isotropic_edges
from infsup.pool import HIGHEST_DEGREE, Pool
from infsup.worst_conductivity import NOT_ROBUST, worst_direction
from mixedfem.reference import orbits
from mixedfem.reference.basis import Basis
from mixedfem.reference.shapes import HEXAHEDRON, TETRAHEDRON, WEDGE
from mixedfem.runtime.errors import count, known_name
from mixedfem.runtime.machine import serial_blas

_BASES = {"H8": (HEXAHEDRON, 8), "H20": (HEXAHEDRON, 20), "H27": (HEXAHEDRON, 27)}
_BASES |= {"T4": (TETRAHEDRON, 4), "T10": (TETRAHEDRON, 10)}
_BASES |= {"W6": (WEDGE, 6), "W15": (WEDGE, 15), "W18": (WEDGE, 18)}
_DEGREES = {HEXAHEDRON: 4, TETRAHEDRON: 5, WEDGE: 4}
"""The default of the highest degree, with which a search takes seconds and finds the built-in pairs."""
_MAX_ADDED = 19
"""The default number of added functions, which takes the flux of H8 to that of H27."""
_MAX_SETS = 20_000
"""The most combinations that are tried, which take a few minutes."""
_BETTER = 1e-3
"""Values of γ that differ by less than this are equal, as far as the search over waves can tell."""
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


def search(
    element: str, *, degree: int | None = None, max_functions: int | None = None, conductivity: ArrayLike | str = 1
) -> list[Enrichment]:
    """Search the symmetric sets of hierarchical functions for those that make a stable flux.

    More functions never lower γ, so most stable pairs are of no interest. It lists those from which no set can be
    removed, and those whose γ is higher than that of any pair which costs no more.

    Parameters
    ----------
    element : {"H8", "H20", "H27", "W6", "W15", "W18", "T4", "T10"}
        The element of the temperature. The flux has its functions too.
    degree : int, optional
        The highest degree of the added functions. By default it is 4 along each axis of a hexahedron, 4 on the triangle
        and along the axis of a wedge, and 5 in total for a tetrahedron.
    max_functions : int, optional
        The most functions of each flux component. The default is 19 more than T has.
    conductivity : float, three floats, 3 × 3, or "worst"
        As in `limit`. With "worst", the pairs are robust, and their γ is the least over all conductivities.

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
    tensor = conductivity_of(conductivity)
    degree = _DEGREES[shape] if degree is None else count(degree, "the degree")
    room = _MAX_ADDED if max_functions is None else count(max_functions, "max_functions") - n_nodes
    if degree > HIGHEST_DEGREE:
        raise mf.InputError(f"the degree may be {HIGHEST_DEGREE} at most: no quadrature here goes beyond that")
    if room < 0:
        raise mf.InputError(f"max_functions must be at least the {n_nodes} that T has")
    sizes = orbits.sizes(shape, degree)
    if (n_sets := _count(list(sizes.values()), room)) > _MAX_SETS:
        raise mf.InputError(
            f"there are {n_sets:,} sets of functions to try, and {_MAX_SETS:,} take a few minutes: lower the degree "
            "or max_functions"
        )
    with serial_blas():
        edges = np.eye(3) if tensor is None else edges_of(isotropic_edges(np.eye(3), tensor))
        pool = Pool(shape, n_nodes, [name for name, size in sizes.items() if size <= room], edges)
        return _searched(pool, room, _OverAllConductivities(pool) if tensor is None else _OverAllWaves(pool))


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


class _OverAllWaves:
    """Finds the limit of γ for the pairs of a pool, and remembers the waves that were bad for them."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._known = waves.PLAIN

    def bound(self, chosen: Sequence[int]) -> float:
        """Return an upper bound on γ from the known waves alone, or zero if they show that the pair fails."""
        gamma = float(self._pool.lattice(chosen).gammas(self._known).min())
        return gamma if gamma >= waves.ZERO else 0.0

    def gamma(self, chosen: Sequence[int], bound: float) -> float:
        gamma, wave = waves.worst_wave(self._pool.lattice(chosen), self._pool.edges, self._known)
        if gamma < _NEW_WAVE * bound:
            self._known = np.vstack([self._known, wave])
        return gamma


class _OverAllConductivities(_OverAllWaves):
    """The same for the worst conductivity. It remembers waves with their directions."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._cases = np.empty((0, 2, 3))

    def bound(self, chosen: Sequence[int]) -> float:
        gamma = super().bound(chosen)
        if gamma and len(self._cases):
            found = self._pool.directional_lattice(chosen).improved(self._cases[:, 0], self._cases[:, 1:])
            gamma = min(gamma, float(found.gammas.min()))
        return gamma if gamma >= NOT_ROBUST else 0.0

    def gamma(self, chosen: Sequence[int], bound: float) -> float:
        (gamma,), wave, direction = worst_direction(self._pool.directional_lattice(chosen))
        if gamma < _NEW_WAVE * bound:
            self._cases = np.vstack([self._cases, np.stack([wave, direction], axis=1)])
        return min(float(gamma), bound)


def _enrichment(pool: Pool, chosen: Sequence[int], gamma: float) -> Enrichment:
    added = tuple(function for i in chosen for function in pool.sets[i])
    return Enrichment(tuple(pool.names[i] for i in chosen), gamma, *pool.costs(chosen), pool.nodal, added)


def _searched(pool: Pool, room: int, judge: _OverAllWaves) -> list[Enrichment]:
    """Return the pairs worth listing. The worst waves of earlier pairs bound γ, which rules most pairs out cheaply."""
    sizes = list(map(len, pool.sets))
    stable: list[set[int]] = []
    found: list[Enrichment] = []
    with_none_to_spare = []
    for chosen in sorted(_subsets(sizes, room), key=lambda subset: sum(sizes[i] for i in subset)):
        if not pool.is_independent(chosen):
            continue
        bound = _enrichment(pool, chosen, judge.bound(chosen))
        has_a_set_to_spare = any(fewer < set(chosen) for fewer in stable)
        if not bound.gamma or (has_a_set_to_spare and any(other.beats(bound) for other in found)):
            continue
        if gamma := judge.gamma(chosen, bound.gamma):
            found.append(_enrichment(pool, chosen, gamma))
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
