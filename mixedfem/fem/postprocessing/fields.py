"""Named fields over a mesh, in the form that probes, files and pictures take them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.transfer import Transfer
from mixedfem.fem.space import Quantity, Space
from mixedfem.mesh.geometry import Block, CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference.elements import HIGHEST_DEGREE
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import PYRAMID
from mixedfem.runtime.errors import InputError, known_name


@dataclass(frozen=True)
class NamedField:
    """A field with its unit and the names of its components. A scalar has no components."""

    quantity: Quantity
    unit: str = ""
    components: tuple[str, ...] = ()
    signed: bool = False
    """Whether it is a pattern about zero, to be drawn in diverging colours."""


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of a result, with the mesh and the materials that they are on."""

    mesh: Mesh
    named: Mapping[str, NamedField]
    material_ids: Array
    """The material of each cell."""
    material_names: tuple[str, ...]
    patches: Array | None
    """A label for each cell, such that every field is continuous within a label."""
    degree: int
    """The polynomial degree that a file or a picture needs to show the fields."""
    shown_at: Quantity | None = None
    """The position at which a picture of the surface draws each point."""
    caption: str = ""
    """The note that such a picture must carry."""
    shows_cells: bool = False
    """Whether a slice is drawn over the outlines of the cells."""
    time: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fields, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def at(self, quantity: Quantity, points: ArrayLike, components: int = 0, *, skip_outside: bool = False) -> Array:
        """Evaluate a quantity at (n, 3) points, or at one point. Points that are skipped get NaN."""
        try:
            is_empty = not np.size(points)
            is_single = np.ndim(points) == 1 and not is_empty
        except ValueError:
            raise InputError("points must have the shape (n, 3)") from None
        if is_single or is_empty:
            points = np.reshape(points, (1, -1) if is_single else (0, 3))
        targets = self.mesh.in_space(points, "points")

        found = self.mesh.point_values(targets, self.material_ids, skip_outside=skip_outside)
        values = self.at_found(quantity, found, len(targets), components)
        return np.asarray(values[0])[()] if is_single else values

    def at_found(
        self, quantity: Quantity, found: Iterable[tuple[Array, CellValues]], n: int, components: int = 0
    ) -> Array:
        """Evaluate a quantity at n points that have already been located."""
        shape = (components,) if components else ()
        which = [np.empty(0, dtype=int)]
        pieces = [np.empty((0, *shape))]
        for chosen, chunk in found:
            which.append(chosen)
            pieces.append(np.moveaxis(quantity(chunk)[..., 0], -1, 0))
        known = self.mesh.comm.concatenate(np.concatenate(pieces))
        values = np.full((n, *shape), np.nan, dtype=known.dtype)
        values[self.mesh.comm.concatenate(np.concatenate(which))] = known
        return values

    def probe(self, name: str, points: ArrayLike, *, skip_outside: bool = False) -> Array:
        field = self.named[name]
        return self.at(field.quantity, points, len(field.components), skip_outside=skip_outside)

    def on(self, mesh: Mesh, name: str, sides: Array | None = None) -> Quantity:
        """Return a field as a quantity on the chunks of any mesh of the same body. See `Transfer`."""
        fields = self.whole
        source = fields.mesh
        quantity = fields.named[name].quantity
        rounding = 1e-14 * np.abs(source.points).max()
        has_the_same_cells = len(mesh.blocks) == len(source.blocks) and all(
            theirs.vertices.shape == ours.vertices.shape
            and np.allclose(mesh.points[theirs.vertices], source.points[ours.vertices], rtol=0, atol=rounding)
            for theirs, ours in zip(mesh.blocks, source.blocks, strict=True)
        )
        if has_the_same_cells:
            twin = dict(zip(mesh.blocks, source.blocks, strict=True))
            return lambda chunk: _by_material(fields, name, twin[chunk.block], chunk)
        return Transfer(quantity, source, fields.material_ids, mesh, sides)

    def scalar(self, name: str | None) -> tuple[Quantity, str]:
        """Return a quantity to draw and its label: a scalar, the magnitude of a vector, or a component such as
        "flux_z".
        """
        choices: dict[str, tuple[Quantity, str]] = {}
        for key, field in self.named.items():
            unit = f" [{field.unit}]" if field.unit else ""
            if not field.components:
                choices[key] = field.quantity, key.replace("_", " ").replace("mises", "Mises") + unit
            elif len(field.components) == 3:
                choices[key] = _magnitude(field.quantity), f"|{key}|{unit}"
            for i, component in enumerate(field.components):
                choices[f"{key}_{component}"] = _component(field.quantity, i), f"{key} {component}{unit}"
        return choices[next(iter(choices)) if name is None else known_name("field", name, choices)]

    @cached_property
    def nodes(self) -> Space:
        """The nodal space of a file that shows the fields. It has their degree, and doubled nodes where they jump."""
        degree = max(self.degree, self.mesh.whole.order)
        degree = min(degree, 2 if PYRAMID in self.mesh.whole.shapes else HIGHEST_DEGREE)  # VTK's pyramids end at 2
        bases = {shape: lagrange_of_degree(shape, degree) for shape in self.mesh.shapes}
        return Space.on(self.mesh, bases, self.patches)

    def at_nodes(self, quantity: Quantity) -> Array:
        return self.nodes.field_of(quantity, self.material_ids).coefficients

    @cached_property
    def points(self) -> Array:
        return self.at_nodes(lambda chunk: chunk.x)

    @property
    def whole(self) -> Fields:
        """The same fields on the whole mesh."""
        return self if self.mesh.whole is self.mesh else self._gathered

    @cached_property
    def _gathered(self) -> Fields:
        gathered: Fields = self.mesh.comm.whole_fields(self)
        return gathered


def _by_material(fields: Fields, name: str, block: Block, chunk: CellValues) -> Array:
    """Evaluate a field in the same rows of a block of its own mesh, whose materials may be arranged differently."""
    field = fields.named[name]
    rows = []
    pieces = []
    for material_id, chosen in grouped(fields.material_ids[block.start + chunk.rows]):
        points = chunk.quadrature.points
        quadrature = chunk.quadrature if points.ndim == 2 else Quadrature(points[chosen])
        rows.append(chosen)
        pieces.append(
            field.quantity(CellValues(fields.mesh.points, block, chunk.rows[chosen], quadrature, material_id))
        )
    return np.asarray(np.concatenate(pieces, axis=-2)[..., np.argsort(np.concatenate(rows)), :])


def _magnitude(vector: Quantity) -> Quantity:
    return lambda chunk: tensors.length(vector(chunk))


def _component(vector: Quantity, index: int) -> Quantity:
    return lambda chunk: vector(chunk)[index]
