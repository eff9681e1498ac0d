"""Marching in time, written once for mixed and primal systems."""

from transient.heat import march
from transient.history import History

__all__ = ["History", "march"]
