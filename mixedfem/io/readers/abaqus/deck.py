"""The mesh in an Abaqus or CalculiX deck. Element sets are regions; surfaces and node sets are boundaries."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from mixedfem.io.readers import frames
from mixedfem.io.readers.abaqus.instances import THEIR_NODES, THEMSELVES, Elements, Group, Members, Scope, flattened
from mixedfem.io.readers.abaqus.keywords import Keyword, fields, keywords, reals_by_line, whole_rows
from mixedfem.io.readers.mesh_data import AXISYMMETRIC, PLANE_STRESS, SHAPE_WITH, MeshData
from mixedfem.io.readers.source import LineRange, TextStream, not_whole
from mixedfem.runtime.errors import unknown, warn
from mixedfem.runtime.files import plain_name

Item = TypeVar("Item", Scope, Group)

_SOLID = re.compile(r"(?:[A-Z]*C3D|[FQ]3D|COH3D|SC|CSS)(\d{1,3})[A-Z]*")
_LINE = re.compile(r"(?:T[23]D|DC1D)([23])[A-Z]*")
_SHEET = re.compile(r"(?:CPS|CPEG?|D?C?CAX|CGAX|DCC?2D|D?S|M3D|SFM3D|R3D)([34689])[A-Z]*5?")
_SHELLS = ("S", "DS", "M3D", "R3D")
_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRICMODELGENERATION", "EXTERNALMODEL"),
)
_PHYSICS = ("MATERIAL", "STEP", "BOUNDARY", "INITIALCONDITIONS")
_LINKS = (
    *("TIE", "CONTACT", "CONTACTPAIR", "EQUATION", "MPC", "GAP", "GAPCONDUCTANCE", "RIGIDBODY", "EMBEDDEDELEMENT"),
    *("COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "SHELLTOSOLIDCOUPLING", "CYCLICSYMMETRYMODEL"),
    *("FASTENER", "SUBMODEL"),
)
_CHANGES = ("IMPERFECTION", "ADJUST", "MODELCHANGE", "REFINEMESH", "PARAMETERSHAPEVARIATION", "PRE-TENSIONSECTION")
_GMSH_EDGES = re.compile(r"Line\d+")
"""Gmsh writes the edges of its geometry as trusses, in sets of this name."""
_GMSH_SURFACES = re.compile(r"Surface\d+")
"""Gmsh writes every face as a plane stress element, whatever it is for, in sets of this name."""


def read(path: Path) -> MeshData:
    deck = _Deck()
    spellings: dict[str, str] = {}
    for keyword in keywords(path):
        spellings.setdefault(keyword.name, fields(keyword.line)[0])
        if keyword.name in _GENERATORS:
            raise keyword.line.fault(f"*{keyword.name} is not read: export a deck that lists every node and element")
        if keyword.name in _ACTIONS:
            _ACTIONS[keyword.name](deck, keyword)
    if deck.opening is not None:
        raise deck.opening.line.fault(f"*{deck.opening.name} has no *END {deck.opening.name}: is the file cut short?")

    if spellings.keys() & _PHYSICS:
        warn("only the mesh is read: the deck's materials and loads are not")
    if links := [spellings[name] for name in _LINKS if name in spellings]:
        warn(
            f"only the mesh is read, so what the deck joins or constrains by {', '.join(links)} is not joined here. "
            "Parts must share nodes: mesh them together, or use merge = true where their nodes match"
        )
    if changes := [spellings[name] for name in _CHANGES if name in spellings]:
        warn(f"the deck moves or changes its mesh by {', '.join(changes)}; the mesh is read as it is listed")
    if deck.skipped:
        warn(
            f"elements of type {', '.join(sorted(deck.skipped))} are not solids, and are left out: "
            "they carry no heat and no load here"
        )
    for scope in (deck.model, *deck.parts.values()):
        _warn_of_blanks(scope)
    # A deck with parts but no assembly means each part once.
    data = flattened(deck.model, list((deck.instances or deck.parts).values()), path)
    is_from_gmsh = any(_GMSH_SURFACES.fullmatch(group.name) for group in deck.model.groups["ELSET"].values())
    if any("AX" in kind and _SHEET.fullmatch(kind) for kind in deck.kinds):
        data.idealisation = AXISYMMETRIC
    elif any(kind.startswith("CPS") for kind in deck.kinds) and not is_from_gmsh:
        data.idealisation = PLANE_STRESS
    return data


def _warn_of_blanks(scope: Scope) -> None:
    for groups in scope.groups.values():
        without_blanks: dict[str, str] = {}
        for key, group in groups.items():
            other = without_blanks.setdefault("".join(key.split()), group.name)
            if other != group.name:
                warn(
                    f"the sets {other!r} and {group.name!r} are kept apart, though CalculiX ignores blanks in names "
                    "and would make them one. If they are meant to be one, spell them alike"
                )


def _key(name: str) -> str:
    return plain_name(name).casefold()


class _Deck:
    def __init__(self) -> None:
        self.model = Scope("")
        self.scope = self.model
        self.parts: dict[str, Scope] = {}
        self.instances: dict[str, Scope] = {}
        self.opening: Keyword | None = None
        self.origin = np.zeros(3)
        self.axes = np.eye(3)
        self.kinds: set[str] = set()
        self.skipped: set[str] = set()
        self.assembly = ""

    def name_assembly(self, keyword: Keyword) -> None:
        self.assembly = _key(keyword.options.get("NAME", ""))

    def begin(self, keyword: Keyword) -> None:
        name = keyword.required("NAME")
        known = self.parts if keyword.name == "PART" else self.instances
        if self.opening is not None or _key(name) in known:
            raise keyword.line.fault(f"*{keyword.name} {name!r} is defined twice, or inside another")
        if keyword.name == "PART":
            self.scope = Scope(name)
        else:
            self.scope = _named(self.parts, keyword.required("PART"), "part", keyword.line).instance(name)
        known[_key(name)] = self.scope
        self.opening = keyword

    def end(self, keyword: Keyword) -> None:
        """End a part or an instance. An instance is translated, and then rotated."""
        if self.opening is None or keyword.name != f"END{self.opening.name}":
            raise keyword.line.fault("this ends a part or an instance that has not begun")
        for line in self.opening.lines():
            (row,) = reals_by_line(line, 7, (1, 2, 3, 7), "a translation, or an axis and an angle")
            for i, (numbers, points) in enumerate(self.scope.nodes):
                if not row[3:].any() and len(fields(line)) <= 3:
                    self.scope.nodes[i] = numbers, points + row[:3]
                elif row[6]:
                    self.scope.nodes[i] = numbers, frames.rotated(points, row[:3], row[3:6], row[6], line)
        self.scope = self.model
        self.opening = None
        self.origin = np.zeros(3)
        self.axes = np.eye(3)

    def system(self, keyword: Keyword) -> None:
        """Set the frame of the nodes that follow, from an origin, a point on its x axis, and one in its xy plane."""
        rows = [reals_by_line(line, 6, (3, 6), "one point or two")[0] for line in keyword.lines()]
        self.origin = rows[0][:3] if rows else np.zeros(3)
        self.axes = np.eye(3)
        if len(rows) > 1:
            self.axes = frames.axes(rows[0][3:] - self.origin, rows[1][:3] - self.origin, keyword.line)
        elif rows and len(fields(next(keyword.lines()))) > 3:
            self.axes = frames.axes(np.eye(3)[2], rows[0][3:] - self.origin, keyword.line)[[1, 2, 0]]

    def node(self, keyword: Keyword) -> None:
        system = keyword.options.get("SYSTEM", "R").upper()
        if system not in ("R", "C", "S"):
            raise keyword.line.fault(str(unknown("coordinate system", system, "RCS")))
        for block in keyword.data_lines():
            rows = reals_by_line(block, 4, (1, 2, 3, 4, 7), "a node's number and three coordinates", surplus=True)
            wrong = rows[not_whole(rows[:, 0]), 0]
            if len(wrong):
                raise keyword.line.fault(f"in this block, {wrong[0]:g} is not a node number")
            numbers = rows[:, 0].astype(np.int64)
            points = rows[:, 1:]
            if system != "R":
                points = (frames.from_cylindrical if system == "C" else frames.from_spherical)(*points.T)
            self.scope.nodes.append((numbers, self.origin + points @ self.axes))
            if "NSET" in keyword.options:
                self._group("NSET", keyword).add(Members(self.scope, numbers, keyword.line))

    def element(self, keyword: Keyword) -> None:
        kind = keyword.required("TYPE").upper()
        solid = _SOLID.fullmatch(kind)
        sheet = _SHEET.fullmatch(kind)
        if (solid and int(solid[1]) not in SHAPE_WITH) or (not solid and "C3" in kind):
            raise keyword.line.fault(f"elements of type {kind} are not read")
        for block in keyword.data_lines():
            if match := solid or sheet or _LINE.fullmatch(kind):
                dimension = 3 if solid else 2 if sheet else 1
                rows = whole_rows(block, 1 + int(match[1]), f"the number of a {kind} element and its {match[1]} nodes")
            else:
                dimension = 0
                one_to_a_line = re.sub(rb",\s+", b",", block.text)
                numbers = re.findall(rb"^[ \t]*(\d{1,15})\b", one_to_a_line, re.MULTILINE)
                rows = np.array(numbers).astype(np.int64).reshape(-1, 1)
            if dimension < 2 and not (dimension and _GMSH_EDGES.fullmatch(keyword.options.get("ELSET", ""))):
                self.skipped.add(kind)
            self.kinds.add(kind)
            is_shell = sheet is not None and kind.startswith(_SHELLS)
            self.scope.elements.append(Elements(dimension, rows[:, 0], rows[:, 1:], keyword.line, is_shell))
            if "ELSET" in keyword.options:
                self._group("ELSET", keyword).add(Members(self.scope, rows[:, 0], keyword.line))

    def numbered_set(self, keyword: Keyword) -> None:
        """Read an *NSET or an *ELSET. A set that is named again is added to."""
        kind = keyword.name
        group = self._group(keyword.name, keyword)
        scope = self.scope
        if "INSTANCE" in keyword.options:
            scope = _named(self.instances, keyword.options["INSTANCE"], "instance", keyword.line)
        if kind == "NSET" and "ELSET" in keyword.options:
            names = [keyword.options["ELSET"]] if keyword.options["ELSET"] else []
            for name in names + [name for line in keyword.lines() for name in fields(line)]:
                group.add(*(replace(m, face=THEIR_NODES) for m in self._members("ELSET", name, scope, keyword.line)))
        elif "GENERATE" in keyword.options:
            for line in keyword.lines():
                stream = TextStream(line, commas=True)
                bounds = stream.take(len(stream.values), "i8").tolist()
                if len(bounds) not in (2, 3) or bounds[0] > bounds[1] or min(bounds) < 1:
                    raise line.fault("GENERATE needs a first and a last number, and perhaps a step")
                group.add(Members(scope, range(bounds[0], bounds[1] + 1, *bounds[2:]), line))
        else:
            for block in keyword.data_lines():
                if not block.text.translate(None, b"0123456789, \t\n"):
                    stream = TextStream(block, commas=True)
                    group.add(Members(scope, stream.take(len(stream.values), "i8"), keyword.line))
                    continue
                for line in block.lines():
                    group.add(*(m for name in fields(line) for m in self._members(kind, name, scope, line)))

    def surface(self, keyword: Keyword) -> None:
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        combined = keyword.options.get("COMBINE", "").upper()
        if kind not in ("ELEMENT", "NODE") or combined not in ("", "UNION") or "CROP" in keyword.options:
            warn(f"the surface {keyword.required('NAME')!r} is not a plain list of faces or nodes, and is left out")
            return
        group = self._group("SURFACE", keyword, "NAME")
        for line in keyword.lines():
            name, face = [*fields(line), "", ""][:2]
            if combined:
                group.add(*(m for name in fields(line) for m in self._members("SURFACE", name, self.scope, line)))
            elif kind == "NODE":
                members = self._members("NSET", name, self.scope, line)
                group.add(*(replace(m, face=m.face or THEMSELVES) for m in members))
            else:
                group.add(
                    *(replace(m, face=face.upper(), place=line) for m in self._members("ELSET", name, self.scope, line))
                )

    def _group(self, kind: str, keyword: Keyword, option: str | None = None) -> Group:
        name = keyword.required(option or kind)
        return self.scope.groups[kind].setdefault(_key(name), Group(name))

    def _members(self, kind: str, name: str, scope: Scope, line: LineRange) -> Iterator[Members]:
        """Yield the members that a number or a set's name stands for. Either may follow "instance." or "assembly."."""
        owners = self.instances or self.parts
        if _key(name) not in scope.groups[kind] and _key(name).startswith(f"{self.assembly}."):
            name = name[len(self.assembly) + 1 :]
        instance, _, inner = name.rpartition(".")
        if _key(name) not in scope.groups[kind] and _key(instance) in owners:
            scope = owners[_key(instance)]
            name = inner
        if _key(name) not in scope.groups[kind]:  # CalculiX ignores blanks
            alike = [key for key in scope.groups[kind] if key.replace(" ", "") == _key(name).replace(" ", "")]
            name = alike[0] if len(alike) == 1 else name
        if name.isdecimal() and len(name) < 16 and kind != "SURFACE":
            yield Members(scope, np.array([int(name)]), line)
        else:
            yield from list(_named(scope.groups[kind], name, kind, line).members)


def _named(known: dict[str, Item], name: str, what: str, line: LineRange) -> Item:
    if _key(name) not in known:
        raise line.fault(str(unknown(what, name, (item.name for item in known.values()))))
    return known[_key(name)]


_ACTIONS = {
    "ASSEMBLY": _Deck.name_assembly,
    "PART": _Deck.begin,
    "INSTANCE": _Deck.begin,
    "ENDPART": _Deck.end,
    "ENDINSTANCE": _Deck.end,
    "SYSTEM": _Deck.system,
    "NODE": _Deck.node,
    "ELEMENT": _Deck.element,
    "NSET": _Deck.numbered_set,
    "ELSET": _Deck.numbered_set,
    "SURFACE": _Deck.surface,
}
