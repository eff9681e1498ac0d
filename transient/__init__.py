"""Marching in time: of heat, written once for mixed and primal systems; and of elastic motion."""

from transient.heat import march
from transient.history import History
from transient.newmark import Motion, vibrate

__all__ = ["History", "Motion", "march", "vibrate"]
