"""Access to HDF5 files, for which h5py is an optional dependency."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.files import decoded

SIGNATURE = b"\x89HDF"
_MAX_COMPRESSION = 1032
"""The greatest ratio that deflate can reach."""


@contextmanager
def opened(raw: bytes) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            'this file is HDF5, which needs h5py: pip install h5py, or in a clone, pip install ".[formats]"'
        ) from None

    def check_size(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.nbytes > _MAX_COMPRESSION * len(raw):
            raise InputError(f"its array {name} claims {item.size} entries, which is more than the file can hold")

    with h5py.File(BytesIO(raw), "r") as file:
        file.visititems(check_size)
        yield file


@contextmanager
def refusing_corruption(what: str) -> Iterator[None]:
    """Turn the many errors of a damaged binary container into one that a user can understand."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError, OverflowError, AttributeError) as error:
        raise InputError(f"it is not {what}, or is cut short or corrupt ({str(error)[:80]})") from None


def names_in(characters: Array) -> list[str]:
    """Decode names from rows of bytes, each padded with zeros or blanks."""
    return [decoded(np.asarray(row).tobytes().partition(b"\0")[0]).strip() for row in characters]
