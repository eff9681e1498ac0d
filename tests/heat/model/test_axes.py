"""Material axes, rotated and cylindrical."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedfem as mf
import primal
from mixedfem.mesh.generate import curved
from tests.models import solve


def test_rotated_axes_give_the_rotated_tensor():
    turn = Rotation.from_euler("xyz", (0.3, 0.5, 1.1)).as_matrix()
    mesh = mf.box((2, 2, 2)).mapped(lambda *x: turn.T @ x)
    for axes, tolerance in (7 * turn, 1e-10), (turn.round(3), 1e-3):
        material = mf.Material((2, 30, 400), axes=axes)
        problem = mf.Problem(mesh, {"all": material}, {"ymin": mf.Temperature(1), "ymax": mf.Temperature(0)})
        assert mf.solve(problem).heat_in("ymin") == pytest.approx(30, rel=tolerance)
    with pytest.raises(mf.InputError, match="not orthogonal: rows 1 and 3 are 45° apart"):
        mf.Material((1, 2, 3), axes=[(1, 0, 0), (0, 1, 0), (1, 0, 1)])


@pytest.mark.parametrize("element", ["H20", "HC20/39"])
@pytest.mark.parametrize(
    ("hot", "cold", "watts"),
    [
        ("inner", "outer", 0.3 * np.pi / 2 / np.log(2)),
        ("start", "end", 40 * np.log(2) / (np.pi / 2)),
        ("top", "bottom", 7 * 0.75 * np.pi),
    ],
)
def test_a_tube_with_cylindrical_axes_matches_the_closed_form(hot, cold, watts, element):
    mesh = curved.ring_quarter(np.linspace(1, 2, 5), 8, [0, 1]).mapped(lambda x, y, z: (z + 9, x + 1, y + 2))
    material = mf.Material((0.3, 40, 7), axes=mf.Cylindrical(origin=(0, 1, 2), axis=(3, 0, 0)))
    solution = solve(mf.Problem(mesh, {"all": material}, {hot: mf.Temperature(1), cold: mf.Temperature(0)}), element)
    assert solution.heat_in(hot) == pytest.approx(watts, rel=2e-4)


def test_the_derivative_for_the_angle_of_the_axes_is_right():
    def turned(a):
        axes = [(np.cos(a), np.sin(a), 0), (-np.sin(a), np.cos(a), 0), (0, 0, 1)]
        mesh = mf.box((1, 1, 1))
        held = dict.fromkeys(mesh.boundaries, mf.Temperature("-x"))
        return primal.assemble(mf.Problem(mesh, {"all": mf.Material((5, 1, 1), axes=axes)}, held))

    found = mf.sensitivities(turned, {"a": 0.3}, lambda solution: solution.flux((0.3, 0.3, 0.3)))
    assert found["a"] == pytest.approx([-4 * np.sin(0.6), 4 * np.cos(0.6), 0], abs=1e-12)
