"""The primal elements: the nodal basis of each kind of VTK cell."""

from mixedfem.mesh.mesh import Mesh
from mixedfem.reference import elements
from mixedfem.reference.basis import Basis
from mixedfem.reference.element import Element, ElementChoice
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS, Shape
from mixedfem.runtime.errors import InputError, unknown


def _name(shape: Shape, n_nodes: int) -> str:
    return f"{shape.name[0].upper()}{n_nodes}"


ELEMENTS = {_name(shape, n): (shape, n) for shape, counts in NODE_COUNTS.items() for n in counts}
"""The elements H8 to T10, each named by the initial of its shape and its number of nodes."""


def _basis(item: str | Element) -> Basis:
    if isinstance(item, Element):
        if not item.continuous_temperature:
            raise InputError(f"the primal method cannot use the discontinuous temperature of {item.name}")
        return item.bases.temperature
    if item not in ELEMENTS:
        raise unknown("primal element", item, ELEMENTS)
    return lagrange(*ELEMENTS[item])


def choose(mesh: Mesh, choice: ElementChoice, degree: int | None = None) -> tuple[str, dict[Shape, Basis]]:
    """Return the name and the bases of the elements for a mesh. By default they have the mesh's own nodes."""
    if degree is not None:
        bases = {
            shape: pair.bases.temperature for shape, pair in elements.of_degree(degree, mesh.shapes, choice).items()
        }
        return "+".join(_name(shape, len(basis)) for shape, basis in bases.items()), bases
    if isinstance(choice, str) and choice.upper() in elements.DUAL:
        raise InputError(f"{choice} is a dual mixed element: solve with it by mixedfem.solve")
    if choice is None:
        choice = [_name(shape, n_nodes) for shape, n_nodes in mesh.node_counts.items()]
    fitted = elements.fit(choice, mesh.shapes, ELEMENTS, lambda item: (_basis(item),))
    return elements.name_of(fitted.values()), {shape: _basis(item) for shape, item in fitted.items()}
