"""Nastran bulk data, in small, large and free fields. Property numbers name regions, and boundaries of shells."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mixedfem.errors import InputError, doubt
from mixedfem.meshes.topology import grouped
from mixedfem.readers import frames
from mixedfem.readers.draft import SHAPE_WITH, Draft, Numbering, node_order, outlines
from mixedfem.readers.source import Passage, with_includes
from mixedfem.tensors import Array

_SOLIDS = {"CHEXA": (8, 20), "CPENTA": (6, 15), "CPYRAM": (5, 13), "CPYRA": (5, 13), "CTETRA": (4, 10)}
_SHELLS = {"CTRIA3": 3, "CTRIA6": 3, "CTRIAR": 3, "CQUAD4": 4, "CQUAD8": 4, "CQUADR": 4}
_FURTHER_NODES = {
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47",
    "wedge": "01 12 02 03 14 25 34 45 35",
    "pyramid": "01 12 23 03 04 14 24 34",
    "tetrahedron": "01 12 02 03 13 23",
}
_INCLUDE = re.compile(rb"^[ \t]*INCLUDE\s+(?P<file>'[^']*'|\S+)", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(rb"\$.*")
_SHORT_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")


@dataclass
class _Card:
    line: Passage
    name: str
    fields: list[str]

    def whole(self, index: int, blank: int | None = None) -> int:
        text = self.fields[index] if index < len(self.fields) else ""
        if not text and blank is not None:
            return blank
        if not (text.isdecimal() and len(text) < 16):
            raise self.line.fault(f"field {index + 2} of {self.name} must be a whole number, not {text[:20]!r}")
        return int(text)

    def reals(self, first: int, n: int) -> list[float]:
        """1.5-3 means 1.5e-3, and a blank means 0."""
        texts = [text or "0" for text in (self.fields + [""] * (first + n))[first : first + n]]
        try:
            return [float(_SHORT_EXPONENT.sub("E", text.replace("D", "E"))) for text in texts]
        except ValueError:
            raise self.line.fault(f"{self.name} needs numbers, not {texts}") from None


def _cards(path: Path) -> Iterator[_Card]:
    card = None
    for line in (line for passage in with_includes(path, _INCLUDE, _COMMENT) for line in passage.lines()):
        text = line.text.decode().upper().expandtabs(8)
        head = (text.partition(",")[0] if "," in text else text[:8]).strip()
        n = 4 if "*" in head else 8
        if "," in text:
            fields = [field.strip() for field in text.split(",")[1:]]
            while len(fields) > n and not fields[-1][:1].isdecimal():  # the mark of a continuation
                fields.pop()
            fields += [""] * (n - len(fields))
        else:
            fields = [text[start : start + 64 // n].strip() for start in range(8, 72, 64 // n)]
        if card and head[:1] in ("", "+", "*"):
            card.fields += fields
            continue
        if card:
            yield card
        if head.startswith("ENDDATA"):
            return
        if head.startswith("=") or re.match(r"BEGIN\s+(BULK\s+)?SUPER", text):
            raise line.fault("replicated cards and superelements are not read: export the plain bulk data")
        if head.split()[:1] != head.split() and head.split()[0] in ("GRID", *_SOLIDS, *_SHELLS):
            raise line.fault("fields must be in columns of 8 or 16, or be separated by commas")
        card = _Card(line, head.rstrip("* "), fields)
    if card:
        yield card


def read(path: Path) -> Draft:
    def fault(message: str) -> InputError:
        return InputError(f"{path}: {message}")

    grids, points, systems, default_system, loaded = [], [], {}, 0, False
    elements: defaultdict[tuple[bool, int], list[list[int]]] = defaultdict(list)
    for card in _cards(path):
        if card.name == "GRID":
            grids.append((card.whole(0), card.whole(1, -1)))
            points.append(card.reals(2, 3))
        elif card.name in _SOLIDS or card.name in _SHELLS:
            n = _SHELLS.get(card.name) or _SOLIDS[card.name][any(card.fields[2 + _SOLIDS[card.name][0] :])]
            if card.name in _SOLIDS and any(card.fields[2 + n :]):
                raise card.line.fault(f"{card.name} has more than {n} nodes")
            row = [card.whole(1, card.whole(0)), *(card.whole(2 + i) for i in range(n))]
            elements[card.name in _SOLIDS, n].append(row)
        elif card.name in ("CORD2R", "CORD2C", "CORD2S"):
            systems[card.whole(0)] = card
        elif card.name == "GRDSET":
            default_system = card.whole(1, 0)
        loaded |= card.name.startswith(("MAT", "SPC", "QBDY", "QVOL", "CONV", "TEMP", "PLOAD", "FORCE"))
    if loaded:
        doubt("only the mesh is read: the deck's materials and loads are not")

    numbers, system_of = np.array(grids, dtype=np.int64).reshape(-1, 2).T
    draft, index = Draft(np.reshape(points, (-1, 3))), Numbering(numbers, "GRID", fault)
    for system, chosen in grouped(np.where(system_of < 0, default_system, system_of)):
        if system and system not in systems:
            raise fault(f"GRID {numbers[chosen[0]]} is in coordinate system {system}, which no CORD2 card defines")
        draft.points[chosen] = _in_basic(draft.points[chosen], system, systems)
    for (solid, n), listed in elements.items():
        rows = np.array(listed)
        nodes = index(rows[:, 1:], fault)
        if solid:
            members = draft.add_cells(nodes[:, node_order(SHAPE_WITH[n], _FURTHER_NODES[SHAPE_WITH[n].name])[:n]])
        else:
            members = outlines(nodes)
        for number, chosen in grouped(rows[:, 0]):
            (draft.regions if solid else draft.faces)[str(number)].append(members[chosen])
    return draft


def _in_basic(points: Array, system: int, systems: dict[int, _Card], depth: int = 0) -> Array:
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
