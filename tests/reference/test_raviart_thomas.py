"""The Raviart–Thomas and the higher Lagrange spaces, against those of Basix, and their continuity on meshes."""

import numpy as np
import pytest

from mixedfem.fem.space import Field, Space
from mixedfem.mesh.interfaces.face_pairs import paired
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.raviart_thomas import raviart_thomas
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, WEDGE
from tests.models import awkward_box

basix = pytest.importorskip("basix")

CELLS = {TETRAHEDRON: "tetrahedron", HEXAHEDRON: "hexahedron", WEDGE: "prism", PYRAMID: "pyramid"}


def points_in_both(shape):
    """Return random points of our reference cell, and the same points of Basix's, whose coordinates start at 0."""
    ours = np.random.default_rng(0).dirichlet(np.full(len(shape.vertices), 0.3), 400) @ shape.vertices
    lowest = shape.vertices.min(axis=0)
    theirs = (ours - lowest) / (1 - lowest)
    if shape is PYRAMID:  # its apex is over a corner
        theirs[:, :2] -= theirs[:, 2:] / 2
    return ours, theirs


def assert_same_span(ours, theirs):
    assert len(ours) == len(theirs) == np.linalg.matrix_rank(ours, 1e-8)
    assert np.linalg.matrix_rank(np.vstack([ours, theirs]), 1e-8) == len(ours)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("shape", [TETRAHEDRON, HEXAHEDRON], ids=CELLS.get)
def test_raviart_thomas_spaces_are_those_of_basix(shape, order):
    ours, theirs = points_in_both(shape)
    cell = basix.CellType[CELLS[shape]]
    element = basix.create_element(basix.ElementFamily.RT, cell, order + 1, basix.LagrangeVariant.legendre)
    vectors = raviart_thomas(shape, order).gradients(ours).swapaxes(0, 1)
    assert_same_span(
        vectors.reshape(len(vectors), -1), element.tabulate(0, theirs)[0].transpose(1, 2, 0).reshape(element.dim, -1)
    )


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_wedge_has_the_products_of_basixs_triangle_and_line(order):
    ours, theirs = points_in_both(WEDGE)
    triangle = basix.CellType.triangle
    across = basix.create_element(basix.ElementFamily.RT, triangle, order + 1, basix.LagrangeVariant.legendre)
    in_plane = across.tabulate(0, theirs[:, :2].copy())[0].transpose(1, 2, 0)
    scalars = basix.tabulate_polynomials(basix.PolynomialType.legendre, triangle, order, theirs[:, :2].copy())
    z = theirs[:, 2]
    products = [np.ravel([*(v * z**k), 0 * z]) for v in in_plane for k in range(order + 1)]
    products += [np.ravel([0 * z, 0 * z, p * z**k]) for p in scalars for k in range(order + 2)]
    vectors = raviart_thomas(WEDGE, order).gradients(ours).swapaxes(0, 1)
    assert_same_span(vectors.reshape(len(vectors), -1), np.array(products))


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("shape", CELLS, ids=CELLS.get)
def test_lagrange_spaces_are_those_of_basix(shape, degree):
    ours, theirs = points_in_both(shape)
    cell = basix.CellType[CELLS[shape]]
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    assert_same_span(lagrange_of_degree(shape, degree).values(ours), element.tabulate(0, theirs)[0, :, :, 0].T)


@pytest.mark.parametrize(("family", "order"), [(raviart_thomas, 0), (raviart_thomas, 2), (lagrange_of_degree, 4)])
def test_fields_are_continuous_between_curved_cells_that_are_turned_at_random(family, order):
    mesh = awkward_box("+", (4, 2, 2), order=2)
    space = Space.on(mesh, {shape: family(shape, order) for shape in mesh.shapes})
    field = Field(space, np.random.default_rng(0).standard_normal(space.size))
    for first, second in paired(mesh, *mesh.topology.inner_faces(), 3, np.zeros(mesh.n_cells, dtype=int)):
        one, other = field(first), field(second)
        if family is raviart_thomas:
            one, other = (np.sum(flux * first.normal, axis=0) for flux in (one, other))
        assert one == pytest.approx(other, abs=1e-8 * np.abs(one).max())
