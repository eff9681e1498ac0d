"""A check for a stabilised flux that oscillates from step to step. It depends on ∂T/∂t, and rings far more than T."""

from collections import deque

import numpy as np

from mixedfem.heat.systems.stabilised import StabilisedSystem
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn
from transient.schemes import Step

_NOTICED = 0.03
"""An oscillation is reported from this fraction of the largest flux."""


class RingingCheck:
    def __init__(self) -> None:
        self._fluxes: deque[Array] = deque(maxlen=4)

    def check(self, step: Step, *, is_last: bool) -> None:
        state = step.end.state
        if not isinstance(state.system, StabilisedSystem):
            return
        self._fluxes.append(state["q"])
        if is_last and len(self._fluxes) == self._fluxes.maxlen:
            changes = np.diff(self._fluxes, axis=0)
            swings = (changes[1:] * changes[:-1] < 0).all(axis=0) * np.abs(changes).min(axis=0) / 2
            swing = state.system.mesh.comm.min_max(swings)[1]
            size = state.system.mesh.comm.min_max(np.abs(state["q"]))[1]
            if swing > _NOTICED * size:
                warn(
                    f"at t = {state.time:.4g} the flux still swings from step to step, by {100 * swing / size:.0f} % "
                    'of its largest value. The scheme "sdirk2" does not ring'
                )
