"""The one place where input files are found, opened and decoded."""

import codecs
import re
import stat
import unicodedata
from contextlib import suppress
from pathlib import Path

from mixedfem.runtime.errors import InputError
from mixedfem.runtime.machine import require_memory

_MEMORY_PER_BYTE = 12
"""The measured memory that reading takes for each byte of a file."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"cannot read {path}: it is not a file")
        require_memory(_MEMORY_PER_BYTE * status.st_size, f"reading {path}", InputError)
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def as_text(raw: bytes) -> bytes:
    """Convert a text file to UTF-8 with Unix line ends, from UTF-8, UTF-16, UTF-32 or the western Windows code page."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:4].count(0) == 2:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    if encoding or not raw.isascii():
        text = raw.decode(encoding, errors="replace") if encoding else decoded(raw)
        raw = text.replace("\ufeff", "").encode()
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def decoded(raw: bytes) -> str:
    """Decode UTF-8, and take any invalid byte from the Windows code page. A file may have been through two editors."""
    text = raw.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def plain_name(name: str) -> str:
    """Return a name in the Unicode form in which an accented letter is one character."""
    return unicodedata.normalize("NFC", name)


def beside(file: Path, name: str) -> Path:
    """Resolve a path that a file gives relative to itself, perhaps with the backslashes of Windows."""
    spellings = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
    for spelling in (name, *spellings):
        with suppress(OSError):
            if (file.parent / spelling).exists():
                return file.parent / spelling
    return file.parent / name
