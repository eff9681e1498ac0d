import pytest

from studies import hollow_sphere

# The largest error of nodal T on one patch, in %: recorded figures (see "References" in docs/studies.md).
NODAL_ERRORS = {
    ("H8", "straight"): (3.5, 1.4, 0.51),
    ("HC8/27", "straight"): (5.0, 2.2, 0.77),
    ("H8", "curved"): (0.11, 0.023, 0.005),
    ("HC8/27", "curved"): (0.23, 0.079, 0.020),
    ("H20", "curved"): (0.43, 0.048, 0.005),
    ("HC20/21", "curved"): (0.44, 0.066, 0.015),
}
FLUX_ERRORS = {"H8": 1.35, "HC8/9": 0.37, "HC8/27": 0.51, "H20": 0.029, "HC20/21": 0.025}
GRIDS = [(2, 2, 1), (4, 3, 2), (8, 6, 4)]


def test_the_closed_form_has_its_reference_values():
    sphere = hollow_sphere.SPHERE
    assert [sphere.temperature(r, 0, 0) for r in sphere.radii] == pytest.approx([25.063134, 17.841138, 13.156599])
    assert sphere.heat == pytest.approx(7623.360)


@pytest.mark.parametrize(("element", "geometry"), NODAL_ERRORS)
def test_nodal_errors_are_the_recorded_ones(element, geometry):
    found = [hollow_sphere.measure(element, geometry, grid, patches=1)["nodal T error [%]"] for grid in GRIDS]
    assert found == pytest.approx(NODAL_ERRORS[element, geometry], rel=0.03, abs=5e-4)


@pytest.mark.parametrize("element", hollow_sphere.ELEMENTS)
def test_a_fine_curved_mesh_matches_the_closed_form(element):
    row = hollow_sphere.measure(element, "curved", GRIDS[-1], patches=1)
    assert row["nodal T error [%]"] < 0.1
    if element in FLUX_ERRORS:
        assert row["L2 q error [%]"] == pytest.approx(FLUX_ERRORS[element], rel=0.03)
