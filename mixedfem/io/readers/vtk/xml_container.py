"""The container of VTK's XML files: arrays as text, base64 or raw bytes, inline or appended, and compressed or not."""

import binascii
import lzma
import re
import zlib
from collections.abc import Callable
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.files import as_text
from mixedfem.runtime.machine import require_memory

NUMBER_TYPES = {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
NUMBER_TYPES |= {"Float32": "f4", "Float64": "f8"}


def _decompress_lz4(packed: bytes, size: int) -> bytes:
    try:
        import lz4.block
    except ImportError:
        raise InputError("it is compressed by LZ4: pip install lz4, or save it with zlib's compression") from None
    try:
        return bytes(lz4.block.decompress(packed, size))
    except lz4.block.LZ4BlockError as error:
        raise corrupt(error) from None


_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda packed, size: zlib.decompressobj().decompress(packed, size + 1),
    "vtkLZMADataCompressor": lambda packed, size: lzma.LZMADecompressor().decompress(packed, size + 1),
    "vtkLZ4DataCompressor": _decompress_lz4,
}
_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_DAMAGE = (ValueError, OverflowError, zlib.error, lzma.LZMAError)


def corrupt(reason: object) -> InputError:
    return InputError(f"it is cut short or corrupt, or is not a VTU file ({reason})")


def whole_attribute(element: ElementTree.Element, name: str, default: str = "") -> int:
    text = element.get(name, default).strip()
    if not (text.isdecimal() and len(text) < 19):
        raise corrupt(f"<{element.tag}> needs a whole number as its {name}")
    return int(text)


class Container:
    """A VTK file, whose XML is `root`. An array is decoded on request, so one that is not needed can do no harm."""

    def __init__(self, raw: bytes) -> None:
        if not _APPENDED.search(raw):
            raw = as_text(raw)
        self._appended = b""
        if appended := _APPENDED.search(raw):  # what follows the underscore need not be XML
            self._appended = raw[appended.end() :]
            raw = as_text(raw[: appended.end(1)]) + b"</AppendedData></VTKFile>"
        if b"<!ENTITY" in raw:
            raise InputError("XML entities are not read")
        try:
            self.root = ElementTree.fromstring(re.sub(rb"^\s*<\?xml.*?\?>", b"", raw, count=1))
        except ElementTree.ParseError as error:
            raise corrupt(error) from None

        self._byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._byte_order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        self._compressor = self.root.get("compressor", "")
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise InputError(f"its compressor {self._compressor} is not read: save it with zlib, LZ4, LZMA or none")
        self._is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        offsets = {whole_attribute(e, "offset") for e in self.root.iter() if e.get("format") == "appended"}
        self._ends = dict(pairwise([*sorted(offsets), len(self._appended)]))

    def array(self, element: ElementTree.Element | None, what: str, size: int | None = None) -> Array:
        """Return the flat numbers of a <DataArray>. There must be `size` of them, if that is given."""
        if element is None or element.get("type") not in NUMBER_TYPES:
            raise corrupt(f"it has no array of numbers for its {what}")
        dtype = np.dtype(self._byte_order + NUMBER_TYPES[element.attrib["type"]])
        try:
            values = self._decoded(element, dtype)
        except InputError:
            raise
        except _DAMAGE as error:
            raise corrupt(f"{what}: {error}") from None
        if size is not None and len(values) != size:
            raise corrupt(f"{what}: there are {len(values)} numbers, and should be {size}")
        return values

    def _decoded(self, element: ElementTree.Element, dtype: np.dtype[np.generic]) -> Array:
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if element.get("format", "ascii") == "ascii":
            return np.array(text.split(), dtype=float if dtype.kind == "f" else np.int64)
        if element.get("format") == "appended":
            offset = whole_attribute(element, "offset")
            stored = self._appended[offset : self._ends[offset]]
            content = stored if self._is_raw else _from_base64(stored.partition(b"<")[0])
        else:
            content = _from_base64(text.encode())
        return np.frombuffer(self._unpacked(content), dtype)

    def _unpacked(self, content: bytes) -> bytes:
        """Return the bytes of an array, which follow their length, or else a header with the sizes of compressed
        blocks.
        """
        word = self._header.itemsize
        if not self._compressor:
            length = int(np.frombuffer(content, self._header, 1)[0])
            if len(content) < word + length:
                raise ValueError("the data ends early")
            return content[word : word + length]

        n_blocks, full, last = np.frombuffer(content, self._header, 3).tolist()
        packed_sizes = np.frombuffer(content, self._header, n_blocks, 3 * word).tolist()
        sizes = [full] * (n_blocks - 1) + [last or full] if n_blocks else []
        require_memory(3.0 * sum(sizes), "one of its arrays", InputError)
        start = (3 + n_blocks) * word
        blocks = []
        for packed_size, size in zip(packed_sizes, sizes, strict=True):
            blocks.append(_DECOMPRESSORS[self._compressor](content[start : start + packed_size], size))
            if len(blocks[-1]) != size:
                raise ValueError("a block has not the size that its header gives")
            start += packed_size
        return b"".join(blocks)


def _from_base64(text: bytes) -> bytes:
    """Decode base64, in which a header and its data may be encoded separately, with padding between them."""
    pieces = b"".join(text.split()).split(b"=")
    return b"".join(binascii.a2b_base64(piece + b"=" * (-len(piece) % 4), strict_mode=True) for piece in pieces)
