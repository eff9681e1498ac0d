"""Exodus II, as Cubit writes it. Blocks are regions; side sets and node sets are boundaries."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from mixedfem.errors import InputError, located, warn
from mixedfem.files import read_bytes
from mixedfem.io.readers import hdf5
from mixedfem.io.readers.mesh_data import (
    SHAPE_WITH,
    MeshData,
    Numbering,
    edges_of,
    in_vtk_order,
    outlines,
    side_vertices,
)
from mixedfem.mesh.topology import grouped
from mixedfem.reference.shapes import WEDGE
from mixedfem.tensors import Array

_SOLIDS = {"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid", "TET": "tetrahedron"}
_DIMENSIONS = dict.fromkeys(_SOLIDS, 3) | dict.fromkeys(("QUA", "TRI", "SHE"), 2)
_DIMENSIONS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), 1) | dict.fromkeys(("SPH", "CIR"), 0)
"""By the first letters of an element's type."""
_FURTHER_NODES = {
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47 01234567 0123 4567 0347 1256 0145 2367",
    "wedge": "01 12 02 03 14 25 34 45 35 0134 1245 0235",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
    "tetrahedron": "01 12 02 03 13 23",
}
_SIDES = {
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "wedge": "0143 1254 0352 0211 3455",
    "pyramid": "0144 1244 2344 3044 0321",
    "tetrahedron": "0133 1233 0322 0211",
}


class _Block(NamedTuple):
    dimension: int
    nodes: Array
    has_two_faces: bool
    """A shell's first two sides are its faces, and its edges follow."""


def read(path: Path) -> MeshData:
    raw = read_bytes(path)
    with located(str(path)), hdf5.refusing_corruption("an Exodus file"), _variables(raw) as variables:
        return _File(variables).data


@contextmanager
def _variables(raw: bytes) -> Iterator[Mapping[str, Any]]:
    """NetCDF has classic formats, which SciPy reads, and one that is HDF5."""
    if raw.startswith(hdf5.SIGNATURE):
        with hdf5.opened(raw) as file:
            yield file
    elif raw.startswith(b"CDF\x05"):
        raise InputError("NetCDF's format CDF-5 is not read: convert it with nccopy -k nc4")
    else:
        with netcdf_file(BytesIO(raw), mmap=False) as file:
            yield file.variables


class _File:
    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        if "coord" in variables:
            columns = variables["coord"][:]
        else:
            columns = [variables[f"coord{axis}"][:] for axis in "xyz" if axis == "x" or f"coord{axis}" in variables]
        self._is_in_space = len(columns) == 3
        self.data = MeshData(np.pad(np.array(columns, dtype=float).T, [(0, 0), (0, 3 - len(columns))]))
        self._index = Numbering(1 + np.arange(len(self.data.points)), "node", InputError)
        self._blocks: list[_Block] = []
        self._starts = [0]
        for name, number in self._sets("eb", "connect"):
            self._add_block(name, variables[f"connect{number}"])
        self.data.either_way_up([WEDGE])  # VTK has written them both ways
        if self.data.blocks and any(block.dimension < 2 for block in self._blocks):
            warn("bars and point masses are not solids, and are left out: they carry no heat and no load here")
        for name, number in self._sets("ss", "elem_ss"):
            self._add_sides(name, self._whole(f"elem_ss{number}") - 1, self._whole(f"side_ss{number}"))
        for name, number in self._sets("ns", "node_ns"):
            self.data.node_sets[name].append(self._index(self._whole(f"node_ns{number}"), InputError))
        if any(name.startswith(("elem_els", "face_fs", "edge_es", "assembly")) for name in variables):
            warn("its element sets, face sets, edge sets and assemblies are left out: use blocks and side sets")

    def _whole(self, name: str) -> Array:
        return np.array(self._variables[name][:], dtype=np.int64)

    def _sets(self, kind: str, members: str) -> Iterator[tuple[str, int]]:
        """The name of each that is not empty, or else its ID; and the number that its variables end in."""
        ids = self._whole(f"{kind}_prop1") if f"{kind}_prop1" in self._variables else np.empty(0)
        names = hdf5.names_in(self._variables[f"{kind}_names"][:]) if f"{kind}_names" in self._variables else []
        for i, identity in enumerate(ids):
            if f"{members}{i + 1}" in self._variables:
                yield (names[i] if names else "") or str(identity), i + 1

    def _add_block(self, name: str, variable: Any) -> None:
        kind = getattr(variable, "elem_type", None) or variable.attrs["elem_type"]
        kind = (kind if isinstance(kind, str) else kind.decode()).upper()
        nodes = np.array(variable[:], dtype=np.int64)
        dimension = _DIMENSIONS.get(kind[:3])
        n = nodes.shape[-1]
        is_solid = n in SHAPE_WITH and SHAPE_WITH[n].name == _SOLIDS.get(kind[:3])
        if dimension is None or (dimension == 3 and not is_solid) or (dimension == 2 and n not in (3, 4, 6, 7, 8, 9)):
            raise InputError(f"block {name!r} has elements of type {kind}, with {n} nodes, which are not read")
        nodes = self._index(nodes, InputError)
        labels = 1 + self._starts[-1] + np.arange(len(nodes))
        if dimension:
            ordered = in_vtk_order(nodes, _FURTHER_NODES) if is_solid else nodes
            named, members = self.data.add(dimension, ordered, labels)
            named[name].append(members)
        is_shell = "SHELL" in kind or (kind.startswith("TRI") and self._is_in_space)
        self._blocks.append(_Block(dimension, nodes, is_shell))
        self._starts.append(self._starts[-1] + len(nodes))

    def _add_sides(self, name: str, elements: Array, sides: Array) -> None:
        if elements.min() < 0 or elements.max() >= self._starts[-1]:
            raise InputError(f"side set {name!r} names an element that there is not")
        for number, in_block in grouped(np.searchsorted(self._starts, elements, side="right") - 1):
            block = self._blocks[number]
            for side, chosen in grouped(sides[in_block]):
                nodes = block.nodes[elements[in_block[chosen]] - self._starts[number]]
                edge = side - (3 if block.has_two_faces else 1)
                if block.dimension == 3 and (faces := side_vertices(nodes, _SIDES, side)) is not None:
                    self.data.faces[name].append(faces)
                elif block.has_two_faces and side in (1, 2):
                    self.data.faces[name].append(outlines(nodes))
                elif block.dimension == 2 and 0 <= edge < edges_of(nodes).shape[1]:
                    self.data.edges[name].append(edges_of(nodes)[:, edge])
                elif block.dimension > 1:
                    raise InputError(f"side set {name!r} names the side {side}, which its element does not have")
