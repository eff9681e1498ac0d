"""Thermal strain, of the same order as the element's own strain.

A linear element's strain is about constant in a cell, and a quadratic one's about linear. Any richer part of α ΔT is
one that no displacement can follow, and would show as stress that swings within every cell. So it is fitted away.
"""

from collections.abc import Sequence

import numpy as np

from mixedfem import tensors
from mixedfem.discrete.space import Quantity, Space
from mixedfem.meshes.geometry import Sample


def fitted(strain: Quantity, space: Space, cells: Sequence[Sample]) -> Quantity:
    """In each cell, the constant or linear function of x, y and z that is nearest to three normal strains in L2."""
    n = space.mesh.n_cells
    centres, means, slopes = np.zeros((3, n, 1)), np.zeros((3, n, 1)), np.zeros((3, 3, n))
    for s in cells:
        weights = s.measure / s.measure.sum(axis=1, keepdims=True)
        values = np.broadcast_to(strain(s), s.x.shape)
        centres[:, s.cells], means[:, s.cells] = (np.sum(f * weights, axis=-1, keepdims=True) for f in (s.x, values))
        if space.quadratic:
            offsets, changes = s.x - centres[:, s.cells], values - means[:, s.cells]
            spread, trend = (tensors.einsum("icq,jcq->cij", offsets * weights, f) for f in (offsets, changes))
            slopes[:, :, s.cells] = np.linalg.solve(spread, trend).T
    return lambda s: (
        means[:, s.cells] + tensors.einsum("ijc,jcq->icq", slopes[:, :, s.cells], s.x - centres[:, s.cells])
    )
