"""What each release promised: its documented interface, and its example cases with their results.

Each folder of `release/` is named after the commit that wrote it, and is never changed. Between them they hold a VTU
file of each format version.
"""

import csv
import inspect
import json
import pkgutil
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import infsup
import mixedfem as mf
import primal
import transient
from primal import elasticity as el

RELEASE = Path(__file__).parent / "release"
INTERFACE = sorted({line for path in RELEASE.glob("*/interface.txt") for line in path.read_text("utf-8").splitlines()})
CASES = sorted(f"{path.parent.name}/{path.stem}" for path in RELEASE.glob("*/*.toml"))
RECORD_OF_WORK = {"solver", "iterations", "factorisations", "newton_steps"}
"""These keys stay, but a better solver may change their values."""
ALL_ROUNDING = {"balance": 1e-5, "reactions": 1e-2}
"""Sums that should be zero: a millionth of the watts and of the newtons that cancel in them."""
CORRECTED_FLUX = 1e-3
"""The balanced q·n at a boundary node is now the prescribed one. Here cbe8863 was off by up to this fraction."""
FLAT_WALLS = {"billet", "bimetal", "flange", "heat_sink", "wall"}
"""Release cbe8863 wrongly said that the estimate of these cases leaves out faceting."""


def assert_takes_the_same_calls(function, released):
    """Every old parameter keeps its name, place and default. A new one must have a default."""
    namespace = {}
    exec(f"def released{released}: ...", namespace)
    old = inspect.signature(namespace["released"]).parameters
    new = inspect.signature(function).parameters
    for place, (name, parameter) in enumerate(old.items()):
        assert name in new
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert (list(new)[place], new[name].kind) == (name, parameter.kind)
        if parameter.default is not parameter.empty:
            assert new[name].default == parameter.default
    for name in new.keys() - old.keys():
        assert new[name].default is not inspect.Parameter.empty, name


@pytest.mark.parametrize("line", INTERFACE, ids=lambda line: line.partition("(")[0])
def test_the_interface_takes_the_same_calls(line):
    name, bracket, parameters = line.partition("(")
    member = pkgutil.resolve_name(name)
    if bracket:
        assert_takes_the_same_calls(member, bracket + parameters)


@pytest.mark.parametrize("changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, c, b=1: 0])
def test_a_changed_signature_would_be_noticed(changed):
    with pytest.raises(AssertionError):
        assert_takes_the_same_calls(changed, "(a, b=1)")


def test_objects_keep_their_documented_attributes():
    mesh = mf.box((2, 1, 1))
    problem = mf.Problem(mesh, {"all": mf.Material(1, density=1, specific_heat=1)}, {"xmin": mf.Temperature(1)})
    system = mf.assemble(problem, "HC8/9")
    solution = system.solve()
    body = el.assemble(el.Problem(mesh, {"all": el.Material(1, 0.3, density=1)}, {"xmin": el.Displacement(x=0)}))
    attributes = [
        (mesh, "points"),
        (problem, "mesh materials boundaries temperature_unit"),
        (system, "problem element A B"),
        (solution, "problem time statistics"),
        (solution.statistics, "element unknowns solver iterations factorisations newton_steps"),
        (transient.march(system, 1, 1, 1), "final"),
        (transient.vibrate(body, 1, 1), "final"),
        (body, "problem element n_unknowns"),
        (body.modes(1)[0], "frequency problem time statistics"),
        (infsup.worst_modes(system)[0], "gamma"),
        (infsup.verdict([1], [1]), "outcome rate"),
        (mf.element("HC8/9"), "name shape stable"),
    ]
    assert [name for owner, names in attributes for name in names.split() if not hasattr(owner, name)] == []
    assert isinstance(system, mf.System) and isinstance(primal.assemble(problem), mf.System)
    assert isinstance(primal.solve(problem), primal.PrimalSolution) and issubclass(primal.PrimalSolution, mf.Solution)


def test_objects_keep_the_attributes_of_the_second_release():
    mesh = mf.box((2, 1, 1), shape="tetrahedron")
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=1)}, {"xmin": mf.Temperature(1)})
    levels = []
    solution = mf.adapt(problem, primal.solve, accuracy=0.9, on_step=levels.append)
    attributes = [
        (solution.error_estimate(), "relative cells plot write"),
        (levels[0], "number solution estimate unknowns highest_temperature probes heat_in"),
        (problem, "contacts terms"),
        (mf.assemble(problem).unknowns, "field component kind position fixed"),
        (infsup.limit("HC8/8"), "gamma stable wave mode plot"),
        (infsup.spectrum(mf.assemble(problem)), "eigenvalues spurious"),
        (infsup.search("T4", max_functions=5)[0], "element added gamma functions unknowns condensed"),
        (mf.Manufactured("x"), "flux source temperature"),
    ]
    assert [name for owner, names in attributes for name in names.split() if not hasattr(owner, name)] == []


