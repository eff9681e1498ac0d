"""Linear elasticity on the primal elements, with a thermal load from any heat solution.

Stress and strain have their components in the order xx, yy, zz, xy, yz, xz, which is ParaView's.
"""

from mixedfem.elasticity.conditions import Displacement, Pressure, Symmetry, Traction
from mixedfem.elasticity.materials import Material
from mixedfem.elasticity.problem import Problem
from primal.elasticity.solution import Mode, Solution
from primal.elasticity.system import System, assemble, solve

__all__ = [
    "Displacement",
    "Material",
    "Mode",
    "Pressure",
    "Problem",
    "Solution",
    "Symmetry",
    "System",
    "Traction",
    "assemble",
    "solve",
]
