"""What a file that could not be read seems to be, and what to do about it. Many formats share a suffix."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mixedfem.runtime.errors import InputError
from mixedfem.runtime.files import as_text

_HEAD_BYTES = 100_000
"""The bytes at the start of a file that are searched for a sign of its format."""
_EXPORT = "export the mesh as Gmsh .msh, Abaqus .inp or Nastran .bdf"
_MESH_IT = "mesh its volume, with Gmsh for instance"


class _Sign(NamedTuple):
    pattern: bytes
    what: str
    remedy: str
    read_as: tuple[str, ...] = ()
    """The suffixes under which the format is read."""


_SIGNS = (
    _Sign(rb"\Aversion https://git-lfs", "a Git LFS pointer", "fetch the real file with git lfs pull"),
    _Sign(rb"\A(\x1f\x8b|PK\x03\x04|BZh\d|\xfd7zXZ)", "a compressed archive", "unpack it"),
    _Sign(
        rb"\A(\x89HDF|CDF[\x01\x02\x05])",
        "HDF5 or NetCDF",
        f"give MED the suffix .med and Exodus .e; or else {_EXPORT}",
        (".med", ".rmed", ".e", ".exo", ".ex2", ".g", ".gen"),
    ),
    _Sign(rb"\A\s*(<!doctype html|<html)", "a web page", "download the raw file"),
    _Sign(rb"^\$MeshFormat", "a Gmsh mesh", "give it the suffix .msh", (".msh",)),
    _Sign(rb"^\$(NOD|NOE)\s*$", "a Gmsh mesh of version 1", "open it in Gmsh, and save it as version 4.1"),
    _Sign(rb"<VTKFile[^>]*\"UnstructuredGrid", "a VTK unstructured grid", "give it the suffix .vtu", (".vtu",)),
    _Sign(rb"\A# vtk DataFile", "a legacy VTK file", "give it the suffix .vtk", (".vtk",)),
    _Sign(rb"<VTKFile", "another kind of VTK file", "in ParaView, merge its blocks and save a .vtu"),
    _Sign(
        rb"^\s*(/prep7|/batch|nblock\s*,|eblock\s*,)",
        "an Ansys APDL input",
        "from Ansys Mechanical, export the mesh as a Nastran or an Abaqus file",
    ),
    _Sign(rb"^\*(KEYWORD|ELEMENT_SOLID)", "an LS-DYNA deck", _EXPORT),
    _Sign(rb"^\s*\*(NODE\s*(,|$)|ELEMENT\s*,)", "an Abaqus or CalculiX deck", "give it the suffix .inp", (".inp",)),
    _Sign(
        rb"^(BEGIN BULK|GRID[*, ]+\d)", "Nastran bulk data", "give it the suffix .bdf", (".bdf", ".nas", ".fem", ".dat")
    ),
    _Sign(rb"^\s*\((0 +\"|2 +[23]\)|10 +\()", "a Fluent mesh", _EXPORT),
    _Sign(rb"^\s*(VARIABLES\s*=|ZONE\s)|\A#!TDV", "a Tecplot file", _EXPORT),
    _Sign(rb"^\s*MESH\b.*\bElemType\b", "a GiD mesh", _EXPORT),
    _Sign(rb"^\s*MeshVersionFormatted", "a Medit mesh", "give it the suffix .mesh", (".mesh",)),
    _Sign(rb"\AMFEM ", "an MFEM mesh", _EXPORT),
    _Sign(rb"^\s*\d+\s+\d+\s+(hex|tet|prism|pyr)(\s+\d+){4}", "an AVS UCD mesh", _EXPORT),
    _Sign(rb"^\s*(displacements|temperatures|stresses|forces) .*for set", "CalculiX's results", "read its .inp deck"),
    _Sign(rb"^\s*facet normal", "an STL surface", _MESH_IT),
    _Sign(rb"\AISO-10303", "a STEP model", _MESH_IT),
)


def refuse_if_recognised(path: Path) -> None:
    head = b""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    text = as_text(head)
    for sign in _SIGNS:
        if any(re.search(sign.pattern, content, re.IGNORECASE | re.MULTILINE) for content in (head, text)):
            if path.suffix.lower() in sign.read_as:
                return
            raise InputError(f"{path}: this seems to be {sign.what}, which is not read as it is: {sign.remedy}")
