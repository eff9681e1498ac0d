"""Objects in the style of meshio's Mesh, and VTU files, which its fork meshlane reads into one."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.errors import InputError
from mixedfem.meshes.geometry import Block
from mixedfem.meshes.mesh import as_points, checked_cells, indices
from mixedfem.meshes.topology import grouped
from mixedfem.meshes.validity import jacobian_range
from mixedfem.readers.draft import Draft, outlines
from mixedfem.readers.source import as_text, read_bytes
from mixedfem.reference.shapes import WEDGE

_TAG_ARRAYS = re.compile(r"region|gmsh:physical|.*:ref|cellentityids|(mat|material|block|part)_?(ids?)?", re.IGNORECASE)


def draft_of(mesh: Any) -> Draft:
    """Names come from `cell_sets`, from `point_sets`, and from whole numbers in `cell_data`."""
    draft = Draft(as_points(mesh.points, "points"))
    blocks, tags, names = _blocks(mesh), _tags(mesh), _names(mesh)
    sets = {name: parts for name, parts in getattr(mesh, "cell_sets", {}).items() if not name.startswith("gmsh:")}
    for i, (kind, nodes) in enumerate(blocks):
        if re.fullmatch(r"vertex|line\d*", kind):
            continue
        if re.fullmatch(r"triangle[67]?|quad[89]?", kind):
            dimension, members, named = 2, outlines(indices(nodes, len(draft.points), kind, "point")), draft.faces
        else:
            dimension, members, named = (
                3,
                draft.add_cells(checked_cells(kind, nodes, len(draft.points))[1]),
                draft.regions,
            )
        for name, parts in sets.items():
            if parts[i] is not None and len(parts[i]):
                named[name].append(members[indices(parts[i], len(members), f"cell set {name!r}", "cell")])
        for tag, chosen in grouped(np.ravel(tags[i]).astype(np.int64)) if tags else ():
            named[names.get((dimension, tag), str(tag))].append(members[chosen])
    for name, nodes in getattr(mesh, "point_sets", {}).items():
        draft.node_sets[name].append(indices(nodes, len(draft.points), f"point set {name!r}", "point"))
    return draft


def _blocks(mesh: Any) -> list[tuple[str, Any]]:
    blocks: Any = mesh.cells.items() if isinstance(mesh.cells, dict) else mesh.cells
    return [(block.type, block.data) if hasattr(block, "type") else tuple(block) for block in blocks]


def _tags(mesh: Any) -> list[Any]:
    """The array with a usual name, or else the only one of whole numbers."""
    whole = {
        name: parts
        for name, parts in getattr(mesh, "cell_data", {}).items()
        if all(np.size(part) == len(part) for part in parts) and all((np.abs(part) < 2**53).all() for part in parts)
        if all((np.rint(part) == part).all() for part in parts)
    }
    usual = [parts for name, parts in whole.items() if _TAG_ARRAYS.fullmatch(name)]
    typed = [parts for parts in whole.values() if all(np.asarray(part).dtype.kind in "iu" for part in parts)]
    return list(usual[0] if usual else typed[0] if len(typed) == 1 else [])


def _names(mesh: Any) -> dict[tuple[int, int], str]:
    """Gmsh's names are kept as name → (tag, dimension), and those in our own files as "region NAME" → tag."""
    names = {}
    for name, value in getattr(mesh, "field_data", {}).items():
        numbers = np.ravel(value)
        if numbers.dtype.kind in "iu" and len(numbers) == 2:
            names[int(numbers[1]), int(numbers[0])] = name
        elif numbers.dtype.kind in "iu" and len(numbers) == 1 and name.startswith("region ") and name != "region all":
            names[3, int(numbers[0])] = name.removeprefix("region ")
    return names


def read_vtu(path: Path) -> Draft:
    """meshlane skips cells that it does not know, and all pieces but the last; so the cells are counted here."""
    from meshlane import vtu

    raw = read_bytes(path)
    if b'encoding="raw"' not in raw:
        raw = re.sub(rb"^\s*<\?xml.*?\?>", b"", as_text(raw))
    if b"<!ENTITY" in raw:
        raise InputError(f"{path}: XML entities are not read")
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d{1,18})", raw)
    if len(counts) != 1:
        raise InputError(f"{path}: a VTU mesh must be one <Piece> with a NumberOfCells, and this has {len(counts)}")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        Path(folder, "mesh.vtu").write_bytes(raw)
        try:
            mesh = vtu.read(Path(folder, "mesh.vtu"))
        except (Exception, SystemExit) as error:  # corrupt input surfaces as almost any kind
            reason = str(error)[:200] or type(error).__name__
            raise InputError(f"{path}: it is cut short or corrupt, or is not a VTU file ({reason})") from None
    if (found := sum(len(block.data) for block in mesh.cells)) != int(counts[0]):
        raise InputError(f"{path}: only {found} of its {int(counts[0])} cells are of a kind that can be read")
    try:
        draft = draft_of(mesh)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    draft.blocks = [_either_way_up(draft, block) if block.shape is WEDGE else block for block in draft.blocks]
    return draft


def _either_way_up(draft: Draft, block: Block) -> Block:
    """VTK has changed its mind on which way round a wedge goes, so a whole block of mirrored ones is no fault."""
    if (jacobian_range(draft.points, block)[1] >= 0).any():
        return block
    return Block(WEDGE, block.nodes[:, WEDGE.renumbered(WEDGE.mirror, block.nodes.shape[1])], block.start)
