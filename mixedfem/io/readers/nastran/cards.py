"""The syntax of Nastran bulk data: cards in small, large and free fields, and their continuations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

from mixedfem.io.readers.source import LineRange, with_includes

_INCLUDE = re.compile(rb"^[ \t]*INCLUDE\s+(?P<file>'[^']*'|\S+)", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(rb"\$.*|^[ \t]*(?:#|//).*", re.MULTILINE)
_SHORT_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED]?[-+]?\d+)?")
_FREE = re.compile(r"\s*[^\s,]*\s*,")
"""A line is in free fields if a comma ends its first field. A later comma is in a remark, beyond the columns."""
_SMALL_FIELDS = itemgetter(*(slice(start, start + 8) for start in range(8, 72, 8)))
_LARGE_FIELDS = itemgetter(*(slice(start, start + 16) for start in range(8, 72, 16)))
_NO_CARD = re.compile(r"(?P<end>\s*ENDDATA)|=|BEGIN\s+(BULK\s+)?SUPER")
_OF_THE_MESH = re.compile(r"GRID|CORD[12][RCS]|C(HEXA|PENTA|PYRAM?|TETRA|TRIA.|QUAD.|HBDY.)")


@dataclass
class Card:
    line: LineRange
    name: str
    fields: list[str]

    def whole(self, index: int, blank: int | None = None) -> int:
        text = self.fields[index] if index < len(self.fields) else ""
        if not text and blank is not None:
            return blank
        if not (text.removeprefix("+").isdecimal() and len(text) < 16):
            raise self.line.fault(f"field {index + 2} of {self.name} must be a whole number, not {text[:20]!r}")
        return int(text)

    def wholes(self, first: int, n: int) -> list[int]:
        texts = self.fields[first : first + n]
        digits = "".join(texts)
        if len(texts) == n and all(texts) and digits.isdecimal() and max(map(len, texts)) < 16:
            return list(map(int, texts))
        return [self.whole(first + i) for i in range(n)]

    def reals(self, first: int, n: int) -> list[float]:
        """Return n real fields. In them 1.5-3 means 1.5e-3, and a blank means 0."""
        texts = self.fields[first : first + n]
        texts += [""] * (n - len(texts))
        try:
            return list(map(float, texts))
        except ValueError:
            texts = [text or "0" for text in texts]
        try:
            return [float(_SHORT_EXPONENT.sub("E", text.replace("D", "E"))) for text in texts]
        except ValueError:
            raise self.line.fault(f"{self.name} needs numbers, not {texts}") from None


def _split(text: str) -> tuple[str, list[str], str]:
    """Return the first field of a line, its data fields, and the mark by which a continuation may name it."""
    if "," not in text or not _FREE.match(text):
        head = text[:8].strip()
        columns = _LARGE_FIELDS if "*" in head else _SMALL_FIELDS
        return head, list(map(str.strip, columns(text))), text[72:80].strip()

    head, *fields = (field.strip() for field in text.split(","))
    per_line = 4 if "*" in head else 8
    while len(fields) > per_line and not fields[-1]:
        fields.pop()
    mark = ""
    if len(fields) > per_line:  # a long line goes on with data; but a lone +1 in the place of the mark is a mark
        in_place_of_mark = len(fields) == per_line + 1 and fields[-1].startswith("+")
        if in_place_of_mark or not _NUMBER.fullmatch(fields[-1]):
            mark = fields.pop()
    return head, fields + [""] * (-len(fields) % per_line if fields else per_line), mark


def _label(mark: str) -> str:
    """Return a continuation mark without its first character, which tells only how wide the fields are."""
    return (mark[1:] if mark.startswith(("+", "*")) else mark).strip()


def _lines(path: Path) -> Iterator[tuple[LineRange, str]]:
    for block in with_includes(path, _INCLUDE, _COMMENT):
        for line in block.lines():
            text = line.text.decode().upper().expandtabs(8)
            if special := _NO_CARD.match(text):
                if special["end"]:
                    return
                raise line.fault("replicated cards and superelements are not read: export the plain bulk data")
            yield line, text


def _runs(path: Path) -> Iterator[tuple[Card, str]]:
    """Yield runs of lines that clearly belong together, each with the label of the continuation that it asks for.

    A run that begins with a continuation has the first field of that line as its name.
    """
    run: Card | None = None
    last_mark = ""
    for line, text in _lines(path):
        head, fields, mark = _split(text)
        continues = _continues(head)
        if run and continues and (head == last_mark or _label(head) in ("", _label(last_mark))):
            run.fields += fields
        else:
            if " " in head and _OF_THE_MESH.fullmatch(head.split()[0]) and head.split()[1] != "*":
                raise line.fault("fields must be in columns of 8 or 16, or be separated by commas")
            if run:
                yield run, _label(last_mark)
            run = Card(line, head if continues else head.rstrip("* "), fields)
        last_mark = mark
    if run:
        yield run, _label(last_mark)


def _continues(head: str) -> bool:
    return head[:1] in ("", "+", "*")


def cards(path: Path) -> Iterator[Card]:
    """Yield whole cards. A continuation belongs to the card that has its mark, or else to the card before it."""
    unfinished: list[tuple[Card, str]] = []
    continuations: list[tuple[Card, str, Card | None]] = []
    last: Card | None = None
    last_is_whole = False
    for run, awaited in _runs(path):
        if _continues(run.name):
            continuations.append((run, awaited, last))
            if last and last_is_whole:
                unfinished.append((last, ""))
            last_is_whole = False
            continue
        if last and last_is_whole:
            yield last
        last = run
        last_is_whole = not awaited
        if awaited:
            unfinished.append((run, awaited))
    if last and last_is_whole:
        yield last

    by_label = {_label(run.name): i for i, (run, _, _) in enumerate(continuations)}
    placed = set()
    for card, awaited in unfinished:
        while awaited in by_label:
            i = by_label.pop(awaited)
            placed.add(i)
            run, awaited, _ = continuations[i]
            card.fields += run.fields
    for i, (run, _, before) in enumerate(continuations):
        if before and i not in placed:
            before.fields += run.fields
    yield from (card for card, _ in unfinished)
