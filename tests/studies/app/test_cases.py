import csv
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest

import mixedfem as mf
from studies.app.command_line import EXAMPLE, main
from studies.contact import cubes
from tests import decks
from tests.models import OTHERS_MESHES, ROOT, cold_box, moved, needs_others_meshes

BAR = """
[mesh]
file = "ma pièce.msh"
scale = 0.5
[materials."acier trempé"]
conductivity = 10
[materials.all]
conductivity = 30
[boundaries."entrée chaude"]
temperature = 100
[boundaries.57]
convection = { h = 15, ambient = 20 }
[probes]
"mi-côté" = [0.5, 0.1, 0.1]
[output]
files = ["a.csv"]
"""


@pytest.fixture
def run(tmp_path, capsys):
    """The JSON of a case; or, if it is refused, the message."""
    (tmp_path / "ma pièce.msh").write_bytes(decks.GMSH_4.encode())

    def command(text):
        (tmp_path / "case.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        status = main(["run", str(tmp_path / "case.toml"), "--json", "--out", str(tmp_path / "out")])
        printed = capsys.readouterr()
        assert status == 0 or (status == 2 and not printed.out)
        return printed.err if status else json.loads(printed.out)

    return command


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("encoding", [None, *decks.ENCODINGS])
def test_three_resistances_in_series_match_the_closed_form(run, encoding, tmp_path):
    found, q = run(decks.ENCODINGS.get(encoding, str)(BAR)), 80 / (0.5 / 10 + 0.5 / 30 + 1 / 15)
    assert found["heat_in"] == pytest.approx({"entrée chaude": q / 4, "57": -q / 4, "between": 0})
    assert found["temperature"] == pytest.approx({"min": 20 + q / 15, "max": 100})
    assert found["probes"]["mi-côté"]["flux"] == pytest.approx([q, 0, 0], abs=1e-8)
    assert found["element"] == "HC8/27" and abs(found["balance"]["error"]) < 1e-9
    assert float(table(tmp_path / "out" / "a.csv")[0]["temperature"]) == pytest.approx(100 - q / 20)


def test_a_transient_case_takes_selections_and_tables(run, tmp_path):
    """The source puts in 6t W/m³, so the insulated body stays uniform and reaches 5 + 3t²/(ρc)."""
    found = run("""
        mesh.box = { cells = [2, 2, 2], shape = "hybrid" }
        solve = { element = "primal", flux = "projected" }
        time = { initial = 5, end = 2, steps = 4, theta = 0.5 }
        probes.p = [0.5, 0.5, 0.5]
        boundaries.lid = { where = "z == 1", inward_flux = 0 }
        [materials.body]
        where = "x < 9"
        conductivity = [1, "2 + x", { table = [[0, 1], [9, 2]] }]
        density = 2
        specific_heat = 3
        source = { table = [[0, 0], [10, 60]], of = "t" }
        [output]
        files = [
            "a.csv",
            { file = "a.pvd", every = 2 },
            { file = "in/b.csv", line = [[0, 0, 0], [1, 0, 0]], samples = 3 },
        ]
    """)
    assert (found["time"], found["probes"]["p"]["temperature"], found["balance"]["stored"]) == pytest.approx((2, 7, 12))
    assert [float(row["temperature p"]) for row in table(tmp_path / "out/a.csv")] == pytest.approx(
        5 + np.arange(5) ** 2 / 8
    )
    assert [float(row["distance"]) for row in table(tmp_path / "out/in/b.csv")] == [0, 0.5, 1]
    assert len(list((tmp_path / "out/a_steps").iterdir())) == 3


STRESS = """
[stress]
reference_temperature = 20
materials.all = { young = 200, poisson = 0, expansion = 0.001, density = 8 }
boundaries.sides = { where = "y * z == 0", symmetry = true }
boundaries.xmin.displacement = { x = 0 }
"""
BLOCK = "mesh.box.cells = [8, 1, 1]\nprobes.p = [1, 0.5, 0.5]\noutput.files = []\n"
HEATED = f"""{BLOCK}materials.all.conductivity = 1
boundaries = {{ xmin.temperature = 20, xmax.temperature = 120 }}
{STRESS}boundaries.xmax.symmetry = true
""".replace("expansion = 0.001", "expansion = [0.001, 0, 0]")
COLD = BLOCK.replace("output.files = []", "") + STRESS.replace("reference_temperature = 20", 'element = "H20"')


def test_a_case_goes_from_heat_to_stress(run, tmp_path):
    found = run(HEATED + 'output.files = ["s.csv", { file = "s.png", plane = ["z", 0.5], arrows = true }]')["stress"]
    assert found["probes"]["p"]["stress"] == pytest.approx([-10, 0, 0, 0, 0, 0], abs=1e-9)
    assert (found["reactions"]["xmin"][0], found["reactions"]["xmax"][0]) == pytest.approx((10, -10))
    assert float(table(tmp_path / "out/s.csv")[0]["von_mises"]) == pytest.approx(10)


def test_stress_is_solved_alone_in_motion_and_free(run, tmp_path):
    loaded = COLD + "boundaries.xmax.pressure = 2\nmodes = 1\n"
    found = run(loaded + 'time = { end = 1, steps = 2, displacement = "static" }\noutput.files = ["s.csv"]')["stress"]
    assert found["frequencies"] == pytest.approx([5 / 4], rel=1e-4)
    assert [float(row["displacement_x p"]) for row in table(tmp_path / "out/s.csv")] == pytest.approx([-0.01] * 3)
    free = run(COLD.replace("boundaries.xmin.displacement = { x = 0 }", "modes = 2"))
    assert free["stress"]["frequencies"][0] == 0 and "largest" not in free["stress"]
    assert (tmp_path / "out/case_stress_mode2.vtu").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("poisson = 0", "poisson = 0.6", "stress.materials.all: the elastic constants are not positive definite"),
        ("y * z == 0", "y == 0", "stress: the body is free to move along z"),
        ("reference_temperature = 20", "", "needs the reference_temperature"),
        ("[stress]", "[stress]\ntemperature = 5", "comes from the heat problem"),
        (", density = 8 }", "}\nmodes = 1", "density must be given"),
        ("[stress]", '[stress]\nmodes = 1\noutput.files = [{ file = "a.vtu", mode = 2 }]', "mode must be from 1 to 1"),
        ("[stress]", '[stress]\nelement = "HC8/27"', "unknown primal element"),
    ],
)
def test_a_mistake_in_the_stress_is_found_before_the_heat_is_solved(run, old, new, message, monkeypatch):
    monkeypatch.delattr(mf.System, "solve")
    assert message in run(HEATED.replace(old, new))


