"""How the time to read a mesh grows with its size, for every format. meshlane writes the files."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import meshlane
import numpy as np

import mixedfem as mf
from mixedfem.runtime.formatting import format_table

FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "Gmsh 4.1 binary": (".msh", {"file_format": "gmsh", "binary": True}),
    "Gmsh 4.1 text": (".msh", {"file_format": "gmsh", "binary": False}),
    "Gmsh 2.2 binary": (".msh", {"file_format": "gmsh22", "binary": True}),
    "Gmsh 2.2 text": (".msh", {"file_format": "gmsh22", "binary": False}),
    "Abaqus": (".inp", {}),
    "UGRID binary": (".lb8.ugrid", {}),
    "UGRID text": (".ugrid", {}),
    "VTU": (".vtu", {}),
    "Nastran": (".bdf", {}),
}


def seconds_to_read(box: mf.Mesh, suffix: str, options: dict[str, Any]) -> float:
    tags = [np.ones(box.n_cells, dtype=np.int32)]
    names = {".msh": ("gmsh:physical", "gmsh:geometrical"), ".bdf": ("nastran:ref",)}.get(suffix, ())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"box{suffix}")
        meshlane.Mesh(box.points, box.cells, cell_data=dict.fromkeys(names, tags)).write(path, **options)
        start = time.perf_counter()
        assert mf.read_mesh(path).n_cells == box.n_cells
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100, help="along an edge of the larger cube")
    n = parser.parse_args().cells
    small = mf.box((n // 2,) * 3)
    large = mf.box((n,) * 3)
    rows = []
    for name, (suffix, options) in FORMATS.items():
        short, long = (seconds_to_read(box, suffix, options) for box in (small, large))
        rows.append({"format": name, "seconds": long, "growth": long / short})
    print(f"{large.n_cells} hexahedra; growth is from {large.n_cells / small.n_cells:.3g} times fewer")
    print(format_table(rows, 3))


if __name__ == "__main__":
    main()
