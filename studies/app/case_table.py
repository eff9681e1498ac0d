"""A table of a case file, which names its own keys in every refusal."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
from mixedfem.runtime.errors import located, unknown
from mixedfem.runtime.files import as_text, beside, plain_name, read_bytes

MAX_BYTES = 10_000_000
"""The largest case file. Anything larger is a mesh or a table that was named by mistake."""

_KINDS = {str: "text in quotes", bool: "true or false", int: "a whole number", float: "a number", list: "a [list]"}
_ODD_BLANK = re.compile(r"""(?P<quoted>"[^"\n]*"|'[^'\n]*')|(?P<blank>[\xa0\u2000-\u200a\u202f\u3000])|\u200b""")
_REQUIRED: Any = object()


class CaseTable:
    """A table of a case file. Its keys may be in any letter case, unless they are the user's own `names`.

    `files` are the case file and those that have been looked for beside it. All its tables share that list.
    """

    def __init__(self, content: Any, place: str = "", files: list[Path] | None = None, *, names: bool = False) -> None:
        self.files = files or [Path("case.toml")]
        if not isinstance(content, dict):
            raise mf.InputError(f"{place} must be a table of keys and values, not {content!r:.60}")
        self.place = place
        self._content = content if names else {key.lower(): value for key, value in content.items()}
        if len(self._content) < len(content):
            twice = next(key for key in content if [other.lower() for other in content].count(key.lower()) > 1)
            raise mf.InputError(f"{self._name(twice)} is given twice, in different letter cases")

    @classmethod
    def of_file(cls, path: Path) -> "CaseTable":
        raw = read_bytes(path)
        if len(raw) > MAX_BYTES:
            raise mf.InputError(f"{path}: a case file may have at most {MAX_BYTES} bytes")
        text = as_text(raw).decode()
        try:
            content = _parsed(text)
        except RecursionError:
            raise mf.InputError(f"{path}: its lists or tables are nested too deeply") from None
        except ValueError as error:
            raise mf.InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
        with located(str(path)):
            return cls(content, files=[path])

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def _name(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def at(self, key: str | None = None) -> AbstractContextManager[None]:
        """Return a context whose input errors name this table, or one of its keys."""
        return located(self.place if key is None else self._name(key))

    def allow(self, *keys: str) -> "CaseTable":
        for key in self._content:
            if key not in keys:
                error = unknown("key", key, keys)
                raise mf.InputError(f"{self.place}: {error}") if self.place else error
        return self

    def get(self, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        if key not in self._content:
            if default is _REQUIRED:
                raise mf.InputError(f"{self._name(key)} is missing")
            return default
        value = self._content[key]
        if kind is not object and type(value) is not kind and (kind, type(value)) != (float, int):
            raise mf.InputError(f"{self._name(key)} must be {_KINDS[kind]}, not {value!r:.60}")
        if not _tame(value, depth=6):
            raise mf.InputError(f"{self._name(key)} has a number that is too large, or is nested too deeply")
        return value

    def options(self, **kinds: type) -> dict[str, Any]:
        """Return those of the keys that are given, each checked to be of its kind."""
        return {key: self.get(key, kind) for key, kind in kinds.items() if key in self}

    def section(self, key: str, *, names: bool = False) -> "CaseTable":
        """Return a table within this one, which is empty if it is left out."""
        return CaseTable(self._content.get(key, {}), self._name(key), self.files, names=names)

    def named(self, key: str) -> dict[str, "CaseTable"]:
        """Return tables such as [materials.steel], by the user's names."""
        outer = self.section(key, names=True)
        return {plain_name(name): outer.section(name) for name in outer}

    def several(self, key: str) -> list["CaseTable"]:
        """Return the tables under a key, which may have one table, a list of them, or none."""
        given = self._content.get(key, [])
        return [
            CaseTable(item, self._name(key), self.files) for item in (given if isinstance(given, list) else [given])
        ]

    def file(self, key: str) -> Path:
        self.files.append(beside(self.files[0], self.get(key, str)))
        return self.files[-1]

    def several_files(self, key: str) -> list[Path]:
        return [CaseTable({key: name}, self.place, self.files).file(key) for name in self.get(key, list)]

    def value(self, key: str) -> Any:
        """Return a number, an expression, a table such as { file = "load.csv", of = "t" }, or lists of them."""

        def converted(given: Any) -> Any:
            if isinstance(given, list):
                return [converted(item) for item in given]
            return CaseTable(given, self._name(key), self.files).table() if isinstance(given, dict) else given

        return converted(self.get(key))

    def table(self) -> mf.Table:
        if "file" in self:
            path = self.allow("file", "of", "columns", "decimal", "date_order", "clock").file("file")
            options = self.options(columns=list, decimal=str, date_order=str, clock=str)
            make = partial(mf.Table.from_csv, path, **options, of=self.get("of", str))
        else:
            make = partial(mf.Table, self.allow("table", "of", "file").get("table", list), of=self.get("of", str, "T"))
        with self.at():
            return make()

    def values(self, *keys: str) -> dict[str, Any]:
        """Return the `value` of those of the keys that are given."""
        return {key: self.value(key) for key in keys if key in self}

    def point(self, key: str, n: int = 3) -> tuple[float, ...]:
        given = self.get(key, list)
        if len(given) != n or any(type(number) not in (int, float) or not abs(number) < 1e50 for number in given):
            raise mf.InputError(f"{self._name(key)} must be {n} finite numbers, not {given!r:.60}")
        return tuple(given)


def _parsed(text: str) -> dict[str, Any]:
    """Parse TOML. If that fails, replace the unusual blanks that pasted text may have, and try again."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_ODD_BLANK.sub(_plain, text))


def _plain(match: re.Match[str]) -> str:
    """Keep quoted text, replace an unusual blank by a plain one, and drop one of zero width."""
    if match["quoted"]:
        return match["quoted"]
    return " " if match["blank"] else ""


def _hint(text: str, error: str) -> str:
    if "\\" in error or "hex value" in error:
        return "; write paths with / in place of \\"
    line = re.search(r"at line (\d+)", error)
    typeset = re.search("[“”„‘’−–]", text.split("\n")[int(line[1]) - 1]) if line else None
    return f"; type a plain quote or minus in place of {typeset[0]}" if typeset else ""


def _tame(value: Any, depth: int) -> bool:
    if isinstance(value, list | dict):
        return depth > 0 and all(
            _tame(item, depth - 1) for item in (value.values() if isinstance(value, dict) else value)
        )
    return not isinstance(value, int) or abs(value) < 2**63
