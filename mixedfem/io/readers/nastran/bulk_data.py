"""Nastran bulk data. Property numbers name regions, and boundaries of shells; thermal faces are boundaries too."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from mixedfem.io.readers import frames
from mixedfem.io.readers.mesh_data import (
    AXISYMMETRIC,
    PLANE_STRESS,
    MeshData,
    Numbering,
    edges_of,
    in_vtk_order,
    outlines,
    side_vertices,
)
from mixedfem.io.readers.nastran.cards import Card, cards
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, warn

_SOLIDS = {"CHEXA": (8, 20), "CPENTA": (6, 15), "CPYRAM": (5, 13), "CPYRA": (5, 13), "CTETRA": (4, 10)}
"""The numbers of nodes of the linear and of the quadratic cell of each card."""
_SOLIDS |= {"CHEXA1": (8, 8), "CHEXA2": (8, 8), "CIHEX1": (8, 8), "CWEDGE": (6, 6)}
_SHELLS = dict.fromkeys(("CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"), 3)
"""The number of nodes of each shell and plane element. Nodes after the vertices may be left out."""
_SHELLS |= dict.fromkeys(("CTRIA6", "CTRIAX", "CTRIAX6", "CTRAX6", "CPLSTN6", "CPLSTS6"), 6)
_SHELLS |= dict.fromkeys(("CQUAD4", "CQUADR", "CQUADX4", "CPLSTN4", "CPLSTS4"), 4)
_SHELLS |= dict.fromkeys(("CQUAD8", "CQUAD9", "CQUAD", "CQUADX", "CQUADX8", "CPLSTN8", "CPLSTS8"), 8)
"""With the plane elements. Nodes after the vertices may be left out."""
_ROUND_ITS_EDGE = (0, 2, 4, 1, 3, 5)
"""The positions of the nodes of a CTRIAX6, which are listed around its edge."""
_BARS = ("CROD", "CBAR", "CBEAM")
_FURTHER_NODES = {
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47",
    "wedge": "01 12 02 03 14 25 34 45 35",
    "pyramid": "01 12 23 03 04 14 24 34",
    "tetrahedron": "01 12 02 03 13 23",
}
_SIDES = {
    "hexahedron": "0123 0154 1265 2376 3047 4567",
    "wedge": "0122 0143 1254 2035 3455",
    "tetrahedron": "0122 0133 1233 2033",
}
"""The vertices of each side, as CHBDYE numbers them."""
_AREAS = {"AREA3": 3, "AREA6": 3, "AREA4": 4, "AREA8": 4}
_PHYSICS = ("MAT", "SPC", "QBDY", "QVOL", "QHBDY", "QVECT", "CONV", "RAD", "TEMP", "PLOAD", "FORCE")
_LINKS = re.compile(r"R(BE\d|BAR1?|ROD|TRPLT1?|SPLINE|SSCON|JOINT)|MPC\w*|BGSET|BCTSET|BCTABLE|BSURFS?|TIE|CONTACT")
_OTHER_ELEMENTS = re.compile(r"C(?!ORD|END|ONV|ONTACT|SSCHD|SET|AERO|AMPBLL)[A-Z0-9]{2,7}|GENEL")


def read(path: Path) -> MeshData:
    deck = _Deck(path)
    for card in cards(path):
        deck.add(card)
    deck.warn_of_the_rest()
    return deck.mesh_data()


class _Deck:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.grids: list[tuple[int, int]] = []
        """The number of each grid point, and its coordinate system or −1."""
        self.points: list[list[float]] = []
        self.systems: dict[int, Card] = {}
        self.default_system = 0
        self.solids: defaultdict[int, list[list[int]]] = defaultdict(list)
        """Rows of a number, a property and the nodes, by the number of nodes."""
        self.shells: defaultdict[int, list[list[int]]] = defaultdict(list)
        self.bars: list[Card] = []
        self.idealisation = ""
        self.thermal_faces: list[Card] = []
        self.loaded_faces: defaultdict[int, list[str]] = defaultdict(list)
        """The boundaries that a thermal face is in by its loads."""
        self.others: set[str] = set()

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def add(self, card: Card) -> None:
        if card.name == "GRID":
            self.grids.append((card.whole(0), card.whole(1, -1)))
            self.points.append(card.reals(2, 3))
        elif card.name in _SOLIDS:
            linear, quadratic = _SOLIDS[card.name]
            n = quadratic if any(card.fields[2 + linear :]) else linear
            if any(text.strip("0") for text in card.fields[2 + n :]):
                raise card.line.fault(f"{card.name} has more than {n} nodes")
            self.solids[n].append(_row(card, linear) + [card.whole(2 + i, 0) for i in range(linear, n)])
        elif card.name in _SHELLS:
            self.shells[_SHELLS[card.name]].append(_row_of_a_shell(card))
            if "X" in card.name or card.name.startswith("CPLSTS"):
                self.idealisation = AXISYMMETRIC if "X" in card.name else PLANE_STRESS
        elif card.name in ("CHBDYE", "CHBDYG"):
            self.thermal_faces.append(card)
        elif card.name in ("CORD2R", "CORD2C", "CORD2S"):
            self.systems[card.whole(0)] = card
        elif card.name == "GRDSET":
            self.default_system = card.whole(1, 0)
        elif card.fields[0].isdecimal():  # and so not a line of case control
            self.others.add(card.name)
            if card.name in _BARS:
                self.bars.append(card)
            if card.name == "CONV":
                self.loaded_faces[card.whole(0)].append(f"CONV {card.whole(1, 0)}")

    def warn_of_the_rest(self) -> None:
        if any(name.startswith(_PHYSICS) for name in self.others):
            warn("only the mesh is read: the deck's materials and loads are not")
        # In a plane mesh, bars that have no cross-section only mark edges.
        markers = () if self.solids else [name for name in _BARS if f"P{name[1:]}" not in self.others]
        if elements := sorted(filter(_OTHER_ELEMENTS.fullmatch, self.others.difference(markers))):
            warn(
                f"elements of type {', '.join(elements)} are left out, and carry no heat and no load here. "
                "Only CHEXA, CPENTA, CPYRAM and CTETRA do"
            )
        if links := sorted(filter(_LINKS.fullmatch, self.others)):
            warn(
                f"only the mesh is read, so what the deck joins or constrains by {', '.join(links)} is not joined "
                "here. Parts must share nodes: mesh them together, or use merge = true where their nodes match"
            )

    def mesh_data(self) -> MeshData:
        numbers, system_of = np.array(self.grids, dtype=np.int64).reshape(-1, 2).T
        data = MeshData(np.reshape(self.points, (-1, 3)), idealisation=self.idealisation)
        index = Numbering(numbers, "GRID", self.fault)
        for system, chosen in grouped(np.where(system_of < 0, self.default_system, system_of)):
            if system and system not in self.systems:
                grid = numbers[chosen[0]]
                raise self.fault(f"GRID {grid} is in coordinate system {system}, which no CORD2 card defines")
            data.points[chosen] = _in_basic(data.points[chosen], system, self.systems)

        for listed in self.solids.values():
            rows = np.array(listed)
            cells = data.add_cells(in_vtk_order(index.of_cells(rows[:, 2:], self.fault), _FURTHER_NODES), rows[:, 0])
            for number, chosen in grouped(rows[:, 1]):
                data.regions[str(number)].append(cells[chosen])
        for listed in self.shells.values():
            rows = np.array(listed)
            faces = data.add_sheets(index.of_cells(rows[:, 2:], self.fault, dimension=2), rows[:, 0])
            for number, chosen in grouped(rows[:, 1]):
                data.faces[str(number)].append(faces[chosen])
        if not self.solids:
            for card in self.bars:
                _, number, *ends = _row(card, 2)
                data.edges[str(number)].append(index(np.array([ends]), card.line.fault))
        self._add_thermal_faces(data, index)
        return data

    def _add_thermal_faces(self, data: MeshData, index: Numbering) -> None:
        """Add thermal faces. They have no property number, so they are named by their card and their CONV cards."""
        if not self.thermal_faces:
            return
        elements = {row[0]: row[2:] for listed in (self.solids or self.shells).values() for row in listed}
        named, side_of = (data.faces, _face_of) if self.solids else (data.edges, _edge_of)
        for card in self.thermal_faces:
            side = side_of(card, elements)
            if side is None:
                what = "a solid that is read" if self.solids else "the section's outline"
                card.line.warn(f"{card.name} {card.whole(0)} is on no side of {what}, and is left out")
                continue
            for name in (card.name, *self.loaded_faces[card.whole(0)]):
                named[name].append(index(side, card.line.fault))


def _face_of(card: Card, solids: dict[int, list[int]]) -> Array | None:
    if card.name == "CHBDYE" and card.whole(1) in solids:
        return side_vertices(np.array([solids[card.whole(1)]]), _SIDES, card.whole(2))
    if card.name == "CHBDYG" and card.fields[2] in _AREAS:
        return outlines(np.array([[card.whole(8 + i) for i in range(_AREAS[card.fields[2]])]]))
    return None


def _edge_of(card: Card, shells: dict[int, list[int]]) -> Array | None:
    """Return the edge that a thermal face names in a section. A shell's side 1 is its top, and its edges follow."""
    if card.name == "CHBDYE" and card.whole(1) in shells:
        edges = edges_of(np.array([shells[card.whole(1)]]))
        return edges[:, card.whole(2) - 2] if 0 <= card.whole(2) - 2 < edges.shape[1] else None
    if card.name == "CHBDYG" and card.fields[2] == "REV":
        return np.array([card.wholes(8, 2)])
    return None


