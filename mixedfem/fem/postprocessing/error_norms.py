"""L2 norms of the difference between two fields, which may be on different meshes of one body.

If the first fields have one called `WEIGHT`, it holds the entries of a matrix W, and the norm is the root of ∫ v·W v.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.fem.space import Quantity
from mixedfem.numerics.tensors import einsum
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.errors import InputError, located, warn

WEIGHT = "weight of the norm"
_SAME_VOLUME = 0.9
"""Faceting may leave a coarse mesh of a curved body this much of the volume of a fine one."""
_SETTLED = 5e-3
"""The integral has converged if one more Gauss point changes it by less than this fraction."""
_MAX_POINTS = 500_000
"""The most points of a subdivided rule, which bounds the time."""


class Squares(NamedTuple):
    of_the_difference: float
    of_the_known: float

    def norm(self, relative: bool) -> float:
        if relative and not self.of_the_known:
            raise InputError("the exact field is zero, so there is no relative error")
        norm: float = np.sqrt(self.of_the_difference / (self.of_the_known if relative else 1)).item()
        return norm


def from_a_field(fields: Fields, name: str, known: Quantity, gauss_points: int) -> Squares:
    weight = fields.named[WEIGHT].quantity if WEIGHT in fields.named else None
    return _squares(fields, fields.named[name].quantity, known, weight, gauss_points)


def between(fields: Fields, known: Fields, name: str, gauss_points: int) -> Squares:
    """Integrate the difference of two fields.

    Either mesh may be the finer, so both are tried until the sum converges.
    """
    tried: list[tuple[float, int, Squares]] = []
    with located("the two solutions are not of the same body"):
        smaller, larger = sorted(either.mesh.whole.volume().real for either in (fields, known))
        if smaller < _SAME_VOLUME * larger:
            raise InputError(f"their volumes are {smaller:.4g} and {larger:.4g} m³")
        for divisions, over in product(
            (1, 2, 4, 8), sorted((fields, known), key=lambda either: -either.mesh.whole.n_cells)
        ):
            if divisions > 1 and over.mesh.whole.n_cells * (divisions * gauss_points) ** 3 > _MAX_POINTS:
                continue
            both = fields.on(over.mesh, name), known.on(over.mesh, name)
            weight = fields.on(over.mesh, WEIGHT) if WEIGHT in fields.named else None
            rough, fine = (_squares(over, *both, weight, n, divisions) for n in (gauss_points, gauss_points + 1))
            size = abs(fine.of_the_difference) + 1e-20 * abs(fine.of_the_known)
            change = abs(rough.of_the_difference - fine.of_the_difference) / (size or 1)
            if change <= _SETTLED:
                return fine
            tried.append((change, len(tried), fine))
    change, _, best = min(tried)
    if change > 4 * _SETTLED:
        warn(f"neither mesh follows the other's field, so their distance may be off by {50 * change:.0f} % or more")
    return best


def _squares(
    over: Fields, found: Quantity, known: Quantity, weight: Quantity | None, gauss_points: int, divisions: int = 1
) -> Squares:
    mesh = over.mesh
    squares = np.zeros(2)
    for chunk in mesh.cell_values(
        lambda block: gauss_quadrature(block.shape, gauss_points, None, divisions),
        mesh.region("all"),
        over.material_ids,
    ):
        exact = known(chunk)
        fields = np.array(np.broadcast_arrays(found(chunk) - exact, exact))
        weighted = fields
        if weight is not None:
            weighted = einsum("ijcq,fjcq->ficq", weight(chunk).reshape(len(exact), *exact.shape), fields)
        squares = squares + np.reshape(fields * weighted * chunk.measure, (2, -1)).sum(axis=1)
    return Squares(*mesh.comm.sum(squares))
