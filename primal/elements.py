"""The primal elements: the nodal basis of each kind of VTK cell."""

from mixedfem.mesh.mesh import Mesh
from mixedfem.reference import elements
from mixedfem.reference.basis import Basis
from mixedfem.reference.elements import Element, ElementChoice
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS, Shape
from mixedfem.runtime.errors import unknown

ELEMENTS = {f"{shape.name[0].upper()}{n}": (shape, n) for shape, counts in NODE_COUNTS.items() for n in counts}
"""The elements H8 to T10, each named by the initial of its shape and its number of nodes."""


def _basis(item: str | Element) -> Basis:
    if isinstance(item, Element):
        return item.bases.temperature
    if item not in ELEMENTS:
        raise unknown("primal element", item, ELEMENTS)
    return lagrange(*ELEMENTS[item])


def choose(mesh: Mesh, choice: ElementChoice) -> tuple[str, dict[Shape, Basis]]:
    """Return the name and the bases of the elements for a mesh. By default they have the mesh's own nodes."""
    if choice is None:
        choice = [f"{shape.name[0].upper()}{n_nodes}" for shape, n_nodes in mesh.node_counts.items()]
    fitted = elements.fit(choice, mesh.shapes, ELEMENTS, lambda item: (_basis(item),))
    return elements.name_of(fitted.values()), {shape: _basis(item) for shape, item in fitted.items()}