def assert_holds(found, released, floor=1e-12):
    """Every released key is there, with its value to six digits."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found
            if key not in RECORD_OF_WORK:
                assert_holds(found[key], value, ALL_ROUNDING.get(key, floor))
    elif isinstance(released, list) and any(isinstance(item, dict | str) for item in released):
        for new, old in zip(found, released, strict=True):
            assert_holds(new, old, floor)
    elif released is None or isinstance(released, str | bool):
        assert found == released
    else:
        assert found == pytest.approx(released, abs=1e-6 * np.abs(released).max(initial=0) + floor, rel=0)


def columns(path):
    with path.open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def point_arrays(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    arrays = {name: vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("temperature", "flux")}
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    arrays["points"] = vtk_to_numpy(grid.GetPoints().GetData())
    return {name: values[nodes] for name, values in arrays.items()}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_released_case_gives_its_released_results(case, tmp_path, capsys, monkeypatch):
    stored = RELEASE / case
    case = stored.name
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mixedfem", "run", f"{stored}.toml", "--json", "--out", case])
    with pytest.raises(SystemExit) as status:
        runpy.run_module("studies", run_name="__main__")
    assert status.value.code == 0
    found = json.loads(capsys.readouterr().out)
    released = json.loads((stored / "summary.json").read_text())
    assert list(map(Path, found["files"])) == list(map(Path, released.pop("files")))
    is_balanced = 'flux = "balanced"' in Path(f"{stored}.toml").read_text("utf-8")
    flux_tolerance = CORRECTED_FLUX if is_balanced else 1e-6
    if estimate := released.get("error_estimate"):
        no_longer_left_out = set(estimate.pop("leaves_out")) ^ set(found["error_estimate"]["leaves_out"])
        assert no_longer_left_out == ({"faceting"} if case in FLAT_WALLS else set())
    for name, probe in released["probes"].items():
        flux = probe.pop("flux")
        assert found["probes"][name]["flux"] == pytest.approx(flux, abs=flux_tolerance * np.abs(flux).max() + 1e-12)
    assert_holds(found, released)

    for table in stored.glob("*.csv"):
        old, new = columns(table), columns(tmp_path / case / table.name)
        assert [name for name in new if name in old] == list(old)
        assert new.get("probe") == old.pop("probe", None)
        for name, values in old.items():
            quantity = name.split()[0].rstrip("xyz")
            size = max(np.abs(np.array(old[other], float)).max() for other in old if other.startswith(quantity))
            allowed = (flux_tolerance if quantity.startswith("flux") else 1e-6) * size + 1e-12
            assert np.array(new[name], float) == pytest.approx(np.array(values, float), abs=allowed), name

    for file in stored.glob("*.vtu"):
        new = point_arrays(next((tmp_path / case).rglob(file.name)))
        for name, values in point_arrays(file).items():
            assert np.abs(new[name] - values).max() <= 1e-6 * np.abs(values).max(), name


@pytest.mark.filterwarnings("ignore:parts of the mesh touch")
@pytest.mark.parametrize("case", ["7402451/billet", "7402451/bimetal", "7402451/heat_sink", "cbe8863/billet"])
def test_a_released_result_opens_as_a_mesh(case):
    mesh = mf.read_mesh(next((RELEASE / case).glob("*.vtu")))
    assert mesh.n_cells == json.loads((RELEASE / case / "summary.json").read_text())["cells"]
    assert "heat_sink" not in case or sorted(mesh.regions) == ["all", "sink", "spreader"]


@pytest.mark.parametrize(("release", "start"), [("7402451", {"start": 1800}), ("cbe8863", {})])
def test_a_run_restarts_from_a_result_of_each_format(release, start):
    path = RELEASE / release / "billet" / "step_00020.vtu"
    lump = mf.Material(1, density=1e9, specific_heat=1e9)
    system = primal.assemble(mf.Problem(mf.read_mesh(path, merge=True), {"all": lump}))
    history = transient.march(system, path, 1801, 1, **start)
    stored = point_arrays(path)["temperature"]
    assert history.times.tolist() == [1800, 1801]
    assert history.final.temperature_range() == pytest.approx((stored.min(), stored.max()))
