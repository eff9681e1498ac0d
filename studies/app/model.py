"""The construction of a Mesh and a Problem from the tables of a case file."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import mixedfem as mf
from mixedfem.heat.model.conditions import Condition
from mixedfem.heat.model.contacts import owner_of
from mixedfem.runtime.errors import located, positive
from mixedfem.runtime.files import plain_name
from mixedfem.runtime.formatting import format_table
from studies.app.case_table import CaseTable

Made = TypeVar("Made")


def mesh_of(case: CaseTable) -> mf.Mesh:
    mesh, times = before_refinement(case)
    with case.section("mesh").at("refine"):
        return mesh.refined(times)


def before_refinement(case: CaseTable) -> tuple[mf.Mesh, int]:
    """Return the mesh with its selections, and the number of times that it is to be refined."""
    section = case.section("mesh").allow("file", "box", "scale", "merge", "refine", "extrude", "revolve", "name")
    mesh = with_selections(with_selections(_as_given(section), case), case.section("stress"))
    return mesh, section.get("refine", int, 0)


def problem_of(case: CaseTable, mesh: mf.Mesh) -> mf.Problem:
    unit = case.section("solve").options(temperature_unit=str)
    contacts = contacts_of(case)
    return mf.Problem(mesh, materials_of(case), boundaries_of(case), contacts=contacts, **unit)


def _as_given(section: CaseTable) -> mf.Mesh:
    if ("file" in section) == ("box" in section):
        raise mf.InputError('[mesh] needs either file = "part.msh" or box = { cells = [8, 8, 8], size = [1, 1, 1] }')
    scale = positive(section.get("scale", float, 1), "mesh.scale")
    merge = section.get("merge", bool, False)
    sweeping = section.options(extrude=float, revolve=str)
    if "file" in section:
        several = isinstance(section.get("file"), list)
        source = section.several_files("file") if several else section.file("file")
        return mf.read_mesh(source, scale=scale, merge=merge, **sweeping, **section.options(name=str))
    if "name" in section:
        raise mf.InputError("mesh.name chooses a mesh within a MED file, and a box has no file")
    if sweeping:
        raise mf.InputError("extrude and revolve are for a file with a plane mesh, and a box is solid")
    box = section.section("box").allow("cells", "size", "shape", "order")
    cells = box.get("cells", list)
    size = box.point("size") if "size" in box else (1, 1, 1)
    options = box.options(shape=str, order=int)
    with box.at():
        return mf.box(cells, [scale * side for side in size], **options)


def with_selections(mesh: mf.Mesh, owner: CaseTable) -> mf.Mesh:
    """Add the regions and boundaries that materials and conditions select with `where`."""
    for kind, select in (("materials", mf.Mesh.with_region), ("boundaries", mf.Mesh.with_boundary)):
        for name, section in owner.named(kind).items():
            if (where := section.get("where", str, None)) is not None:
                with section.at("where"):
                    if name in (mesh.regions if kind == "materials" else mesh.boundaries):
                        raise mf.InputError(f"the mesh already has {name!r}; give the selection a name of its own")
                    mesh = select(mesh, name, where)
    return mesh


def selections(mesh: mf.Mesh, case: CaseTable) -> dict[str, dict[str, Any]]:
    """Return what each `where` selected. It takes whole cells and faces, which may be more or less than was meant."""

    def picked(kind: str) -> list[str]:
        owners = case, case.section("stress")
        return [name for owner in owners for name, table in owner.named(kind).items() if "where" in table]

    return {
        "regions": {
            name: {"cells": mesh.comm.sum(len(mesh.region(name))), "volume": mesh.volume(name)}
            for name in picked("materials")
        },
        "boundaries": {
            name: {"faces": mesh.comm.sum(len(mesh.boundary(name))), "area": mesh.area(name)}
            for name in picked("boundaries")
        },
    }


def text_of_selections(found: Mapping[str, Mapping[str, Any]]) -> str:
    rows = [
        {"picked by where": name, "cells": entry["cells"], "volume [m³]": entry["volume"]}
        for name, entry in found["regions"].items()
    ]
    rows += [
        {"picked by where": name, "faces": entry["faces"], "area [m²]": entry["area"]}
        for name, entry in found["boundaries"].items()
    ]
    return format_table(rows)


def made(kind: Callable[..., Made], section: CaseTable, required: str, optional: str = "", other: str = "") -> Made:
    """Make an object whose arguments are keys of the section. The names of the keys are separated by blanks."""
    section.allow(*f"{required} {optional} {other}".split())
    arguments = {key: section.value(key) for key in required.split()} | section.values(*optional.split())
    with section.at():
        return kind(**arguments)


def materials_of(case: CaseTable) -> dict[str, mf.Material]:
    if not case.named("materials"):
        raise mf.InputError("there is no material: add [materials.all], with a conductivity")
    return {name: _material(section) for name, section in case.named("materials").items()}


def _material(section: CaseTable) -> mf.Material:
    axes = section.get("axes", object, None)
    if isinstance(axes, dict):
        axes = made(mf.Cylindrical, section.section("axes"), "axis", "origin")
    material = partial(mf.Material, axes=axes)
    return made(material, section, "conductivity", "density specific_heat source power", "axes where")


def contacts_of(case: CaseTable) -> dict[tuple[str, str], mf.Contact]:
    contacts = {}
    for section in case.several("contacts"):
        names = section.get("between", list)
        if len(names) != 2 or not all(isinstance(name, str) for name in names):
            raise mf.InputError(f'contacts.between must be two names, such as ["chip", "sink"], not {names!r:.60}')
        pair = plain_name(names[0]), plain_name(names[1])
        if pair in contacts:
            raise mf.InputError(f"{owner_of(pair)} is given twice")
        with located(owner_of(pair)):
            contacts[pair] = made(mf.Contact, section, "", "conductance", "between")
    return contacts


def boundaries_of(case: CaseTable) -> dict[str, list[Condition]]:
    """Return the conditions of each boundary, without the tables that only select faces for the stress."""
    for_stress = case.section("stress").named("boundaries")
    found = {name: _conditions(section) for name, section in case.named("boundaries").items()}
    return {name: conditions for name, conditions in found.items() if conditions or name not in for_stress}


def _conditions(section: CaseTable) -> list[Condition]:
    section.allow("temperature", "inward_flux", "power", "enforce", "convection", "radiation", "where")
    conditions: list[Condition] = [made(mf.Convection, table, "h ambient") for table in section.several("convection")]
    conditions += [made(mf.Radiation, table, "emissivity ambient") for table in section.several("radiation")]
    values: Mapping[str, Any] = section.values("temperature", "inward_flux", "power")
    enforce = section.get("enforce", bool, False)
    with section.at():
        if "temperature" in values:
            conditions.append(mf.Temperature(values["temperature"]))
        if "power" in values:
            conditions.append(mf.Power(values["power"]))
        if "inward_flux" in values:
            conditions.append(mf.Flux(values["inward_flux"], enforce=enforce))
        elif enforce:
            raise mf.InputError("enforce needs an inward_flux, which may be 0")
    return conditions
