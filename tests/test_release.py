"""What release 7402451 promised: its documented interface, and its example cases with their results.

Everything in `release/` was written by that release, and is never changed.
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
INTERFACE = (RELEASE / "interface.txt").read_text("utf-8").splitlines()
CASES = ["billet", "bimetal", "heat_sink", "wall"]
RECORD_OF_WORK = {"solver", "iterations", "factorisations", "newton_steps"}
"""These keys stay, but a better solver may change their values."""
ALL_ROUNDING = {"balance": 1e-5, "reactions": 1e-2}
"""Sums that should be zero: a millionth of the watts and of the newtons that cancel in them."""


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
    assert member is not None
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


def assert_holds(found, released, floor=1e-12):
    """Every released key is there, with its value to six digits."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found
            if key not in RECORD_OF_WORK:
                assert_holds(found[key], value, ALL_ROUNDING.get(key, floor))
    elif isinstance(released, str):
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
def test_a_released_case_gives_its_released_results(case, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mixedfem", "run", str(RELEASE / f"{case}.toml"), "--json", "--out", case])
    with pytest.raises(SystemExit) as status:
        runpy.run_module("studies", run_name="__main__")
    assert status.value.code == 0
    found = json.loads(capsys.readouterr().out)
    released = json.loads((RELEASE / case / "summary.json").read_text())
    assert list(map(Path, found["files"])) == list(map(Path, released.pop("files")))
    assert_holds(found, released)

    for table in (RELEASE / case).glob("*.csv"):
        old, new = columns(table), columns(tmp_path / case / table.name)
        assert [name for name in new if name in old] == list(old)
        assert new.get("probe") == old.pop("probe", None)
        for name, values in old.items():
            quantity = name.split()[0].rstrip("xyz")
            size = max(np.abs(np.array(old[other], float)).max() for other in old if other.startswith(quantity))
            assert np.array(new[name], float) == pytest.approx(np.array(values, float), abs=1e-6 * size + 1e-12), name

    for file in (RELEASE / case).glob("*.vtu"):
        new = point_arrays(next((tmp_path / case).rglob(file.name)))
        for name, values in point_arrays(file).items():
            assert np.abs(new[name] - values).max() <= 1e-6 * np.abs(values).max(), name


@pytest.mark.filterwarnings("ignore:parts of the mesh touch")
@pytest.mark.parametrize("case", ["billet", "bimetal", "heat_sink"])
def test_a_released_result_opens_as_a_mesh(case):
    mesh = mf.read_mesh(next((RELEASE / case).glob("*.vtu")))
    assert mesh.n_cells == json.loads((RELEASE / case / "summary.json").read_text())["cells"]
    assert case != "heat_sink" or sorted(mesh.regions) == ["all", "sink", "spreader"]
