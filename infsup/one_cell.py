"""The solvability test of one free cell (§4)."""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array

import mixedfem as mf
from mixedfem.numerics.tensors import Array
from mixedfem.reference.elements import element_of
from mixedfem.reference.shapes import shape_named


def element_spectrum(element: str | mf.Element) -> Array:
    """Return the sorted eigenvalues of [[A, Bᵀ], [B, 0]] on one cell of unit size, with k = 1 and no conditions.

    A solvable pair has one zero, for the constant temperature; a negative one for every other temperature
    function; and a positive one for every flux unknown. The values depend on the basis, and their signs do not.

    Parameters
    ----------
    element : str or Element

    Returns
    -------
    numpy.ndarray
    """
    shape = shape_named(element_of(element).shape)
    cell = mf.Mesh(shape.vertices / np.ptp(shape.vertices, axis=0), {shape.name: [range(len(shape.corners))]})
    system = mf.assemble(mf.Problem(cell, {"all": mf.Material(1)}), element)
    return np.linalg.eigvalsh(block_array([[system.A, system.B.T], [system.B, None]]).toarray())


def inertia(spectrum: Array) -> tuple[int, int, int]:
    """Return the numbers of negative, zero and positive eigenvalues."""
    rounding = 1e-13 * np.abs(spectrum).max()
    negative = int(np.sum(spectrum < -rounding))
    positive = int(np.sum(spectrum > rounding))
    return negative, len(spectrum) - negative - positive, positive
