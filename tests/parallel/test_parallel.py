import json
import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import meshlane
import numpy as np
import pytest
from matplotlib.image import imread

import mixedfem as mf
from mixedfem.parallel.distribute import submeshes_of
from mixedfem.parallel.partition import bisected
from studies.app.command_line import main
from tests import decks, on_ranks
from tests.models import ROOT, cold_box
from tests.transient.test_interruptions import stopped_by

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
needs_petsc = pytest.mark.skipif(not (MPIEXEC and find_spec("petsc4py")), reason="PETSc is not installed")
LOOPBACK = {"HYDRA_LAUNCHER": "fork", "HYDRA_IFACE": "lo", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}
CASE = """
mesh.box = { cells = [6, 3, 3], shape = "hybrid" }
materials.all = { conductivity = 2, density = 1, specific_heat = 1, source = 5 }
materials.insert = { where = "y > 0.6", conductivity = 9, density = 1, specific_heat = 1 }
boundaries = { xmin.temperature = 0, xmax.convection = { h = 3, ambient = 10 } }
probes = { near = [0.1, 0.2, 0.3], far = [0.9, 0.8, 0.7] }
"""
MARCH = "time = { initial = 0, end = 1, steps = 2 }\n"


def launched(ranks, *arguments, **environment):
    """The time limit is what turns a hang into a failure."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | LOOPBACK | environment
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)


def run_case(ranks, folder, text, *options, **environment):
    (folder / "case.toml").write_text(text)
    return launched(
        ranks, "-m", "studies", "run", folder / "case.toml", "--out", folder / "out", *options, **environment
    )


def serial(folder, capsys):
    assert main(["run", str(folder / "case.toml"), "--json", "--out", str(folder / "serial")]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """For each number of ranks, what each of them found; and for none, what the serial solver did."""
    runs = {0: [on_ranks.everything("direct")]}
    for ranks in (1, 2, 4):
        folder = tmp_path_factory.mktemp("ranks")
        done = launched(ranks, "-m", "tests.on_ranks", folder)
        assert done.returncode == 0, done.stderr
        runs[ranks] = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]
    return runs


@needs_petsc
@pytest.mark.parametrize("case", on_ranks.CASES)
def test_ranks_agree_with_the_serial_solver(found, case):
    expected = dict(found[0][0][case])
    expected.pop("iterations", None)
    for ranks in (1, 2, 4):
        first, *others = (each[case] for each in found[ranks])
        assert all(other == first for other in others)
        for key, value in expected.items():
            exact = key in ("message", "warnings")
            within = 1e-4 if key in ("intervals", "shares") else 1e-7  # their solves stop early, which is safe
            assert first[key] == (value if exact else pytest.approx(value, abs=within * np.abs(value).max(), rel=0)), (
                key
            )


@needs_petsc
@pytest.mark.parametrize("case", ["yardstick", "yardstick, primal", "hybrid", "transient", "adaptive, primal"])
def test_iterations_hardly_depend_on_the_ranks(found, case):
    iterations = [found[ranks][0][case]["iterations"] for ranks in (1, 2, 4)]
    assert 0 < max(iterations) <= 1.25 * min(iterations)


@needs_petsc
@pytest.mark.parametrize("goal", ["", 'goal = { heat_in = "xmin", within = 0.2 }'], ids=["distributed", "goal"])
def test_a_case_file_gives_the_serial_bounds(goal, tmp_path, capsys):
    done = run_case(3, tmp_path, f'{CASE}solve = {{ bounds = true, element = "primal" }}\n{goal}', "--json")
    assert done.returncode == 0, done.stderr
    shared, alone = json.loads(done.stdout)["bounds"], serial(tmp_path, capsys)["bounds"]
    pairs = [
        (shared[kind][name], alone[kind][name])
        for kind in ("probes", "mean_temperature", "heat_in")
        for name in alone[kind]
    ]
    for one, other in [*pairs, (shared["heat_between"][0], alone["heat_between"][0])]:
        assert [one["low"], one["high"]] == pytest.approx([other["low"], other["high"]], rel=1e-4, abs=1e-6)
        assert one["reason"] == other["reason"]


@needs_petsc
def test_a_case_file_gives_the_serial_summary_and_files(tmp_path, capsys):
    files = '["a.vtu", "a.pvd", "a.csv", "a.dat", "a.png", { file = "b.csv", content = "fields" }]'
    done = run_case(2, tmp_path, f"{CASE}{MARCH}output.files = {files}", "--json")
    shared, alone = json.loads(done.stdout), serial(tmp_path, capsys)
    assert (shared["solver"], shared["ranks"], shared["unknowns"]) == ("petsc", 2, alone["unknowns"])
    assert shared["heat_in"] == pytest.approx(alone["heat_in"]) and all(map(os.path.isfile, shared["files"]))
    for name in ("a.csv", "b.csv"):
        one, other = (np.loadtxt(tmp_path / out / name, delimiter=",", skiprows=1) for out in ("out", "serial"))
        assert one == pytest.approx(other, abs=1e-6)
    assert (tmp_path / "out/a.pvd").read_text().count(".pvtu") == 3
    pieces = [meshlane.read(path) for path in sorted((tmp_path / "out/a_pieces").iterdir())]
    assert [sum(map(len, piece.cells)) for piece in pieces] == pytest.approx([alone["cells"] / 2] * 2, abs=0.5)
    assert max(piece.point_data["temperature"].max() for piece in pieces) == pytest.approx(alone["temperature"]["max"])
    if find_spec("vtk"):
        from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / "out/a.pvtu"))
        reader.Update()
        assert reader.GetOutput().GetNumberOfCells() == alone["cells"]
        assert reader.GetOutput().GetPointData().GetArray("flux").GetNumberOfComponents() == 3


DEALT = {
    "hybrid, refined": CASE.replace("}\nmaterials.all", "}\nmesh.refine = 1\nmaterials.all").replace(
        "6, 3, 3", "9, 5, 5"
    )
    + 'solve = { element = "primal", flux = "balanced" }\n',
    "a jump that only the finer cells follow": """
        mesh = { box = { cells = [5, 5, 6] }, refine = 2 }
        materials.all = { conductivity = "where(x < 0.45, 1, 30)", power = 3 }
        boundaries = { xmin.temperature = "y", xmax.power = 5 }
        probes.on_the_jump = [0.45, 0.5, 0.5]
    """,
    "a march in chosen steps": CASE.replace("6, 3, 3", "7, 6, 6").replace("source = 5", 'source = "5 * t"')
    + 'solve.element = "primal"\ntime = { initial = "x", end = 0.2, tolerance = 0.05 }\n',
    "an interface that one rank has": """
        mesh = { box = { cells = [40, 4, 4], size = [10, 1, 1] }, refine = 1 }
        materials = { all.conductivity = 1, tip = { conductivity = 2, where = "x > 9" } }
        boundaries = { xmin.temperature = 0, xmax = { inward_flux = "y", enforce = true } }
        solve.stabilised = true
    """,
    "an inner face that one rank has": """
        mesh.file = "tube.msh"
        materials.all.conductivity = 1
        boundaries = { bore.temperature = 0, skin.power = 1 }
        solve.element = "T4"
    """,
    "curved, with an inner face": """
        mesh = { file = "tube.msh", refine = 1 }
        materials = { all.conductivity = 2, outer.conductivity = "9 + T" }
        boundaries = { bore.temperature = 1, skin.convection = { h = 3, ambient = 0 } }
        solve = { element = "T10" }
        probes.off_the_facets = [1.9, 0.62452, 0.3]
    """,
}
PICTURES = """output.files = [
    "a.vtu", "a.png", { file = "b.png", plane = ["z", 0.5], arrows = true },
    { file = "c.png", line = [[0, 0.3, 0.2], [2, 0.3, 0.2]] }, { file = "d.png", content = "error" },
]"""


def write_tube(path):
    """A quarter of one, in flat facets, with a named wall along it and a baffle near one end."""
    box = mf.box((4, 12, 4), shape="tetrahedron")
    mesh = box.mapped(lambda x, y, z: ((1 + x) * np.cos(1.5 * y), (1 + x) * np.sin(1.5 * y), z))
    faces = np.vstack([box.topology.outer_faces, box.topology.inner_faces()[0]])
    groups = [(2, tag, box.face_centres(faces)[:, 0] == x) for tag, x in ((1, 0), (2, 1), (3, 0.5))]
    rows = [
        (2, 2, tag, tag, *row[:3]) for _, tag, chosen in groups for row in box.topology.face_vertices(faces[chosen]) + 1
    ]
    is_baffle = (np.abs(box.face_centres(faces)[:, 1] - 1 / 12) < 1e-9) & box.is_inner(faces)
    rows += [(2, 2, 6, 6, *row[:3]) for row in box.topology.face_vertices(faces[is_baffle]) + 1]
    tags = 4 + (box.cell_centres()[:, 0] > 0.5)
    rows += [(4, 2, tag, tag, *row) for tag, row in zip(tags, mesh.cells[0][1] + 1, strict=True)]
    names = '2 1 "bore"\n2 2 "skin"\n2 3 "wall"\n3 4 "inner"\n3 5 "outer"\n2 6 "baffle"'
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n6\n{names}\n$EndPhysicalNames\n"
        f"$Nodes\n{len(mesh.points)}\n{decks.numbered(mesh.points)}$EndNodes\n"
        f"$Elements\n{len(rows)}\n{decks.numbered(rows)}$EndElements\n"
    )


def numbers_in(summary, name=""):
    if isinstance(summary, dict | list):
        items = summary.items() if isinstance(summary, dict) else enumerate(summary)
        return {key: value for own, item in items for key, value in numbers_in(item, f"{name}/{own}").items()}
    return {name: summary}


@needs_petsc
@pytest.mark.parametrize("name", DEALT)
def test_a_distributed_mesh_gives_the_serial_summary_and_pictures(name, tmp_path, capsys):
    write_tube(tmp_path / "tube.msh")
    done = run_case(3 if "hybrid" in name else 2, tmp_path, DEALT[name] + PICTURES, "--json")
    assert done.returncode == 0, done.stderr
    with warnings.catch_warnings(action="default"):
        shared, alone = numbers_in(json.loads(done.stdout)), numbers_in(serial(tmp_path, capsys))
    for key in shared | alone:
        if not re.search("solver|ranks|iterations|factorisations|newton|files|worst", key):
            allowed = 0.02 if key == "/error_estimate/relative" else 1e-6  # its solve is a rough one
            is_a_number = isinstance(alone[key], float)
            assert shared[key] == (pytest.approx(alone[key], rel=allowed, abs=1e-6) if is_a_number else alone[key]), key
    for picture in ("a.png", "b.png", "c.png"):
        one, other = (imread(tmp_path / out / picture) for out in ("out", "serial"))
        assert np.abs(one - other).mean() < 2e-3, picture


@needs_petsc
def test_a_warning_of_any_rank_is_given(tmp_path):
    text = """mesh.box.cells = [40, 2, 2]
        materials.all.conductivity = "where((x < 0.98) | (x > 0.99), 1, 50)"
        boundaries = { xmin.temperature = 0, xmax.temperature = 1 }
        output.files = []
    """
    for case in (text, text.replace("x < 0.98", "x < 0.01").replace("x > 0.99", "x > 0.02")):
        assert run_case(4, tmp_path, case).stderr.count("jumps") == 1


def test_a_part_has_the_cells_round_its_vertices_and_little_else():
    mesh = mf.box((12, 12, 12)).with_region("corner", "x + y + z < 0.2")
    parts = [submesh.refined().for_rank(rank) for rank, (submesh, _) in enumerate(submeshes_of(mesh, 1, 4))]
    owned = [part.of_cells.identities[part.of_cells.owners == rank] for rank, part in enumerate(parts)]
    assert len(np.unique(np.concatenate(owned))) == sum(map(len, owned)) == 24**3
    for rank, part in enumerate(parts):
        ((_, nodes),) = part.cells
        assert len(nodes) < 0.33 * 24**3 and len(part.regions["corner"]) and all(map(len, part.boundaries.values()))
        vertices = np.unique(nodes[part.of_cells.owners == rank])
        on_walls = (np.abs(part.points[vertices] - 0.5) > 0.499).sum(axis=1)
        assert (np.bincount(nodes.ravel())[vertices] == 8 / 2**on_walls).all()


@needs_petsc
def test_the_first_rank_goes_on_to_the_stress(tmp_path, capsys):
    stress = """output.files = []
        [stress]
        reference_temperature = 0
        materials.all = { young = 1, poisson = 0.3, expansion = 1 }
        boundaries.xmin.displacement = { x = 0, y = 0, z = 0 }
        output.files = ["s.vtu"]
    """
    shared = json.loads(run_case(2, tmp_path, CASE + stress, "--json").stdout)
    assert shared["stress"]["largest"] == pytest.approx(serial(tmp_path, capsys)["stress"]["largest"], rel=1e-7)


@needs_petsc
def test_one_rank_prints_and_petsc_takes_options(tmp_path):
    options = "-ksp_view -fieldsplit_temperature_pc_type jacobi"
    done = run_case(2, tmp_path, CASE + "output.files = []", PETSC_OPTIONS=options)
    assert done.stdout.count("Heat balance") == 1 and "type: jacobi" in done.stdout and "gamg" not in done.stdout


@needs_petsc
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CASE.replace("source = 5", 'source = "sqrt(0.9 - x)"'), "", "material 'all': source is nan"),
        (CASE.replace("source = 5", 'source = "sqrt(1.6 - x - t)"') + MARCH, "", "at t = 1"),
        (CASE.replace("[0.9,", "[9,"), "", "probe 'far'"),
        (CASE + 'solve.solver = "direct"', "", "cannot be shared"),
        (CASE, "-ksp_max_it 2", "did not converge"),
        (CASE, "-pc_type nonsense", "nonsense"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_ends_all_ranks_with_one_message(text, options, message, tmp_path):
    done = run_case(2, tmp_path, text, PETSC_OPTIONS=options)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("error:") == done.stderr.count("case.toml") == 1 and message in done.stderr
    assert (tmp_path / "out/case_stopped.pvtu").exists() == (MARCH in text)


@needs_petsc
@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("rank and 1 / 0; solve()", "rank 1 has ended"),
        ("solve().temperature((0, 0, rank))", "the ranks differ"),
        ("s = solve(); s.heat_in() if rank else s.temperature_range()", "the ranks differ"),
        ("rank and setattr(SaddlePointSystem, 'apply_lower_left', None); solve()", "rank 1 failed: TypeError"),
    ],
)
def test_a_mistake_in_a_script_never_hangs(slip, message):
    start = """from tests.on_ranks import *
