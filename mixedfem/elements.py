"""Elements: the built-in pairs, the door for new ones, and the choice of elements for a mesh."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any, TypeAlias

from mixedfem.errors import InputError, doubt, known_name, located, unknown
from mixedfem.reference.basis import COORDINATES, Basis
from mixedfem.reference.continuity import join
from mixedfem.reference.families import centre, hierarchical, lagrange
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, WEDGE, Shape, shape_named


class Element:
    """A basis for the temperature and one for each component of the flux, as SymPy expressions.

    The coordinates are symbols called `xi`, `eta` and `zeta`; on the hexahedron each runs from −1 to 1. A function
    belongs to the lowest vertex, edge or face on which it is not zero, or else to the interior. The functions are
    checked here to be independent, complete and continuous across faces.

    `stable` records that the pair has passed the inf-sup test. Other pairs draw a warning with enforced flux.
    """

    def __init__(
        self,
        name: str,
        *,
        temperature: Iterable[Any],
        flux: Iterable[Any],
        shape: str = "hexahedron",
        stable: bool = False,
    ) -> None:
        self.name = name
        self.stable = stable
        cell = shape_named(shape)
        self.shape = cell.name
        with located(f"element {name}, temperature"):
            self._temperature = _checked(cell, tuple(temperature), degree=1)
        with located(f"element {name}, flux"):
            self._flux = _checked(cell, tuple(flux), degree=0)
        for basis in self._temperature, self._flux:
            if inexact := basis.inexactly_integrated():
                doubt(f"element {name}: {inexact}. Its matrices are no more accurate; a polynomial would be exact")

    @property
    def temperature(self) -> tuple[Any, ...]:
        return self._temperature.functions

    @property
    def flux(self) -> tuple[Any, ...]:
        return self._flux.functions

    def enriched(
        self, name: str, *, temperature: Iterable[Any] = (), flux: Iterable[Any] = (), stable: bool = False
    ) -> "Element":
        """A new element with these functions beside this one's."""
        temperature, flux = (*self.temperature, *temperature), (*self.flux, *flux)
        return Element(name, temperature=temperature, flux=flux, shape=self.shape, stable=stable)

    def __repr__(self) -> str:
        return f"<Element {self.name}: {len(self.temperature)} + 3 × {len(self.flux)} functions on a {self.shape}>"


ElementChoice: TypeAlias = str | Element | Sequence[str | Element] | None
"""A name or an Element. For a mesh of several shapes, one for each: in a list, or as names joined by "+"."""

_checked_bases: dict[tuple[Shape, tuple[Any, ...]], Basis] = {}


def _checked(shape: Shape, functions: tuple[Any, ...], degree: int) -> Basis:
    if not functions:
        raise InputError("there are no functions")
    basis = Basis(shape, functions)
    basis = _checked_bases.setdefault((shape, basis.functions), basis)  # elements share what they have tabulated
    basis.check(degree)
    join((basis,))
    return basis


def bases_of(element: Element) -> tuple[Basis, Basis]:
    """The temperature basis and the flux basis."""
    return element._temperature, element._flux


def _pair(name: str, shape: Shape, n_nodes: int, added: Iterable[int], stable: bool = False) -> Element:
    """Nodal temperature functions; the flux has the same, and the hierarchical ones of the added entities."""
    nodal = lagrange(shape, n_nodes).functions
    flux = (*nodal, *(hierarchical(shape, shape.entities[i]) for i in added))
    return Element(name, temperature=nodal, flux=flux, shape=shape.name, stable=stable)


def _hc20_39() -> Element:
    cubics = [
        hierarchical(HEXAHEDRON, edge) * COORDINATES[centre(HEXAHEDRON, edge).index(0)] for edge in HEXAHEDRON.edges
    ]
    return element("HC20/27").enriched("HC20/39", flux=cubics, stable=True)


def _tc10_20() -> Element:
    corner = lagrange(TETRAHEDRON, 4).functions
    cubics = [hierarchical(TETRAHEDRON, (i, j)) * (corner[j] - corner[i]) for i, j in TETRAHEDRON.edges]
    return _pair("TC10/14", TETRAHEDRON, 10, range(10, 14)).enriched("TC10/20", flux=cubics, stable=True)


