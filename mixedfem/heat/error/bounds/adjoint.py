"""The adjoint problem of a goal, solved by the primal method in the space of the temperature."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, Integrand, Sides
from mixedfem.fem.space import Field, Space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.conforming import joint_cells
from mixedfem.heat.error.bounds.goals import Goal, on_faces
from mixedfem.heat.error.bounds.loads import FaceLoad, JointLoad, Loads, drops, integrated
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.heat.terms import nitsche_form
from mixedfem.heat.terms.nitsche_form import JointCell
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.equations import corrector, linear_solver
from mixedfem.solvers.solver import Solver


def solved(state: HeatState, goal: Goal, primal: Loads, solver: Solver) -> Array:
    """Return the adjoint temperatures of a goal. `primal` has the films of the problem."""
    system = state.system
    mesh = system.mesh
    space = system.space
    fixed = [
        (held.chunk, -on_faces(goal.of_faces, held.chunk) + np.zeros(held.chunk.x.shape[1:]))
        for held in system.constraints.nodes
    ]
    z = space.interpolate(fixed)[1]
    if mesh.comm.any(any(not np.allclose(Field(space, z)(nodes), values) for nodes, values in fixed)):
        raise UnmetAssumptionError("its edge lies among faces with a fixed temperature")

    films = {face: film for face, film, _ in primal.faces if goal.of_faces[face.cells].any()}
    in_cells = mesh.chunks(system.gauss_points, np.flatnonzero(goal.density))
    measured = system.faces(np.argwhere(goal.face_density))

    def across(P: Sides, joint: JointCell) -> Integrand:
        return on_faces(goal.of_contacts, joint.first.chunk) * nitsche_form.crossing(P, joint)

    def vector(density: Callable[[CellValues], Array], chunks: Iterable[CellValues]) -> Array:
        return assembly.vector(lambda P, cell: P * density(cell.chunk), space, map(Cell, chunks))

    residual = vector(lambda face: films[face] * on_faces(goal.of_faces, face), films)
    residual -= vector(lambda chunk: goal.density[chunk.cells, None], in_cells)
    residual -= vector(partial(on_faces, goal.face_density), measured)
    residual -= assembly.vector(across, space, joint_cells(state))
    if mesh.comm.any(z.any()):
        residual += system.jacobian(state)["T", "T"] @ z
    return np.asarray(z + corrector(system, linear_solver(state, solver))(residual))


def loads_of(
    z: Field, goal: Goal, primal: Loads, unloaded: Array, fluxes: Space, sampling: Sampling, extra_points: int
) -> Loads:
    """Return the loads of the adjoint problem, on the chunks of the `primal` ones and then on some `unloaded` faces."""
    mesh = fluxes.mesh
    gauss_points = sampling.gauss_points + extra_points
    in_cells = mesh.chunks(gauss_points, np.flatnonzero(goal.density))
    sources = integrated(((chunk, goal.density[chunk.cells, None]) for chunk in in_cells), fluxes, z.space)
    films = [(face, film) for face, film, _ in primal.faces]
    films += [(face, np.zeros(face.measure.shape)) for face in mesh.face_values(gauss_points, unloaded)]
    faces = [
        FaceLoad(face, film, film * (z(face) + on_faces(goal.of_faces, face)) - on_faces(goal.face_density, face))
        for face, film in films
    ]
    joints = [
        JointLoad(matched, drop - on_faces(goal.of_contacts, matched.first))
        for matched, drop in drops(z, [joint.faces for joint in primal.joints])
    ]
    return Loads(z.coefficients, sources, faces, joints)
