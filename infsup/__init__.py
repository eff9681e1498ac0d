"""A laboratory for the stability of mixed elements: the inf-sup constant, its limit, and a search for stable pairs."""

from infsup.enrichment import search
from infsup.limits import limit
from infsup.modes import Mode, constant, worst_modes
from infsup.one_cell import element_spectrum
from infsup.saddle_point import SaddlePoint, Space
from infsup.spectra import spectrum
from infsup.trend import Verdict, verdict

__all__ = [
    "Mode",
    "SaddlePoint",
    "Space",
    "Verdict",
    "constant",
    "element_spectrum",
    "limit",
    "search",
    "spectrum",
    "verdict",
    "worst_modes",
]
