"""Exodus II, as Cubit writes it. Blocks are regions; side sets and node sets are boundaries."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from mixedfem.io.readers import hdf5
from mixedfem.io.readers.mesh_data import (
    SHAPE_WITH,
    MeshData,
    Numbering,
    edges_of,
    in_vtk_order,
    is_outer,
    outlines,
    side_vertices,
)
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import WEDGE
from mixedfem.runtime.errors import InputError, located, warn
from mixedfem.runtime.files import read_bytes

_SOLIDS = {"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid", "TET": "tetrahedron"}
_DIMENSIONS = dict.fromkeys(_SOLIDS, 3) | dict.fromkeys(("QUA", "TRI", "SHE"), 2)
"""The dimension of an element, by the first letters of its type."""
_DIMENSIONS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), 1) | dict.fromkeys(("SPH", "CIR"), 0)
"""By the first letters of an element's type."""
_SHEET_NODES = {
    "TRI": {3: 3, 4: 3, 6: 6, 7: 7},
    "QUA": {4: 4, 5: 4, 8: 8, 9: 9},
    "SHE": {3: 3, 4: 4, 6: 6, 8: 8, 9: 9},
}
"""The number of nodes that are kept, for each number given. A linear element may have a node at its centre."""
_NOT_THE_MESH = ("time_whole", "vals_", "name_", "qa_records", "info_records", "coor_names")
_UNWRITTEN_BYTES = 1 << 20
"""The padding that stands in for variables that were declared and never written."""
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
    kind: str


class _Sides(NamedTuple):
    """The same side of some elements of one block, in the side set `name`."""

    name: str
    block: _Block
    nodes: Array
    side: int


def read(path: Path) -> MeshData:
    raw = read_bytes(path)
    with located(str(path)), hdf5.refusing_corruption("an Exodus file"), _variables(raw) as variables:
        return _File(variables).data


@contextmanager
def _variables(raw: bytes) -> Iterator[Mapping[str, Any]]:
    """Open the variables of a NetCDF file, which is in a classic format that SciPy reads, or is HDF5."""
    if raw.startswith(hdf5.SIGNATURE):
        with hdf5.opened(raw) as file:
            yield file
    elif raw.startswith(b"CDF\x05"):
        raise InputError("NetCDF's format CDF-5 is not read: convert it with nccopy -k nc4")
    else:
        yield _classic_variables(raw)


def _classic_variables(raw: bytes) -> Mapping[str, Any]:
    """Read classic NetCDF, which ends early if its last variables were declared and never written."""

    def variables(padding: bytes) -> dict[str, Any]:
        with netcdf_file(BytesIO(raw + padding), mmap=False) as file:
            return dict(file.variables)

    with suppress(ValueError):
        return variables(b"")
    zeros, ones = (variables(byte * _UNWRITTEN_BYTES) for byte in (b"\0", b"\1"))
    for name, variable in zeros.items():
        if not name.startswith(_NOT_THE_MESH) and variable.data.tobytes() != ones[name].data.tobytes():
            raise InputError(f"it is cut short: its variable {name} is incomplete")
    return zeros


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
        sides = [group for name, number in self._sets("ss", "elem_ss") for group in self._sides(name, number)]
        triangles_are_shells = self._is_in_space and (bool(self.data.blocks) or not self._number_three_edges(sides))
        for group in sides:
            self._add_sides(group, triangles_are_shells=triangles_are_shells)
        for name, number in self._sets("ns", "node_ns"):
            self.data.node_sets[name].append(self._index(self._whole(f"node_ns{number}"), InputError))
        if any(name.startswith(("elem_els", "face_fs", "edge_es", "assembly")) for name in variables):
            warn("its element sets, face sets, edge sets and assemblies are left out: use blocks and side sets")

    def _whole(self, name: str) -> Array:
        return np.array(self._variables[name][:], dtype=np.int64)

    def _sets(self, kind: str, members: str) -> Iterator[tuple[str, int]]:
        """Yield the name of each set that is not empty, or else its ID, and the number that its variables end in."""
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
        if kind.startswith("SHE") and (n == 2 or (n == 3 and not self._is_in_space)):
            dimension = 1
        is_solid = n in SHAPE_WITH and SHAPE_WITH[n].name == _SOLIDS.get(kind[:3])
        if (
            dimension is None
            or (dimension == 3 and not is_solid)
            or (dimension == 2 and n not in _SHEET_NODES[kind[:3]])
        ):
            raise InputError(f"block {name!r} has elements of type {kind}, with {n} nodes, which are not read")
        nodes = self._index(nodes[:, : _SHEET_NODES[kind[:3]][n] if dimension == 2 else n], InputError)
        labels = 1 + self._starts[-1] + np.arange(len(nodes))
        if dimension:
            ordered = in_vtk_order(nodes, _FURTHER_NODES) if is_solid else nodes
            named, members = self.data.add(dimension, ordered, labels)
            named[name].append(members)
        self._blocks.append(_Block(dimension, nodes, kind))
        self._starts.append(self._starts[-1] + len(nodes))

    def _sides(self, name: str, number: int) -> Iterator[_Sides]:
        elements = self._whole(f"elem_ss{number}") - 1
        sides = self._whole(f"side_ss{number}")
        if elements.min() < 0 or elements.max() >= self._starts[-1]:
            raise InputError(f"side set {name!r} names an element that there is not")
        for i, in_block in grouped(np.searchsorted(self._starts, elements, side="right") - 1):
            block = self._blocks[i]
            for side, chosen in grouped(sides[in_block]):
                yield _Sides(name, block, block.nodes[elements[in_block[chosen]] - self._starts[i]], side)

    @staticmethod
    def _number_three_edges(sides: list[_Sides]) -> bool:
        """Return whether triangles with three coordinates call their edges 1 to 3, and not 3 to 5 as shells do.

        Both are written. The first is meant if it alone puts every side on the outline of its block.
        """

        def fits(first_edge: int) -> bool:
            return all(
                0 <= side - first_edge < 3 and is_outer(edges_of(nodes)[:, side - first_edge], [block.nodes]).all()
                for _, block, nodes, side in sides
                if block.kind.startswith("TRI") and "SHELL" not in block.kind
            )

        return fits(1) and not fits(3)

    def _add_sides(self, sides: _Sides, *, triangles_are_shells: bool) -> None:
        """Add sides to their group. The first two sides of a shell are its faces, and its edges follow."""
        name, block, nodes, side = sides
        is_shell = "SHELL" in block.kind or (block.kind.startswith("TRI") and triangles_are_shells)
        edge = side - (3 if is_shell else 1)
        if block.dimension == 3 and (faces := side_vertices(nodes, _SIDES, side)) is not None:
            self.data.faces[name].append(faces)
        elif block.dimension == 2 and is_shell and side in (1, 2):
            self.data.sheet_faces[name].append(outlines(nodes))
        elif block.dimension == 2 and 0 <= edge < edges_of(nodes).shape[1]:
            self.data.edges[name].append(edges_of(nodes)[:, edge])
            self.data.sheet_edges.add(name)
        elif block.dimension > 1:
            raise InputError(f"side set {name!r} names the side {side}, which its element does not have")
        elif block.dimension == 1 and side in (1, 2) and not self.data.blocks:
            self.data.edges[name].append(nodes[:, :2])
        else:
            warn(f"the sides of {name!r} that belong to {block.kind} elements are left out, because they have no area")
