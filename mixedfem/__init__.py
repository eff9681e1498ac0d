"""Heat conduction in three dimensions, with temperature and a continuous heat flux solved together.

The names in `__all__` are the public interface. The submodules serve the project's other packages, and may change.
"""

from mixedfem.elements import Element, element
from mixedfem.errors import InputError, SolveError
from mixedfem.meshes.box import box
from mixedfem.meshes.mesh import Mesh
from mixedfem.mixed import assemble, solve
from mixedfem.physics.conditions import Convection, Flux, Radiation, Temperature
from mixedfem.physics.materials import Material
from mixedfem.physics.problem import Problem
from mixedfem.readers.formats import read_mesh
from mixedfem.sensitivity import sensitivities
from mixedfem.solution import Solution
from mixedfem.system import System
from mixedfem.values import Table

__all__ = [
    "Convection",
    "Element",
    "Flux",
    "InputError",
    "Material",
    "Mesh",
    "Problem",
    "Radiation",
    "Solution",
    "SolveError",
    "System",
    "Table",
    "Temperature",
    "assemble",
    "box",
    "element",
    "read_mesh",
    "sensitivities",
    "solve",
]
