"""Heat conduction in three dimensions, with temperature and a continuous heat flux solved together.

The names in `__all__` are the public interface. The submodules serve the project's other packages, and may change.
"""

from mixedfem import forms
from mixedfem.errors import InputError, SolveError
from mixedfem.fem.terms import Term
from mixedfem.heat.adapt import adapt
from mixedfem.heat.axes import Cylindrical
from mixedfem.heat.conditions import Convection, Flux, Power, Radiation, Temperature
from mixedfem.heat.contacts import Contact
from mixedfem.heat.manufactured import Manufactured
from mixedfem.heat.materials import Material
from mixedfem.heat.mixed import assemble, solve
from mixedfem.heat.problem import Problem
from mixedfem.heat.sensitivity import sensitivities
from mixedfem.heat.solution import Solution
from mixedfem.heat.stabilisation import Stabilisation
from mixedfem.heat.system import System
from mixedfem.io.readers.formats import read_mesh
from mixedfem.mesh.box import box
from mixedfem.mesh.mesh import Mesh
from mixedfem.reference.elements import Element, element
from mixedfem.table import Table

__all__ = [
    "Contact",
    "Convection",
    "Cylindrical",
    "Element",
    "Flux",
    "InputError",
    "Manufactured",
    "Material",
    "Mesh",
    "Power",
    "Problem",
    "Radiation",
    "Solution",
    "SolveError",
    "Stabilisation",
    "System",
    "Table",
    "Temperature",
    "Term",
    "adapt",
    "assemble",
    "box",
    "element",
    "forms",
    "read_mesh",
    "sensitivities",
    "solve",
]