def _row_of_a_shell(card: Card) -> list[int]:
    n = _SHELLS[card.name]
    if card.name == "CTRIAX6":
        return [card.whole(0), card.whole(1), *(card.whole(2 + i, None if i % 2 == 0 else 0) for i in _ROUND_ITS_EDGE)]
    n_vertices = n if n < 6 else n // 2
    return _row(card, n_vertices) + [card.whole(2 + i, 0) for i in range(n_vertices, n)]


def _row(card: Card, n_vertices: int) -> list[int]:
    """Return an element's number, its property, and its vertices. A blank property is the element's number."""
    number = card.whole(0)
    return [number, card.whole(1, number), *card.wholes(2, n_vertices)]


def _in_basic(points: Array, system: int, systems: dict[int, Card], depth: int = 0) -> Array:
    if not system:
        return points
    card = systems[system]
    if depth > 50 or card.whole(1, 0) not in (0, *systems):
        raise card.line.fault("this coordinate system rests on one that is not defined, or on itself")
    origin, on_z, in_xz = _in_basic(np.reshape(card.reals(2, 9), (3, 3)), card.whole(1, 0), systems, depth + 1)
    z, x, y = frames.axes(on_z - origin, in_xz - origin, card.line)
    if card.name == "CORD2C":
        points = frames.from_cylindrical(*points.T)
    elif card.name == "CORD2S":
        points = frames.from_spherical(points[:, 0], points[:, 2], 90 - points[:, 1])
    return np.asarray(origin + points @ np.array([x, y, z]))
