"""HC20/32: a cubic serendipity flux. Try `mixedfem element examples/my_element.py:HC20_32`."""

from itertools import product

import sympy

import mixedfem as mf

xi, eta, zeta = sympy.symbols("xi eta zeta")
cubics = [
    along * (1 - along**2) * (1 + a * u) * (1 + b * v) / 4
    for along, u, v in [(xi, eta, zeta), (eta, zeta, xi), (zeta, xi, eta)]
    for a, b in product([-1, 1], repeat=2)
]
HC20_32 = mf.element("HC20/20").enriched("HC20/32", flux=cubics)
