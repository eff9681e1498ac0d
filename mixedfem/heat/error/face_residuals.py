"""The energy of what a flux misses of q·n, point by point on faces: ∮ resistance · (W/m² that are out of balance)².

That is about the energy of the flux which would have to be added. In a stout cell such a flux dies away within a
fraction of the cell, and through a flat one it must pass whole.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import ONE, at_points, dot
from mixedfem.fem.space import Field
from mixedfem.fem.terms import Load, Term
from mixedfem.heat.stabilisation.face_terms import faces_not_fixed, interfaces
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.interfaces.face_pairs import paired
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import SIDES, face_codes, grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.values.value import POSITION

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


def at_outer_faces(state: HeatState, flux: Field, tau: Tau) -> Array:
    """For each cell. A stiff film takes up most of what is missed itself, and that part is left out."""
    system = state.system
    mesh = system.mesh
    missed = np.zeros(mesh.n_cells)
    for faces, terms in by_loads(system, faces_not_fixed(system.problem, mesh)):
        for face in state.cells(mesh.face_samples(system.gauss_points + 1, faces, system.parts)):
            excess, film = excess_outflow(face, flux, terms, state)
            into_the_cell = resistance(face, tau, system.space.quadratic)
            energy = into_the_cell * (excess / (1 + film * into_the_cell)) ** 2
            np.add.at(missed, face.sample.cells, assembly.integrals(energy, face).real)
    return missed


def by_loads(system: System, faces: Array) -> Iterator[tuple[Array, list[Term]]]:
    """Group some outer faces by the loads that act on them."""
    mesh = system.mesh
    label = np.zeros(SIDES * mesh.n_cells, dtype=int)
    loads: list[list[Term]] = [[]]
    for name, term in system.boundary_loads:
        codes = face_codes(mesh.boundary(name))
        earlier, which = np.unique(label[codes], return_inverse=True)
        label[codes] = len(loads) + which
        loads += [[*loads[own], term] for own in earlier]
    return ((faces[chosen], loads[own]) for own, chosen in grouped(label[face_codes(faces)]))


def excess_outflow(face: HeatCell, flux: Field, loads: Sequence[Term], state: HeatState) -> tuple[Array, Array]:
    """Return the W/m² by which q·n exceeds what the loads take out, and their film coefficient."""
    excess = dot(face.function(flux), face.normal)
    film = np.zeros(1)
    for term in loads:
        face.condition = getattr(term, "condition", None)
        excess = excess - term.residual(ONE, face)
        if "T" in term.jacobian_forms(state):
            slope = term.jacobian(ONE, ONE, face)
            film = film + slope * np.sign(np.real(slope))
    return excess, film


def of_unresolved_loads(state: HeatState, tau: Tau) -> Array:
    """Return the data oscillation of each cell: the energy of the part of a load that varies between Gauss points."""
    system = state.system
    order = 2 if system.space.quadratic else 1
    missed = np.zeros(system.mesh.n_cells)
    for term in system.loads:
        for cell in term.cells(state) if isinstance(term, Load) and term.depends & POSITION else ():
            sample = cell.sample
            usual = gauss_quadrature(sample.block.shape, system.gauss_points, sample.quadrature.side)
            if len(sample.quadrature.points) == len(usual.points):
                continue
            loss = at_points(term.residual(ONE, cell)).real + np.zeros(sample.measure.shape)
            if term.boundary is None:
                weight = tau.extents(cell).squared_width.real / (np.pi * (order + 1)) ** 2
            else:
                weight = resistance(cell, tau, order == 2)
                if "T" in term.jacobian_forms(state):
                    weight = weight / (1 + np.abs(term.jacobian(ONE, ONE, cell)) * weight) ** 2
            energy = weight * _beyond_the_basis(loss, system.space.values(sample), sample.measure.real) ** 2
            np.add.at(missed, sample.cells, assembly.integrals(energy, cell).real)
    return missed


def _beyond_the_basis(values: Array, functions: Array, measure: Array) -> Array:
    """Return what is left of (cells, points) values by their L2 projection on some (functions, points)."""
    root = np.sqrt(measure.mean(axis=0))
    basis = np.linalg.qr((functions[functions.any(axis=1)] * root).T)[0]
    return np.asarray(values - (values * root) @ basis @ basis.T / root)


def at_fixed_faces(state: HeatState, tau: Tau) -> Array:
    """For each cell, about the least energy of what T misses of the fixed temperatures between the nodes."""
    system = state.system
    mesh = system.mesh
    order = 2 if system.space.quadratic else 1
    missed = np.zeros(mesh.n_cells)
    for name, value in system.problem.fixed:
        if value.depends & POSITION:
            samples = mesh.face_samples(system.gauss_points + 3, mesh.boundary(name), system.parts)
            for face in state.cells(samples, f"boundary {name!r}"):
                miss = (face.evaluate(value) - face.T).real
                squared_width = tau.extents(face).squared_width.real
                conductance = (
                    resistance(face, tau, order == 2) * (3 * order**2) ** 2 * face.normal_k.real / squared_width
                )
                np.add.at(missed, face.sample.cells, assembly.integrals(conductance * miss**2, face).real / 3)
    return missed


def at_interfaces(state: HeatState, flux: Field, tau: Tau) -> Array:
    """For each cell. The two sides take up the jump in parallel. Faces with a condition on them are left out."""
    system = state.system
    problem = system.problem
    whole = system.mesh.whole
    one, other = interfaces(whole, problem.patches)
    acted_on = np.vstack([np.empty((0, 2), dtype=int), *problem.inner_conditions.values()])
    is_plain = ~np.isin(whole.face_numbers(one), whole.face_numbers(acted_on))
    mesh = system.mesh
    is_here = (mesh.local_cells(one[:, 0]) >= 0) | (mesh.local_cells(other[:, 0]) >= 0)
    pairs = list(paired(whole, one[is_plain & is_here], other[is_plain & is_here], system.gauss_points, problem.parts))
    found = [np.array([_outflow_and_conductance(state, flux, tau, side) for side in sides]) for sides in pairs]
    missed = np.zeros(whole.n_cells)
    for sides, own, (jump, conductance) in zip(pairs, found, _of_both_sides(mesh, pairs, found), strict=True):
        for side, own_conductance in zip(sides, own[:, 1], strict=True):
            energy = own_conductance * (jump / conductance) ** 2
            np.add.at(missed, side.cells, np.sum(energy * side.measure.real, axis=1))
    return np.asarray(missed[mesh.cell_numbers])


def _of_both_sides(mesh: Mesh, pairs: Sequence[tuple[Sample, Sample]], found: Sequence[Array]) -> list[Array]:
    """The sums of (sides, 2, faces, points) over the sides. A side that another rank has is fetched from it."""
    sums = [own.sum(axis=0) for own in found]
    on_the_cut = {}
    for (first, _), own, total in zip(pairs, found, sums, strict=True):
        for face in np.flatnonzero(~own[:, 1, :, 0].all(axis=0)):
            on_the_cut[int(mesh.whole.cell_identities(first.cells[face])), first.quadrature.side] = total[:, face]
    for rank, theirs in enumerate(mesh.communicator.allgather(on_the_cut)):
        if rank != mesh.communicator.rank:
            for key in on_the_cut.keys() & theirs.keys():
                on_the_cut[key] += theirs[key]
    return sums


def at_contacts(state: HeatState, flux: Field, tau: Tau) -> Array:
    """For each cell. What the two outflows leave over is taken up in parallel, and what the jump misses in series."""
    missed = np.zeros(state.system.mesh.n_cells)
    for term in state.system.contacts:
        for joint in term.cells(state):
            sides = joint.sides
            first, second = (resistance(side, tau, state.system.space.quadratic) for side in sides)
            out_of_first, out_of_second = (tensors.dot(flux(side.sample), side.sample.normal).real for side in sides)
            in_series = first + second
            crossing = (first * out_of_first - second * out_of_second) / in_series
            step = np.asarray(sides[0].T - sides[1].T).real
            h = joint.h
            extra = step / in_series if h is None else (h.real * step - crossing) / (1 + h.real * in_series)
            left_over = (out_of_first + out_of_second) / in_series
            for side, own, other in zip(sides, (first, second), (second, first), strict=True):
                energy = own * (extra**2 + (other * left_over) ** 2)
                np.add.at(missed, side.sample.cells, assembly.integrals(energy, side).real)
    return missed


def _outflow_and_conductance(state: HeatState, flux: Field, tau: Tau, side: Sample) -> Array:
    """(2, faces, points), for faces of the whole mesh. They are zero where the cell is not one of the system's."""
    mesh = state.system.mesh
    cells = mesh.local_cells(side.cells)
    found = np.zeros((2, *side.measure.shape))
    for block in mesh.blocks:
        if (here := block.holds(cells)).any():
            face = state.cell(Sample(mesh.points, block, cells[here] - block.start, side.quadrature, side.part))
            found[0, here] = tensors.dot(flux(face.sample), face.sample.normal).real
            found[1, here] = 1 / resistance(face, tau, state.system.space.quadratic)
    return found


def resistance(face: HeatCell, tau: Tau, is_quadratic: bool) -> Array:
    """In m² K/W."""
    sample = face.sample
    normal = sample.normal.real
    k = face.normal_k.real
    thickness = np.ptp(tensors.dot(normal.mean(axis=2, keepdims=True), sample.nodes.real), axis=1, keepdims=True)
    width = np.sqrt(k * tau.extents(face).squared_width.real)
    order = 2 if is_quadratic else 1
    return np.asarray(np.minimum(thickness, width / (3 * order**2)) / k)
