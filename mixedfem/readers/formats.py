"""The door to every reader."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.errors import InputError, located, positive, unknown
from mixedfem.meshes.mesh import Mesh
from mixedfem.readers import abaqus, gmsh, meshio_style, nastran, ugrid

READERS = {".msh": gmsh.read, ".inp": abaqus.read, ".ugrid": ugrid.read, ".vtu": meshio_style.read_vtu}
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
    path = Path(source)
    if path.suffix.lower() not in READERS:
        raise InputError(f"{path}: {unknown('mesh format', path.suffix, READERS)}")
    with np.errstate(all="ignore"):  # coordinates that overflow are refused once they are all known
        draft = READERS[path.suffix.lower()](path)
    with located(str(path)):
        return draft.finished(scale, merge)