from mixedfem.solvers.saddle_point import SaddlePointSystem
rank, solve = world().rank, lambda: mf.solve(yardstick(3), solver="petsc")
"""
    done = launched(2, "-c", start + slip)
    assert done.returncode and message in done.stderr


@needs_petsc
def test_only_a_case_is_shared_between_ranks(tmp_path):
    done = launched(2, "-m", "studies", "reproduce", "--out", tmp_path / "out")
    assert (done.returncode, done.stdout, done.stderr.count("without mpiexec")) == (2, "", 1)
    assert not (tmp_path / "out").exists()


def test_the_solver_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(mf.InputError, match="pip install"):
        mf.solve(cold_box(mf.box((2, 2, 2))), solver="petsc")


@pytest.mark.parametrize("n", [1, 3, 7])
def test_shares_are_equal_and_compact(n):
    centres = mf.box((21, 2, 2), (21, 1, 1)).cell_centres()
    assert (bisected(centres, n) == centres[:, 0] // (21 // n)).all()


@needs_petsc
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_launcher_keeps_the_steps(number, tmp_path):
    _, times = stopped_by(number, tmp_path, [MPIEXEC, "-n", "2"], os.environ | LOOPBACK)
    assert len(times) > 10 and (tmp_path / "long_stopped.pvtu").is_file()


@needs_petsc
def test_a_write_that_fails_on_one_rank_leaves_the_old_result_whole(tmp_path):
    script = f"""
import resource
import mixedfem as mf, primal

def solved(T):
    problem = mf.Problem(mf.box((6, 6, 6)), {{"all": mf.Material(1, source=1)}}, {{"xmin": mf.Temperature(T)}})
    return primal.solve(problem, solver="petsc")

solved(1).write("{tmp_path}/a.vtu")
newer = solved(50)
if newer.mesh.comm.rank:
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
newer.write("{tmp_path}/a.vtu")
"""
    assert "cannot write" in launched(2, "-c", script).stderr
    pieces = list((tmp_path / "a_pieces").iterdir())
    assert len(pieces) == 2 and all(meshlane.read(own).point_data["temperature"].max() < 2 for own in pieces)
