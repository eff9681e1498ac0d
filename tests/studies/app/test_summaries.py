"""What a summary says about units, and about what it leaves out."""

import numpy as np
import pytest

import mixedfem as mf
import primal
import primal.elasticity as el
import transient
from studies.app.command_line import main


def test_a_cylindrical_origin_in_millimetres_is_reported():
    material = mf.Material((0.5, 30, 30), axes=mf.Cylindrical(origin=(9, 9, 0)))
    with pytest.warns(UserWarning, match="Give the origin in m"):
        mf.Problem(mf.box((2, 2, 1), (0.018, 0.018, 0.06)), {"all": material})


def test_a_temperature_from_a_body_in_another_unit_is_reported():
    def block(*size):
        material = mf.Material(1, density=1, specific_heat=1)
        return primal.assemble(mf.Problem(mf.box((2, 2, 2), size), {"all": material}, {"xmin": mf.Temperature(5)}))

    large = block(30, 20, 10).solve()
    small = block(0.03, 0.02, 0.01)
    transient.march(block(1, 1, 1), large, 1, 1)
    with pytest.warns(UserWarning, match="1000 times as large"):
        transient.march(small, large, 1, 1)
    held = {"xmin": el.Displacement(x=0, y=0, z=0)}
    with pytest.warns(UserWarning, match="1000 times as large"):
        el.solve(
            el.Problem(
                small.mesh, {"all": el.Material(1, 0.3, expansion=1)}, held, temperature=large, reference_temperature=0
            )
        )


def test_the_summary_of_a_quench_says_what_it_covers(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("""
        mesh.box = { cells = [1, 1, 8], size = [0.005, 0.005, 0.01], order = 2 }
        materials.all = { conductivity = 20, density = 7900, specific_heat = 500 }
        boundaries.zmax.convection = { h = 5000, ambient = 20 }
        time = { initial = 600, end = 120, steps = 12 }
        output.files = ["a.csv"]
        [stress]
        reference_temperature = 20
        materials.all = { young = 2e11, poisson = 0.3, expansion = 1.7e-5 }
        boundaries.zmin.displacement = { x = 0, y = 0, z = 0 }
        output.files = ["b.csv"]
    """)
    assert main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert "12 steps of the scheme backward-euler" in text and "the last instant, t = 120 s" in text
    assert "It leaves out time steps." in text


def test_only_a_curved_wall_counts_as_faceted():
    box = mf.box((2, 6, 1), shape="tetrahedron")
    assert not box.has_curved_walls
    assert box.mapped(lambda x, y, z: ((1 + x) * np.cos(y), (1 + x) * np.sin(y), z)).refined().has_curved_walls
