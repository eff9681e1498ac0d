"""The entry point for reading a mesh, which chooses the reader by the suffix of the file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.io.readers import exodus, gmsh, med, medit, meshio_style, ugrid, unknown_formats
from mixedfem.io.readers.abaqus import deck
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.nastran import bulk_data
from mixedfem.io.readers.sections import Sweeping, solids
from mixedfem.io.readers.vtk import legacy, vtu
from mixedfem.mesh.generate.combining import side_by_side
from mixedfem.mesh.mesh import Mesh
from mixedfem.runtime.errors import InputError, located, positive, unknown
from mixedfem.runtime.files import plain_name

READERS = {".msh": gmsh.read, ".inp": deck.read, ".ugrid": ugrid.read, ".vtu": vtu.read}
READERS |= dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), bulk_data.read)
READERS |= {".med": med.read, ".rmed": med.read, ".mesh": medit.read, ".vtk": legacy.read}
READERS |= dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), exodus.read)


def read_mesh(
    source: str | PathLike[str] | Any,
    *,
    scale: float = 1.0,
    merge: bool = False,
    extrude: float | None = None,
    revolve: str | None = None,
    name: str | None = None,
) -> Mesh:
    """Read a mesh. Groups of cells become regions, and groups of faces boundaries.

    A group with no name goes by its number, as text.

    Parameters
    ----------
    source : str, path, a list of paths, or an object in the style of meshio's
        The suffix gives the format:
        Gmsh (.msh), Abaqus and CalculiX (.inp), Nastran (.bdf, .nas, .fem, .dat), VTK (.vtu, .vtk), MED
        (.med), Exodus (.e, .exo, .g), Medit (.mesh) or AFLR3 (.ugrid). Several files make one mesh, with a region
        named after each. A name that more than one of them has gets that of its file in front, as in "lid_top".
    scale : float
        The length of the file's unit in m, which is 1e-3 for millimetres.
    merge : bool
        Whether to join parts that touch but share no nodes.
    extrude : float, optional
        For a plane mesh: the thickness of the body, in m. Groups of edges become its boundaries.
    revolve : {"x", "y", "z"}, optional
        For a plane mesh: the axis of the body. Volumes, areas, watts and joules are then those of the whole body.
    name : str, optional
        For one MED file that holds several meshes: the name of the one to read.

    Returns
    -------
    Mesh
    """
    scale = positive(scale, "scale")
    sweeping = Sweeping(extrude, revolve).checked()
    if name is not None and not isinstance(source, str | PathLike):
        raise InputError("name chooses a mesh within one MED file, so it needs a single path")
    if hasattr(source, "points") and hasattr(source, "cells"):
        return solids(meshio_style.data_of(source), sweeping, scale).finished(scale, merge)
    if isinstance(source, list | tuple) and source and all(isinstance(path, str | PathLike) for path in source):
        names = [plain_name(Path(path).stem) for path in source]
        if len({*names, "all"}) <= len(names):
            raise InputError('each file names a part, so they must differ in more than a suffix, and none may be "all"')
        mesh = side_by_side(dict(zip(names, _meshes(source, sweeping, scale, merge=False), strict=True)))
        return mesh.merged() if merge else mesh
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a path, or an object with points and cells, not {type(source).__name__}")
    return next(_meshes([source], sweeping, scale, merge=merge, name=name))


def _meshes(
    paths: Sequence[str | PathLike[str]], sweeping: Sweeping, scale: float, *, merge: bool, name: str | None = None
) -> Iterator[Mesh]:
    files = [read_data(Path(path), name) for path in paths]
    for path, data in zip(paths, files, strict=True):
        with located(str(path)):
            mesh = solids(data, sweeping, scale, files).finished(scale, merge)
        yield mesh


def read_data(path: Path, name: str | None = None) -> MeshData:
    """Read a file by its suffix. If that gives no cells, say what format the file seems to be in."""
    reader = READERS.get(path.suffix.lower())
    try:
        if reader is None:
            raise InputError(f"{path}: {unknown('mesh format', path.suffix, READERS)}")
        if name is not None and reader is not med.read:
            raise InputError(f"{path}: name chooses a mesh within a MED file, and this format holds only one")
        with np.errstate(all="ignore"):  # coordinates that overflow are refused once they are all known
            data = reader(path) if name is None else med.read(path, name)
    except InputError:
        unknown_formats.refuse_if_recognised(path)
        raise
    if not data.blocks and not data.sheets:
        unknown_formats.refuse_if_recognised(path)
    return data
