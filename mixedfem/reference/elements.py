"""The built-in mixed elements, and the choice of elements for a mesh."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import product

from mixedfem.reference import orbits
from mixedfem.reference.basis import Basis
from mixedfem.reference.continuity import join
from mixedfem.reference.element import Bases, Element, ElementChoice
from mixedfem.reference.families import along, hierarchical, lagrange
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.raviart_thomas import divergences, raviart_thomas
from mixedfem.reference.shapes import HEXAHEDRON, NODE_COUNTS, PYRAMID, TETRAHEDRON, WEDGE, Entity, Shape, shape_named
from mixedfem.runtime.errors import InputError, count, known_name, unknown


def _pair(name: str, shape: Shape, n_nodes: int, added: Iterable[Entity], stable: bool = False) -> Element:
    """Return a pair with nodal temperature functions. The flux has those, and the hierarchical ones of `added`."""
    nodal = lagrange(shape, n_nodes).functions
    flux = (*nodal, *(hierarchical(shape, entity) for entity in added))
    return Element(name, temperature=nodal, flux=flux, shape=shape.name, stable=stable)


def _quadratic_flux(name: str, shape: Shape) -> Element:
    """Return a pair with a linear temperature, and the full quadratic space for the flux."""
    counts = NODE_COUNTS[shape]
    return _pair(name, shape, counts.linear, shape.entities[counts.linear : counts.complete], stable=True)


def _with_bubbles(name: str, shape: Shape, n_nodes: int, *sets: str) -> Element:
    """Return a pair whose flux is enriched by bubbles only, which a direct solver eliminates at little cost."""
    bubbles = [function for orbit in sets for function in orbits.functions(shape, orbit)]
    return _pair(name, shape, n_nodes, ()).enriched(name, flux=bubbles, stable=True)


def _with_cubic_edges(name: str, shape: Shape) -> Element:
    """Return a pair with a quadratic temperature, whose flux is enriched on edges, on faces and in the interior."""
    n_nodes = NODE_COUNTS[shape].serendipity
    added = shape.faces if shape is TETRAHEDRON else shape.entities[n_nodes:]
    cubics = [hierarchical(shape, edge) * along(shape, edge) for edge in shape.edges]
    return _pair(name, shape, n_nodes, added).enriched(name, flux=cubics, stable=True)


def equal_order_name(shape: Shape, n_nodes: int) -> str:
    return f"{shape.name[0].upper()}C{n_nodes}/{n_nodes}"


_EDGES = HEXAHEDRON.edges
_FACES = HEXAHEDRON.faces
_INTERIOR = (HEXAHEDRON.interior,)

PAIRS: dict[str, Callable[[], Element]] = {
    # Those of Mijuca, Žiberna and Medjo (2006).
    "HC8/8": lambda: _pair("HC8/8", HEXAHEDRON, 8, ()),
    "HC8/9": lambda: _pair("HC8/9", HEXAHEDRON, 8, _INTERIOR),
    "HC8/15": lambda: _pair("HC8/15", HEXAHEDRON, 8, _FACES + _INTERIOR),
    "HC8/20": lambda: _pair("HC8/20", HEXAHEDRON, 8, _EDGES, stable=True),
    "HC8/27": lambda: _pair("HC8/27", HEXAHEDRON, 8, _EDGES + _FACES + _INTERIOR, stable=True),
    "HC20/20": lambda: _pair("HC20/20", HEXAHEDRON, 20, ()),
    "HC20/21": lambda: _pair("HC20/21", HEXAHEDRON, 20, _INTERIOR),
    "HC20/27": lambda: _pair("HC20/27", HEXAHEDRON, 20, _FACES + _INTERIOR),
    # Ours.
    "HC20/39": lambda: _with_cubic_edges("HC20/39", HEXAHEDRON),
    "WC6/18": lambda: _quadratic_flux("WC6/18", WEDGE),
    "PC5/14": lambda: _quadratic_flux("PC5/14", PYRAMID),
    "TC4/10": lambda: _quadratic_flux("TC4/10", TETRAHEDRON),
    "TC10/20": lambda: _with_cubic_edges("TC10/20", TETRAHEDRON),
    "WC15/30": lambda: _with_cubic_edges("WC15/30", WEDGE),
    "PC13/27": lambda: _with_cubic_edges("PC13/27", PYRAMID),
    # Found by `infsup.search`.
    "HC8/15B": lambda: _with_bubbles("HC8/15B", HEXAHEDRON, 8, "interior 222", "interior 223", "interior 233"),
    "TC4/5B": lambda: _with_bubbles("TC4/5B", TETRAHEDRON, 4, "interior 1111"),
    "TC10/14B": lambda: _with_bubbles("TC10/14B", TETRAHEDRON, 10, "interior 1112"),
    "WC6/10B": lambda: _with_bubbles("WC6/10B", WEDGE, 6, "interior 1113", "interior 1122"),
    "HC20/37B": lambda: _with_bubbles(
        "HC20/37B", HEXAHEDRON, 20, *(f"interior {degrees}" for degrees in (222, 223, 224, 233, 234, 333))
    ),
}
PAIRS |= {
    equal_order_name(shape, n_nodes): partial(_pair, equal_order_name(shape, n_nodes), shape, n_nodes, ())
    for shape, counts in NODE_COUNTS.items()
    for n_nodes in counts
}
_LINEAR = {HEXAHEDRON: "HC8/27", WEDGE: "WC6/18", PYRAMID: "PC5/14", TETRAHEDRON: "TC4/10"}
_QUADRATIC = {HEXAHEDRON: "HC20/39", WEDGE: "WC15/30", PYRAMID: "PC13/27", TETRAHEDRON: "TC10/20"}


DUAL = {f"RT{order}": order for order in range(3)}
"""The names of the dual mixed pairs, which fit any shape, with their orders."""
HIGHEST_DEGREE = 4
"""With equally spaced nodes, the iterations grow quickly beyond this degree."""


def element(name: str, *, shape: str | None = None) -> Element:
    """Return a built-in mixed element.

    Parameters
    ----------
    name : str
        Such as "HC8/27": the shape, and the numbers of functions of T and of each component of q. Or "RT0", "RT1" or
        "RT2", for the flux of Raviart and Thomas with a discontinuous temperature.
    shape : {"tetrahedron", "hexahedron", "wedge", "pyramid"}, optional
        For those three, which are on the tetrahedron by default.

    Returns
    -------
    Element
    """
    name = known_name("mixed element", name, [*PAIRS, *DUAL])
    if name in DUAL:
        return _dual(name, shape_named(shape or "tetrahedron"))
    found = _built_in(name)
    if shape is not None and shape_named(shape).name != found.shape:
        raise InputError(f"element {name} is for a {found.shape}, and not for a {shape}")
    return found


@cache
def _dual(name: str, shape: Shape) -> Element:
    return Element.of_bases(name, Bases(divergences(shape, DUAL[name]), raviart_thomas(shape, DUAL[name])), stable=True)


def of_degree(degree: int, shapes: Sequence[Shape], choice: ElementChoice) -> dict[Shape, Element]:
    """Return the equal-order pairs that have all polynomials of a degree. No other `choice` may have been made."""
    if choice is not None:
        raise InputError("give either an element or a degree, but not both")
    if count(degree, "the degree") > HIGHEST_DEGREE:
        raise InputError(f"the degree may be {HIGHEST_DEGREE} at most, not {degree}")
    if degree > 2 and PYRAMID in shapes:
        raise InputError(
            f"degree {degree} is for tetrahedra, hexahedra and wedges, and the mesh has pyramids. In a revolved "
            "section those come from the cells that touch the axis at one corner: use a grid of quadrilaterals there"
        )
    return {shape: _equal_order(shape, int(degree)) for shape in shapes}


@cache
def _equal_order(shape: Shape, degree: int) -> Element:
    basis = lagrange_of_degree(shape, degree)
    return Element.of_bases(equal_order_name(shape, len(basis)), Bases(basis, basis))


def element_of(given: str | Element) -> Element:
    return given if isinstance(given, Element) else element(given)


@cache
def _built_in(name: str) -> Element:
    return PAIRS[name]()


def default_pairs(shapes: Sequence[Shape], order: int, *, of_a_section: bool = False) -> list[str]:
    """Return stable pairs.

    A solid mesh with wedges or pyramids gets a linear temperature, which is far cheaper there.
    """
    quadratic = order == 2 and (of_a_section or list(shapes) in ([HEXAHEDRON], [TETRAHEDRON]))
    return [(_QUADRATIC if quadratic else _LINEAR)[shape] for shape in shapes]


def pairs_for(choice: str | Element | Sequence[str | Element], shapes: Sequence[Shape]) -> dict[Shape, Element]:
    if isinstance(choice, str) and choice.strip().upper() in DUAL:
        return {shape: _dual(choice.strip().upper(), shape) for shape in shapes}
    if isinstance(choice, str) and choice.upper().startswith("RT"):
        raise unknown("element", choice, DUAL)
    fitted = fit(choice, shapes, PAIRS, lambda item: element_of(item).bases)
    if len({(pair.mapping, pair.continuous_temperature) for pair in map(element_of, fitted.values())}) > 1:
        raise InputError(f"the elements {name_of(fitted.values())} cannot be joined: they differ in their continuity")
    return {shape: element_of(item) for shape, item in fitted.items()}


def fit(
    choice: str | Element | Sequence[str | Element],
    shapes: Sequence[Shape],
    known: Iterable[str],
    bases: Callable[[str | Element], tuple[Basis, ...]],
) -> dict[Shape, str | Element]:
    """Return the chosen element of each shape. If the elements do not fit the mesh, the error names those that do."""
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
    return "+".join(dict.fromkeys(item if isinstance(item, str) else item.name for item in elements))
