"""Sources and boundary loads that are given in watts."""

import pytest

import mixedfem as mf
from mixedfem.mesh.generate import curved
from tests.models import assemble


@pytest.mark.parametrize("element", ["H8", "H20", "HC8/27", "HC20/20 stabilised"])
def test_watts_are_exact_on_coarse_curved_cells(element):
    mesh = curved.sphere_octant(1, [1, 1.5, 2]).with_region("shell", "x*x + y*y + z*z > 2.25")
    materials = {"all": mf.Material(1, power=3), "shell": mf.Material(2, power=4)}
    system = assemble(mf.Problem(mesh, materials, {"inner": mf.Power(25), "outer": mf.Temperature(0)}), element)
    solution = system.solve()
    found = [
        solution.heat_in("inner"),
        solution.heat_generated(),
        solution.heat_in("outer"),
        system.F.sum(),
        system.H.sum(),
    ]
    assert found == pytest.approx([25, 7, -32, 7, -25], rel=1e-11)


def test_watts_with_no_place_to_go_are_refused():
    with pytest.raises(mf.InputError, match="power"):
        mf.Power("25 * x")
    with pytest.raises(mf.InputError, match="take all its cells"):
        mf.Problem(mf.box((1, 1, 1)).with_region("a", "1"), {"a": mf.Material(1), "all": mf.Material(1, power=1)})
