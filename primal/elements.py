"""The primal elements: the nodal basis of each kind of VTK cell."""

from mixedfem import elements
from mixedfem.elements import Element, ElementChoice
from mixedfem.errors import unknown
from mixedfem.meshes.mesh import Mesh
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS, Shape

ELEMENTS = {f"{shape.name[0].upper()}{n}": (shape, n) for shape, counts in NODE_COUNTS.items() for n in counts}
"""H8, H20, H27, W6, W15, W18, P5, P13, P14, T4 and T10: the shape's initial and the number of nodes."""


def _basis(item: str | Element) -> Basis:
    if isinstance(item, Element):
        return elements.bases_of(item)[0]
    if item not in ELEMENTS:
        raise unknown("primal element", item, ELEMENTS)
    return lagrange(*ELEMENTS[item])


def choose(mesh: Mesh, choice: ElementChoice) -> tuple[str, dict[Shape, Basis]]:
    """The name and the bases of the elements for a mesh; by default those with the mesh's own nodes."""
    if choice is None:
        richness = min(
            2 if b.nodes.shape[1] == 10 else NODE_COUNTS[b.shape].index(b.nodes.shape[1]) for b in mesh.blocks
        )
        choice = [f"{shape.name[0].upper()}{NODE_COUNTS[shape][richness]}" for shape in mesh.shapes]
    fitted = elements.fit(choice, mesh.shapes, ELEMENTS, lambda item: (_basis(item),))
    return elements.name_of(fitted.values()), {shape: _basis(item) for shape, item in fitted.items()}
