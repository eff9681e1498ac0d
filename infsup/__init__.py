"""A laboratory for the stability of mixed elements: one cell's spectrum, the inf-sup constant, and a verdict."""

from infsup.modes import Mode, constant, worst_modes
from infsup.spectrum import element_spectrum
from infsup.trend import Verdict, verdict

__all__ = ["Mode", "Verdict", "constant", "element_spectrum", "verdict", "worst_modes"]