# Entities 8 to 19 of the hexahedron are its edges, 20 to 25 its faces, and 26 its interior.
PAIRS: dict[str, Callable[[], Element]] = {
    "HC8/8": lambda: _pair("HC8/8", HEXAHEDRON, 8, []),
    "HC8/9": lambda: _pair("HC8/9", HEXAHEDRON, 8, [26]),
    "HC8/15": lambda: _pair("HC8/15", HEXAHEDRON, 8, range(20, 27)),
    "HC8/20": lambda: _pair("HC8/20", HEXAHEDRON, 8, range(8, 20), stable=True),
    "HC8/27": lambda: _pair("HC8/27", HEXAHEDRON, 8, range(8, 27), stable=True),
    "HC20/20": lambda: _pair("HC20/20", HEXAHEDRON, 20, []),
    "HC20/21": lambda: _pair("HC20/21", HEXAHEDRON, 20, [26]),
    "HC20/27": lambda: _pair("HC20/27", HEXAHEDRON, 20, range(20, 27)),
    "HC20/39": _hc20_39,
    "WC6/18": lambda: _pair("WC6/18", WEDGE, 6, range(6, 18), stable=True),
    "PC5/14": lambda: _pair("PC5/14", PYRAMID, 5, range(5, 14), stable=True),
    "TC4/10": lambda: _pair("TC4/10", TETRAHEDRON, 4, range(4, 10), stable=True),
    "TC10/20": _tc10_20,
}
_LINEAR = {HEXAHEDRON: "HC8/27", WEDGE: "WC6/18", PYRAMID: "PC5/14", TETRAHEDRON: "TC4/10"}
_QUADRATIC = {HEXAHEDRON: "HC20/39", TETRAHEDRON: "TC10/20"}


def element(name: str) -> Element:
    """A built-in pair, such as "HC8/27"."""
    return _built_in(known_name("mixed element", name, PAIRS))


@cache
def _built_in(name: str) -> Element:
    return PAIRS[name]()


def default_pairs(shapes: Sequence[Shape], order: int) -> list[str]:
    """Stable pairs. Wedges and pyramids have no quadratic one, so a mesh with any keeps a linear temperature."""
    quadratic = order == 2 and len(shapes) == 1 and shapes[0] in _QUADRATIC
    return [(_QUADRATIC if quadratic else _LINEAR)[shape] for shape in shapes]


def fit(
    choice: str | Element | Sequence[str | Element],
    shapes: Sequence[Shape],
    known: Iterable[str],
    bases: Callable[[str | Element], tuple[Basis, ...]],
) -> dict[Shape, str | Element]:
    """Which of the chosen elements goes on each shape. If they do not fit, names those that do."""
    chosen = [part.strip() for part in choice.split("+")] if isinstance(choice, str) else choice
    chosen = list(chosen) if isinstance(chosen, Sequence) else [chosen]
    chosen = [item.upper() if isinstance(item, str) and item.upper() in known else item for item in chosen]
    for item in chosen:
        if not isinstance(item, str | Element):
            raise unknown("element", item, known)

    def fits(items: Mapping[Shape, str | Element]) -> bool:
        try:
            for fields in zip(*(bases(items[shape]) for shape in shapes), strict=True):
                join(fields)
        except (InputError, KeyError):
            return False
        return True

    by_shape = {bases(item)[0].shape: item for item in chosen}
    if len(by_shape) == len(chosen) and fits(by_shape):
        return {shape: by_shape[shape] for shape in shapes}
    candidates = product(*([name for name in known if bases(name)[0].shape is shape] for shape in shapes))
    fitting = ["+".join(names) for names in candidates if fits(dict(zip(shapes, names, strict=True)))]
    raise InputError(
        f"element {name_of(chosen)} does not fit a mesh of {' and '.join(shape.name for shape in shapes)} cells; "
        f"these do: {', '.join(fitting)}"
    )


def name_of(elements: Iterable[str | Element]) -> str:
    return "+".join(item if isinstance(item, str) else item.name for item in elements)
