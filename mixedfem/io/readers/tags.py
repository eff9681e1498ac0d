"""The choice of the cell array that holds a file's groups, and the names of their numbers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn

_USUAL = re.compile(r"region|gmsh:physical|.*:ref|cellentityids|(mat|material|block|part)_?(ids?)?", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"vtk.*|(global|pedigree)\w*ids?", re.IGNORECASE)


def chosen(arrays: Mapping[str, Array]) -> Array | None:
    """Return the first array with a usual name, or else the only one of integers. Warn if the choice is not clear."""
    whole = {
        name: array.astype(np.int64)
        for name, array in arrays.items()
        if array.dtype.kind in "iuf" and (np.abs(array) < 2**53).all() and (np.rint(array) == array).all()
    }
    usual = [name for name in whole if _USUAL.fullmatch(name)]
    integers = [name for name in whole if arrays[name].dtype.kind != "f" and not _BOOKKEEPING.fullmatch(name)]
    remedy = 'Remove the others, or give the right one alone a usual name, such as "region"'
    if usual:
        if rivals := [name for name in usual if (whole[name] != whole[usual[0]]).any()]:
            warn(f"the groups are taken from the cell array {usual[0]!r}, though {rivals[0]!r} differs. {remedy}")
        return whole[usual[0]]
    if len(integers) > 1:
        warn(f"there are no groups, since any of the cell arrays {', '.join(integers)} could hold them. {remedy}")
    return whole[integers[0]] if len(integers) == 1 else None


def names(field_data: Mapping[str, Any]) -> dict[tuple[int, int], str]:
    """Return names by (dimension, tag). Gmsh stores name → (tag, dimension), and we store "region NAME" → tag."""
    found = {}
    for name, value in field_data.items():
        numbers = np.ravel(value)
        if numbers.dtype.kind not in "iu":
            continue
        if len(numbers) == 2:
            found[int(numbers[1]), int(numbers[0])] = name
        elif len(numbers) == 1 and name.startswith("region ") and name != "region all":
            found[3, int(numbers[0])] = name.removeprefix("region ")
    return found
