"""The limit of γ under a given conductivity, and under the worst one."""

import numpy as np
import pytest

import infsup
import mixedfem as mf

RATIOS = (1, 1e2, 1e4, 1e6)
ALONG_A_DIAGONAL = {  # measured with other programs, the hexahedra with two
    "HC8/27": (0.913, 0.642, 0.245, 0.079),
    "TC4/10": (0.748, 0.559, 0.210, 0.068),
    "HC8/15B": (0.639,) * 4,
    "TC4/5B": (0.768,) * 4,
}


def stronger_along(direction, ratio):
    unit = np.divide(direction, np.linalg.norm(direction))
    return np.eye(3) + (ratio - 1) * np.outer(unit, unit)


@pytest.mark.parametrize("element", ALONG_A_DIAGONAL)
def test_a_skew_anisotropy(element):
    found = [infsup.limit(element, conductivity=stronger_along((1, 1, 0), ratio)).gamma for ratio in RATIOS]
    assert found == pytest.approx(ALONG_A_DIAGONAL[element], abs=6e-4)


@pytest.mark.parametrize("element", ["HC8/27", "TC4/10", "WC6/18"])
def test_the_direction_that_is_found_is_a_bad_one(element):
    worst = infsup.limit(element, conductivity="worst")
    assert not worst.stable and "not robust" in repr(worst)
    assert infsup.limit(element, conductivity=stronger_along(worst.direction, 1e8)).gamma < 0.1


@pytest.mark.parametrize(("element", "gamma"), [("HC8/15B", 0.639), ("TC4/5B", 0.768), ("WC6/10B", 0.690)])
def test_a_robust_pair_is_no_worse_on_a_mesh_of_any_material(element, gamma):
    """The mesh has no Fourier analysis in it."""
    worst = infsup.limit(element, conductivity="worst")
    assert worst.stable and worst.gamma == pytest.approx(gamma, abs=6e-4)
    mesh = mf.box((3, 3, 3), shape=mf.element(element).shape)
    for direction in np.random.default_rng(0).standard_normal((3, 3)):
        problem = mf.Problem(mesh, {"all": mf.Material(stronger_along(direction, 1e5))})
        assert infsup.constant(mf.assemble(problem, element)) > worst.gamma - 1e-3


def test_the_search_finds_the_robust_wedge():
    cheapest = infsup.search("W6", conductivity="worst", max_functions=10)[0]
    assert cheapest.added == ("interior 1113", "interior 1122")
    assert cheapest.element.flux == mf.element("WC6/10B").flux


@pytest.mark.parametrize("conductivity", [(1, 1, -1), [[1, 2, 0], [2, 1, 0], [0, 0, 1]], 0])
def test_a_conductivity_must_be_positive_definite(conductivity):
    with pytest.raises(mf.InputError, match="positive"):
        infsup.limit("HC8/27", conductivity=conductivity)