def test_a_transient_run_that_fails_keeps_its_steps(run, tmp_path):
    message = run("""
        mesh.box.cells = [1, 1, 1]
        materials.all = { conductivity = 1, density = 1, specific_heat = 1, source = "sqrt(2.5 - t)" }
        time = { initial = 0, end = 4, steps = 4 }
    """)
    assert "at t = 3" in message and "case_stopped.csv" in message
    assert [row["time"] for row in table(tmp_path / "out/case_stopped.csv")] == ["0.0", "1.0", "2.0"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("conductivity = 10", "conductivty = 10", "materials.acier trempé: unknown key 'conductivty' (did you mean"),
        ("[materials.all]", "[material.all]", "did you mean 'materials'"),
        ("boundaries.57", "boundaries.betwen", "did you mean 'between'"),
        ("scale = 0.5", "scale = ", "line 4"),
        ("scale = 0.5", 'scale = "0.5"', "mesh.scale must be a number"),
        ("ma pièce", "gone", "gone.msh: No such file"),
        ("h = 15, ", "", "boundaries.57.convection.h is missing"),
        ("= 100", '= "9**9**9**9"', "temperature is inf"),
        ("= 100", "= " + "9" * 400, "too large"),
        ("= 100", "= " + "[" * 5000, "nested too deeply"),
        ("= 100", "= \"__import__('os').getcwd()\"", "may hold only"),
        ("= 100", '= "' + "1+" * 2000 + '1"', "the limit is 2000"),
        ("= 100", "= nan", "must be finite"),
        ("[0.5, 0.1, 0.1]", "[5, 0.1, 0.1]", "probe 'mi-côté': point (5, 0.1, 0.1) is outside"),
        ('file = "ma pièce.msh"', "box.cells = [100000, 100000, 100000]", "memory"),
        ('"a.csv"', '"a.csv", "b.vtk"', "output.files[2]: unknown output format"),
        ('"a.csv"', '"a.csv", "../b.csv"', "not inside the output folder"),
        ('"a.csv"', '"a.csv", "a.csv"', "twice"),
        ('"a.csv"', '"a.csv", { file = "a.png", field = "flx" }', "did you mean 'flux'"),
        ('"a.csv"', '"a.csv", { file = "a.png", plane = ["z", 7] }', "does not cut"),
        ('"a.csv"', '"a.pvd"', "needs a [time]"),
        ("[probes]", "[time]\nend = 1\nsteps = 1\ninitial = 0\n[probes]", "density and specific_heat must be given"),
        ("[probes]", '[solve]\nelement = "TC4/10"\n[probes]', "these do: HC8/8"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_place_and_leave_results_whole(run, old, new, message, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "a.csv").write_text("earlier")
    refusal = run(BAR.replace(old, new))
    assert message in refusal and "case.toml" in refusal and refusal.count("\n") == 1
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_damaged_cases_are_refused_or_solved(run):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = [run(damaged) for damaged in decks.mutations(BAR.encode(), seed=0, n=150)]
    assert all("case.toml" in found if isinstance(found, str) else "balance" in found for found in results)


def test_the_example_in_the_help_runs_and_writes_the_usual_files(run, tmp_path):
    assert run(EXAMPLE.partition("\n")[2])["temperature"]["max"] == pytest.approx(100)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["case.csv", "case.png", "case.vtu"]


def test_help_loads_nothing_heavy():
    script = "import sys, studies.app.command_line as c; c._parser().format_help(); assert 'numpy' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0


@pytest.mark.parametrize("case", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_example_runs(case, tmp_path, capsys):
    assert main(["run", str(case), "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["balance"]["error"]) < 1e-7 * max(
        map(abs, [found["balance"]["stored"], *found["heat_in"].values()])
    )
    assert any(name.endswith(".png") for name in found["files"])
    assert all((tmp_path / name).stat().st_size for name in found["files"])


def test_info_describes_a_mesh(tmp_path, capsys):
    (tmp_path / "a.inp").write_bytes(decks.ABAQUS.encode())
    assert main(["info", str(tmp_path / "a.inp"), "--scale", "2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["cells"], found["pieces"], found["bounding_box"]) == ({"hexahedron8": 2}, 1, [[0, 0, 0], [4, 2, 2]])
    assert found["boundaries"]["between"] == pytest.approx({"faces": 1, "inner_faces": 1, "area": 4})
    assert main(["info", str(tmp_path / "a.inp")]) == 0 and "acier trempé" in capsys.readouterr().out


@needs_others_meshes
def test_the_ring_sector_matches_its_reference(run):
    found = run(f"""
        mesh.file = '{OTHERS_MESHES / "petsc_gmsh-hex-20node.msh"}'
        materials.domain.conductivity = 1
        boundaries = {{ inner.temperature = 1, outer.temperature = 0 }}
        output.files = []
    """)
    assert found["heat_in"]["inner"] == pytest.approx(np.pi / 6 / np.log(2), rel=1e-3)
    assert found["element"] == mf.element("HC20/39").name


ASSEMBLY = """
mesh.file = ["chip.vtu", "sink.vtu"]
materials.chip = { conductivity = [9, 2, 9], axes = [[0, 1, 0], [1, 0, 0], [0, 0, 1]], density = 1, specific_heat = 1 }
materials.sink = { conductivity = 5, axes = { axis = [0, 0, 1] }, density = 1, specific_heat = 1 }
boundaries.heater = { where = "x < 1e-9", power = POWER }
boundaries.cold = { where = "x > 2 - 1e-9", temperature = 0 }
output.files = ["end.vtu"]
[[contacts]]
between = ["chip", "sink"]
conductance = 4
"""


@pytest.fixture
def parts(tmp_path):
    for name, mesh in {"chip": mf.box((2, 2, 2)), "sink": moved(mf.box((2, 3, 3), shape="tet"), 1, 0, 0)}.items():
        mf.solve(cold_box(mesh)).write(tmp_path / f"{name}.vtu")


def test_two_files_make_one_assembly(run, parts):
    found = run(ASSEMBLY.replace("POWER", "20"))
    assert found["heat_between"] == [{"from": "chip", "to": "sink", "heat": pytest.approx(20)}]
    assert (found["contacts"][0]["area"], found["contacts"][0]["heat"]) == pytest.approx((1, 20))
    chip = found["regions"]["chip"]
    assert chip["temperature"] == pytest.approx({"min": 9, "mean": 14, "max": 19})
    assert (chip["volume"], chip["max_at"][0], chip["min_at"][0]) == pytest.approx((1, 0, 1))
    stress = "[stress]\nreference_temperature = 0\nmaterials.all = { young = 1, poisson = 0, expansion = 1 }"
    assert "'chip' and 'sink' share no nodes" in run(ASSEMBLY.replace("POWER", "20") + stress)


def test_a_case_goes_on_from_its_own_result(run, parts, tmp_path):
    (tmp_path / "pulse.csv").write_text("t;P\n0;20\n1,5;20\n1,5;0\n")
    case = ASSEMBLY.replace("POWER", '{ file = "pulse.csv", of = "t" }') + "[time]\n"
    through = run(case + "initial = 0\nend = 2\nsteps = 4")
    run(case + "initial = 0\nend = 1\nsteps = 2")
    assert "is an input of the case" in run(case + 'initial = "out/end.vtu"\nend = 2\nsteps = 2')
    (tmp_path / "out" / "end.vtu").rename(tmp_path / "half.vtu")
    resumed = run(case + 'initial = "half.vtu"\nend = 2\nsteps = 2')
    assert resumed["temperature"] == pytest.approx(through["temperature"], rel=1e-10)


@pytest.mark.filterwarnings("default:parts of the mesh")
def test_info_lists_the_regions_that_touch(tmp_path, capsys):
    mesh = cubes(2, 3).with_region("foot", "x < 0.5")
    materials = dict.fromkeys(["foot", "b", "all"], mf.Material(1))
    problem = mf.Problem(mesh, materials, {"a_xmin": mf.Temperature(0)}, contacts={("a", "b"): mf.Contact()})
    mf.solve(problem, interfaces="continuous").write(tmp_path / "a.vtu")
    assert main(["info", str(tmp_path / "a.vtu"), "--json"]) == 0
    printed = capsys.readouterr()
    assert "[[contacts]]" in printed.err
    touching = {frozenset(own.pop("regions")): own for own in json.loads(printed.out)["touching"]}
    assert sorted(list(own.values()) for own in touching.values()) == [pytest.approx([0, 1]), pytest.approx([1, 0])]
