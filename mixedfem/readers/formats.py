"""The door to every reader."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.errors import InputError, located, positive, unknown
from mixedfem.meshes.mesh import Mesh
from mixedfem.readers import abaqus, foreign, gmsh, meshio_style, nastran, ugrid, vtu
from mixedfem.readers.draft import Draft

READERS = {".msh": gmsh.read, ".inp": abaqus.read, ".ugrid": ugrid.read, ".vtu": vtu.read}
READERS |= dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), nastran.read)


def read_mesh(source: str | PathLike[str] | Any, *, scale: float = 1.0, merge: bool = False) -> Mesh:
    """A mesh from a file, by its suffix, or from an object in the style of meshio's.

    The formats are Gmsh (.msh), Abaqus and CalculiX (.inp), AFLR3 (.ugrid), VTK (.vtu) and Nastran (.bdf, .nas,
    .fem, .dat). Groups of cells become regions and groups of faces boundaries; a group with no name goes by its
    number, as text. `scale` multiplies the coordinates. `merge` joins parts that touch but share no nodes.

    >>> mesh = read_mesh("part.msh", scale=1e-3)
    """
    scale = positive(scale, "scale")
    if hasattr(source, "points") and hasattr(source, "cells"):
        return meshio_style.draft_of(source).finished(scale, merge)
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a path, or an object with points and cells, not {type(source).__name__}")
    draft = read_draft(Path(source))
    with located(str(source)):
        return draft.finished(scale, merge)


def read_draft(path: Path) -> Draft:
    """If a file has no cells for its reader, it may be in another format under that suffix."""
    reader = READERS.get(path.suffix.lower())
    try:
        if reader is None:
            raise InputError(f"{path}: {unknown('mesh format', path.suffix, READERS)}")
        with np.errstate(all="ignore"):  # coordinates that overflow are refused once they are all known
            draft = reader(path)
    except InputError:
        foreign.refuse_if_recognised(path)
        raise
    if not draft.blocks:
        foreign.refuse_if_recognised(path)
    return draft
