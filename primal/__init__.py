"""Primal (temperature-only) elements, on the same problems as the mixed ones; and elasticity."""

from primal import elasticity
from primal.heat import PrimalSolution, assemble, solve

__all__ = ["PrimalSolution", "assemble", "elasticity", "solve"]
