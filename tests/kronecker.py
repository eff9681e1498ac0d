"""The inf-sup constant on a box of equal cells, in NumPy alone: a reference that shares nothing with the package.

On such a mesh every function is a product of three functions of one variable, so every matrix is a Kronecker product.
"""

from functools import reduce

import numpy as np
import scipy.linalg
from numpy.polynomial import Polynomial

ON_A_CELL = [Polynomial([1, -1]) / 2, Polynomial([1, 1]) / 2, Polynomial([1, 0, -1]), Polynomial([0, 1, 0, -1])]
VERTEX, EDGE, FACE, CENTRE, CUBIC_EDGE = (1, 1, 1), (1, 1, 2), (1, 2, 2), (2, 2, 2), (1, 1, 3)
"""Kinds of function, by their degrees along the three axes."""
PAIRS = {
    "HC8/8": ([VERTEX], [VERTEX]),
    "HC8/9": ([VERTEX], [VERTEX, CENTRE]),
    "HC8/15": ([VERTEX], [VERTEX, FACE, CENTRE]),
    "HC8/20": ([VERTEX], [VERTEX, EDGE]),
    "HC8/27": ([VERTEX], [VERTEX, EDGE, FACE, CENTRE]),
    "HC20/20": ([VERTEX, EDGE], [VERTEX, EDGE]),
    "HC20/21": ([VERTEX, EDGE], [VERTEX, EDGE, CENTRE]),
    "HC20/27": ([VERTEX, EDGE], [VERTEX, EDGE, FACE, CENTRE]),
    "HC20/39": ([VERTEX, EDGE], [VERTEX, EDGE, FACE, CENTRE, CUBIC_EDGE]),
}


def on_a_line(n, length):
    """∫ u v, ∫ u' v and ∫ u' v', and the degree of each function. The first function is that of the first vertex."""
    matrices = np.zeros((3, 3 * n + 1, 3 * n + 1))
    for cell in range(n):
        own = [cell, cell + 1, n + 1 + cell, 2 * n + 1 + cell]
        for matrix, (left, right) in zip(matrices, [(0, 0), (1, 0), (1, 1)], strict=True):
            integrals = [[(u.deriv(left) * v.deriv(right)).integ(lbnd=-1)(1) for v in ON_A_CELL] for u in ON_A_CELL]
            matrix[np.ix_(own, own)] += np.array(integrals) * (length / n / 2) ** (1 - left - right)
    return matrices, np.repeat([1, 2, 3], [n + 1, n, n])


def gamma(element, cells, size=(1, 1, 1), fixed_axis=2):
    """With k = 1, and T fixed on the lower face across one axis."""
    lines, degrees = zip(*map(on_a_line, cells, size), strict=True)
    indices = np.indices([len(own) for own in degrees]).reshape(3, -1)
    kinds = [tuple(kind) for kind in np.sort([own[i] for own, i in zip(degrees, indices, strict=True)], axis=0).T]
    temperature, flux = (indices[:, [kind in space for kind in kinds]] for space in PAIRS[element])
    temperature = temperature[:, temperature[fixed_axis] > 0]

    def product(rows, columns, axis=None, derivatives=0):
        factors = (lines[a][derivatives if a == axis else 0][np.ix_(rows[a], columns[a])] for a in range(3))
        return reduce(np.multiply, factors)

    mass = product(flux, flux)
    couplings = [product(temperature, flux, axis, 1) for axis in range(3)]
    felt = sum(coupling @ np.linalg.solve(mass, coupling.T) for coupling in couplings)
    conductance = sum(product(temperature, temperature, axis, 2) for axis in range(3))
    return np.sqrt(scipy.linalg.eigvalsh(felt, conductance)[0])
