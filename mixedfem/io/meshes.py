"""The writing and drawing of a mesh without fields."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from mixedfem.io import vtu
from mixedfem.io.result import PICTURES
from mixedfem.mesh.mesh import Mesh
from mixedfem.runtime.errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write(mesh: Mesh, path: Path) -> None:
    if path.suffix.lower() == ".vtu":
        vtu.write_mesh(path, mesh)
    elif path.suffix.lower() in PICTURES:
        plot(mesh, path)
    else:
        raise unknown("format to write a mesh in", path.suffix, (".vtu", *PICTURES))


def plot(mesh: Mesh, path: str | PathLike[str] | None) -> Figure:
    from mixedfem.io.plots import figures, names

    figure = names.picture(mesh)
    if path is not None:
        figures.save(figure, path)
    return figure
