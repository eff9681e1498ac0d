"""Heat conduction in three dimensions, with temperature and a continuous heat flux solved together.

The names in `__all__` are the public interface. The submodules serve the project's other packages, and may change.
"""

from mixedfem import forms
from mixedfem.fem.terms import Term
from mixedfem.heat.adaptivity.loop import adapt
from mixedfem.heat.manufactured import Manufactured
from mixedfem.heat.mixed_method import assemble, solve
from mixedfem.heat.model.axes import Cylindrical
from mixedfem.heat.model.conditions import Convection, Flux, Power, Radiation, Temperature
from mixedfem.heat.model.contacts import Contact
from mixedfem.heat.model.materials import Material
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.solution import Solution
from mixedfem.heat.sensitivity import sensitivities
from mixedfem.heat.stabilisation.weights import Stabilisation
from mixedfem.heat.systems.system import System
from mixedfem.io.readers.formats import read_mesh
from mixedfem.mesh.generate.box import box
from mixedfem.mesh.mesh import Mesh
from mixedfem.reference.element import Element
from mixedfem.reference.elements import element
from mixedfem.runtime.errors import InputError, SolveError
from mixedfem.values.table import Table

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
