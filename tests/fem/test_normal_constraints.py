import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedfem as mf
from mixedfem.mesh.generate.distortion import scrambled
from tests.models import awkward_box, busy_problem, inside, shape_for


@pytest.mark.parametrize("element", ["HC8/27", "HC20/39", "TC10/20"])
def test_the_flux_is_enforced_on_flat_walls_their_edge_and_their_corner(element):
    walls = {name: mf.Flux(value, enforce=True) for name, value in {"xmax": "1 + y * z", "ymax": 2, "zmax": -3}.items()}
    problem = mf.Problem(awkward_box(element), {"all": mf.Material(1, source=5)}, walls | {"xmin": mf.Temperature(0)})
    solution = mf.solve(problem, element, solver="direct")
    wall = inside() * [0, 1, 1] + [1, 0, 0]
    assert_allclose(solution.flux(wall)[:, 0], -1 - wall[:, 1] * wall[:, 2], atol=1e-11)
    assert_allclose(solution.flux([1, 1, 0.3])[:2], [-1.3, -2], atol=1e-11)
    assert_allclose(solution.flux([1, 1, 1]), [-2, -2, 3], atol=1e-11)


@pytest.mark.parametrize(("element", "order"), [("HC8/27", 1), ("HC8/27", 2), ("HC20/39", 2), ("TC4/10", 1)])
def test_curved_wall_lets_the_flux_slide(element, order):
    """Heat runs round a ring with q = 1/r. Constraining each facet's own normal would lock it to zero."""
    mesh = mf.box((6, 12, 1), (1, np.pi / 2, 0.3), order=order, shape=shape_for(element))
    mesh = scrambled(mesh.mapped(lambda x, y, z: ((1 + x) * np.cos(y), (1 + x) * np.sin(y), z)))
    boundaries = dict.fromkeys(("xmin", "xmax", "zmin", "zmax"), mf.Flux(0, enforce=True))
    boundaries |= {"ymin": mf.Temperature(np.pi / 2), "ymax": mf.Temperature(0)}
    solution = mf.solve(mf.Problem(mesh, {"all": mf.Material(1)}, boundaries), element)
    radial, _, axial = solution.flux([2**0.5, 2**0.5, 0]) @ np.array([[1, -1, 0], [1, 1, 0], [0, 0, 1]])
    assert (radial, axial) == pytest.approx((0, 0), abs=1e-8)
    half_facet = np.pi / 48  # by which a straight cell's direction differs from the ring's
    assert solution.flux_error(["-y / (x*x + y*y)", "x / (x*x + y*y)", 0], relative=True) < half_facet


@pytest.mark.parametrize("element", ["HC8/9", "HC20/21"])
def test_unstable_pair_raises_a_warning(element):
    with pytest.warns(UserWarning, match="not known to be stable"):
        mf.assemble(busy_problem(mf.box((2, 2, 2)), enforce=True), element)
