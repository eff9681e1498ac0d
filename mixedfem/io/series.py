"""A time series for ParaView: an index NAME.pvd, with its steps in the folder NAME_steps."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io import vtu
from mixedfem.io.atomic import locked, require_writable, write_text
from mixedfem.runtime.communicator import Communicator
from mixedfem.runtime.errors import InputError, unknown

_CLOSING = "</Collection>\n</VTKFile>\n"


class Series:
    """A series that is being written. Its index is complete and correct after every step."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() != ".pvd":
            raise unknown("time series format", path.suffix, [".pvd"])
        require_writable(path.parent)
        self._path = path
        self._folder = path.with_name(f"{path.stem}_steps")
        self._steps: dict[float, str] = {}
        self._has_its_index = False

    @contextmanager
    def reserved(self, comm: Communicator) -> Iterator[None]:
        """Keep other runs from writing to the series."""
        refusal = f"another run is writing the series {self._path}: wait for it to end, or choose another name"
        with ExitStack() as stack:
            comm.on_root(lambda: stack.enter_context(locked(self._path.with_name(f".{self._path.name}.lock"), refusal)))
            yield

    def go_on_from(self, start: float) -> None:
        """Keep the steps before this time, of a series that is there already."""
        if not self._path.is_file():
            return
        try:
            steps = [
                (float(entry.attrib["timestep"]), entry.attrib["file"])
                for entry in ElementTree.parse(self._path).iter("DataSet")
            ]
        except (ElementTree.ParseError, KeyError, ValueError, OSError) as error:
            raise InputError(
                f"the series {self._path} cannot be continued, because its index is damaged ({error})"
            ) from None
        for time, file in steps:
            name = file.rpartition("/")[2]
            if time < start and name.startswith(f"step_{len(self._steps):05}."):
                self._steps[time] = name

    def add(self, time: float, fields: Fields) -> None:
        step = vtu.actual(self._folder / f"step_{len(self._steps):05}.vtu", fields.mesh)
        vtu.write(step, fields)
        self._steps[time] = step.name
        fields.mesh.comm.on_root(partial(self._append, time) if self._has_its_index else self._write_index)
        self._has_its_index = True

    def finish(self, time: float, fields: Fields) -> None:
        """Write the last state, and remove the further steps and unfinished files of earlier runs."""
        if time not in self._steps:
            self.add(time, fields)
        fields.mesh.comm.on_root(self._tidy)

    def _entry(self, time: float) -> str:
        file = vtu.attribute(f"{self._folder.name}/{self._steps[time]}")
        return f'<DataSet timestep="{time!r}" file={file}/>\n'

    def _write_index(self) -> None:
        entries = "".join(map(self._entry, self._steps))
        write_text(self._path, f"{vtu.opening('Collection')}<Collection>\n{entries}{_CLOSING}")

    def _append(self, time: float) -> None:
        """Overwrite the closing tags in a single write, so that a step costs the same however many came before."""
        text = (self._entry(time) + _CLOSING).encode(errors="replace")
        with suppress(OSError), self._path.open("r+b", buffering=0) as file:
            end = file.seek(-len(_CLOSING), os.SEEK_END)
            if file.write(text) == len(text):
                return
            file.seek(end)  # the disk is full, so the index is put back as it was
            file.write(_CLOSING.encode())
            file.truncate()
        self._write_index()

    def _tidy(self) -> None:
        for step in self._folder.iterdir():
            number = re.fullmatch(r"step_(\d+)(\.p?vtu|_pieces)", step.name)
            if (number and int(number[1]) >= len(self._steps)) or re.fullmatch(r"\.step_.*\.part", step.name):
                if step.is_dir():
                    shutil.rmtree(step)
                else:
                    step.unlink()
