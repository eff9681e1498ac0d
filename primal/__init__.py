"""Primal (temperature-only) elements, on the same problems as the mixed ones."""

from primal.heat import PrimalSolution, assemble, solve

__all__ = ["PrimalSolution", "assemble", "solve"]
