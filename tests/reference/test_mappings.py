"""The degree of a basis, and the Piola mappings."""

import numpy as np
import pytest

import mixedfem as mf
from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, div, dot
from mixedfem.fem.space import Field, Space
from mixedfem.reference.basis import COORDINATES, Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.raviart_thomas import raviart_thomas
from mixedfem.reference.shapes import NODE_COUNTS, TETRAHEDRON
from mixedfem.reference.vector_basis import VectorBasis


@pytest.mark.parametrize("shape", NODE_COUNTS, ids=lambda shape: shape.name)
def test_a_basis_knows_its_degree(shape):
    assert [lagrange(shape, count).degree for count in NODE_COUNTS[shape]] == [1, 2, 2]


def test_an_enriched_basis_has_the_degree_that_is_complete():
    assert [mf.element(name).bases.flux.degree for name in ("HC8/9", "HC8/27", "TC10/20")] == [1, 2, 3]


def curved_space(mapping):
    mesh = mf.box((2, 1, 1), shape="tetrahedron", order=2).mapped(
        lambda x, y, z: (x + 0.1 * y**2, y + 0.2 * x * z, 2 * z)
    )
    basis = raviart_thomas(TETRAHEDRON, 0) if mapping is Mapping.CONTRAVARIANT else whitney()
    return Space.on(mesh, {TETRAHEDRON: basis}, mesh.cell_numbers)


def whitney():
    """The lowest edge element: λᵢ∇λⱼ − λⱼ∇λᵢ for each edge."""
    corners = lagrange(TETRAHEDRON, 4).functions
    components = [
        Basis(
            TETRAHEDRON,
            [corners[i] * corners[j].diff(x) - corners[j] * corners[i].diff(x) for i, j in TETRAHEDRON.edges],
        )
        for x in COORDINATES
    ]
    return VectorBasis(components, Mapping.COVARIANT)


def test_the_contravariant_mapping_keeps_the_divergence_theorem_in_curved_cells():
    """The normal component of each function has a unit norm on a triangle of area ½."""
    space = curved_space(Mapping.CONTRAVARIANT)
    mesh = space.mesh
    faces = np.column_stack(np.divmod(np.arange(4 * mesh.n_cells), 4))
    cells = list(map(Cell, mesh.cell_values(4, mesh.region("all"))))
    outflow = assembly.vector(lambda V, face: dot(V, face.normal), space, map(Cell, mesh.face_values(4, faces)))
    assert space.degree == 0 and np.abs(outflow) == pytest.approx(0.5**0.5)
    assert assembly.vector(lambda V, cell: div(V), space, cells) == pytest.approx(outflow)

    x = np.random.default_rng(0).standard_normal(space.size)
    matrix = assembly.matrix(lambda V, q, cell: dot(V, q) + div(V) * div(q), space, space, cells)
    fields = [(cell.function(Field(space, x)), cell) for cell in cells]
    assert x @ matrix @ x == pytest.approx(
        sum(assembly.integrals(dot(q, q) + div(q) ** 2, cell).sum() for q, cell in fields)
    )


def test_the_covariant_mapping_carries_gradients_to_gradients():
    space = curved_space(Mapping.COVARIANT)
    scalars = Space.on(space.mesh, {TETRAHEDRON: lagrange(TETRAHEDRON, 4)}, space.mesh.cell_numbers)
    xi = np.zeros(scalars.size)
    xi[next(iter(scalars.dofmap.dofs.values()))[:, 1]] = 1
    along_edges = np.zeros(space.size)
    for block, dofs in space.dofmap.dofs.items():
        along_edges[dofs] = space.dofmap.signs[block] * [(j == 1) - (i == 1) for i, j in TETRAHEDRON.edges]
    for chunk in space.mesh.cell_values(2, space.mesh.region("all")):
        assert Field(space, along_edges)(chunk) == pytest.approx(Field(scalars, xi).gradient(chunk))
