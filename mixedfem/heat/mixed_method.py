"""The entry points of the mixed method: `assemble` and `solve`."""

from __future__ import annotations

import numpy as np

from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.solution import Solution
from mixedfem.heat.stabilisation.weights import Stabilisation, stabilisation_of
from mixedfem.heat.systems.dual import DualSystem
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.heat.systems.stabilised import StabilisedSystem
from mixedfem.heat.systems.system import Guess
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.repair.validity import warn_if_curved_beyond
from mixedfem.numerics.tensors import Array
from mixedfem.reference import elements
from mixedfem.reference.element import Element, ElementChoice
from mixedfem.reference.shapes import TETRAHEDRON, Shape
from mixedfem.runtime.errors import InputError, known_name, warn
from mixedfem.solvers.solver import TOLERANCE

INTERFACES = ("split", "continuous")


def assemble(
    problem: Problem,
    element: ElementChoice = None,
    *,
    interfaces: str = "split",
    stabilised: bool | Stabilisation = False,
    degree: int | None = None,
) -> MixedSystem | DualSystem:
    """Discretise a problem with a mixed element.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "HC8/27", or "RT0", "RT1" or "RT2" for the dual mixed method. By default, the stable pair that fits
        the mesh; or if it is stabilised, the pair that has the mesh's own nodes for both T and q.
    interfaces : {"split", "continuous"}
        With "split" each material has a flux of its own, which can jump at an interface as the true one does. With
        "continuous", the paper's choice, it cannot, and heat that runs along an interface comes out low.
    stabilised : bool or Stabilisation
        Whether the flux must obey the heat balance too. That makes any pair stable, and its flux far more accurate.
    degree : int, optional
        From 1 to 4, in place of an element: T and q have all polynomials of this degree. It must be stabilised.

    Returns
    -------
    System
        The system, for a steady solve, a transient run or a stability test.

    Examples
    --------
    >>> import mixedfem as mf
    >>> system = mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1)}), "HC8/9")
    >>> system.B.shape
    (8, 27)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    is_split = known_name("interface mode", interfaces, INTERFACES) == "split"
    mesh = problem.contact_set.cut_mesh
    stabilisation = stabilisation_of(stabilised)
    pairs = _pairs(mesh, element, degree, is_stabilised=stabilisation is not None)
    pair = next(iter(pairs.values()))
    if stabilisation is not None and (pair.mapping != "identity" or pair.continuous_temperature is not True):
        raise InputError(f"stabilisation needs a continuous temperature and flux, which {pair.name} does not have")
    if not pair.continuous_temperature:
        _warn_if_it_cannot_converge(mesh, pairs)
        return DualSystem(problem, mesh, pairs)
    if stabilisation is None:
        system = MixedSystem(problem, mesh, pairs, is_split)
    else:
        system = StabilisedSystem(problem, mesh, pairs, is_split, stabilisation)
    if element is None and degree is None:
        bases = {shape: pair.bases.temperature for shape, pair in pairs.items()}
        warn_if_curved_beyond(mesh.points, mesh.blocks, bases, system.element)
    if problem.enforced and not (pair.continuous_flux and pair.mapping == "identity"):
        kind = f"{pair.mapping} " if pair.continuous_flux else "discontinuous "
        raise InputError(f"flux is enforced at the nodes of faces, and the {kind}flux of {system.element} has none")
    if problem.enforced and not system.primal_weight and not all(pair.stable for pair in pairs.values()):
        warn(f"flux is enforced with {system.element}, which is not known to be stable: T may oscillate. Use HC8/27")
    _warn_of_inner_conditions(problem, system.flux_patches)
    return system


def _pairs(mesh: Mesh, element: ElementChoice, degree: int | None, *, is_stabilised: bool) -> dict[Shape, Element]:
    if degree is not None:
        if not is_stabilised:
            raise InputError("a degree gives T and q the same functions, which is stable only with stabilised=True")
        return elements.of_degree(degree, mesh.shapes, element)
    if element is None and is_stabilised:
        element = [elements.equal_order_name(shape, n_nodes) for shape, n_nodes in mesh.node_counts.items()]
    if element is None:
        element = elements.default_pairs(mesh.shapes, mesh.order, of_a_section=mesh.sweep is not None)
    return elements.pairs_for(element, mesh.shapes)


def _warn_if_it_cannot_converge(mesh: Mesh, pairs: dict[Shape, Element]) -> None:
    """Warn of a flux of the lowest order in a cell where Piola's mapping takes the constants out of it.

    In a section it keeps those in the plane. A complex step makes no cell less affine than it was.
    """
    if mesh.sweep is not None or np.iscomplexobj(mesh.points):
        return
    lowest = [
        block for block in mesh.blocks if block.shape is not TETRAHEDRON and not pairs[block.shape].bases.flux.degree
    ]
    if mesh.comm.any(any(not mesh.is_affine[block.cells].all() for block in lowest)):
        warn(
            f"the flux of {elements.name_of(pairs.values())} cannot be constant in a hexahedron, wedge or pyramid that "
            "is not affine, so on such cells it may not converge. Use RT1"
        )


def _warn_of_inner_conditions(problem: Problem, patches: Array | None) -> None:
    mesh = problem.mesh
    for name, faces in problem.inner_conditions.items():
        one, other = mesh.topology.inner_faces()
        here = np.isin(mesh.face_numbers(one), mesh.face_numbers(faces))
        if patches is None or (patches[one[here, 0]] == patches[other[here, 0]]).any():
            warn(
                f"boundary {name!r} has a condition inside the body, where the true flux jumps and this one "
                "cannot. Give the two sides a material each, with split interfaces, or use a primal element"
            )


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    interfaces: str = "split",
    stabilised: bool | Stabilisation = False,
    degree: int | None = None,
    solver: str = "auto",
    tolerance: float = TOLERANCE,
    guess: Guess = None,
) -> Solution:
    """Find the steady temperature and heat flux by the mixed method.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "HC8/27", or "RT0", "RT1" or "RT2" for the dual mixed method. By default, the stable pair that fits
        the mesh; or if it is stabilised, the pair that has the mesh's own nodes for both T and q.
    interfaces : {"split", "continuous"}
        Whether the flux may jump between materials, as the true one does.
    stabilised : bool or Stabilisation
        Whether the flux must obey the heat balance too. That makes any pair stable, and its flux far more accurate.
    degree : int, optional
        From 1 to 4, in place of an element: T and q have all polynomials of this degree. It must be stabilised.
    solver : {"auto", "direct", "iterative", "petsc"}
        "auto" chooses by size between the next two. "petsc" shares the work between MPI ranks.
    tolerance : float
        The relative true residual at which an iterative solve stops.
    guess : Solution, optional
        A solution on any mesh of the same body, from which an iterative solve or Newton's method starts.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import mixedfem as mf
    >>> faces = {"xmin": mf.Flux(inward=500), "xmax": mf.Temperature(20)}
    >>> solution = mf.solve(mf.Problem(mf.box((4, 2, 2)), {"all": mf.Material(50)}, faces), "HC8/27")
    >>> print(f"{solution.temperature((0, 0.5, 0.5)):.1f}")
    30.0
    """
    system = assemble(problem, element, interfaces=interfaces, stabilised=stabilised, degree=degree)
    return system.solve(solver=solver, tolerance=tolerance, guess=guess)
