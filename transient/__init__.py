"""Time integration: of heat conduction, for mixed and primal systems alike, and of elastic motion."""

from transient.heat import march
from transient.history import History
from transient.newmark import Motion, vibrate

__all__ = ["History", "Motion", "march", "vibrate"]
