"""The face residuals of the error estimate: ∮ resistance · (the W/m² that are out of balance)².

That is about the energy of the flux which would restore the balance. In a well-shaped cell such a flux decays within a
fraction of the cell, and through a flat one it must pass whole.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import ONE, at_points
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.space import Field
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.reconstruction.outflow import by_loads, excess_outflow, resistance
from mixedfem.heat.stabilisation.face_terms import faces_not_fixed, interfaces
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.interfaces.face_pairs import paired
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.values.value import POSITION


def at_outer_faces(state: HeatState, flux: Field, tau: Tau) -> Array:
    """Return each cell's residual energy on outer faces. The part that a stiff film absorbs itself is left out."""
    system = state.system
    mesh = system.mesh
    missed = np.zeros(mesh.n_cells)
    for faces, terms in by_loads(system, faces_not_fixed(system.problem, mesh)):
        for face in state.cells(mesh.face_values(system.gauss_points + 1, faces, system.material_ids)):
            excess, film = excess_outflow(face, flux, terms, state)
            into_the_cell = resistance(face, tau)
            energy = into_the_cell * (excess / (1 + film * into_the_cell)) ** 2
            np.add.at(missed, face.chunk.cells, assembly.integrals(energy, face).real)
    return missed


def of_unresolved_loads(state: HeatState, tau: Tau) -> Array:
    """Return the data oscillation of each cell: the energy of the part of a load that varies between Gauss points."""
    system = state.system
    order = system.space.degree
    missed = np.zeros(system.mesh.n_cells)
    for term in system.loads:
        for cell in term.cells(state) if isinstance(term, LoadTerm) and term.depends & POSITION else ():
            chunk = cell.chunk
            usual = gauss_quadrature(chunk.block.shape, system.gauss_points, chunk.quadrature.side)
            if len(chunk.quadrature.points) == len(usual.points):
                continue
            loss = at_points(term.residual(ONE, cell)).real + np.zeros(chunk.measure.shape)
            if term.boundary is None:
                weight = tau.extents(cell).squared_width.real / (np.pi * (order + 1)) ** 2
            else:
                weight = resistance(cell, tau)
                if "T" in term.jacobian_forms(state):
                    weight = weight / (1 + np.abs(term.jacobian(ONE, ONE, cell)) * weight) ** 2
            energy = weight * _beyond_the_basis(loss, system.space.values(chunk), chunk.measure.real) ** 2
            np.add.at(missed, chunk.cells, assembly.integrals(energy, cell).real)
    return missed


def _beyond_the_basis(values: Array, functions: Array, measure: Array) -> Array:
    """Return what is left of (cells, points) values by their L2 projection on some (functions, points)."""
    root = np.sqrt(measure.mean(axis=0))
    basis = np.linalg.qr((functions[functions.any(axis=1)] * root).T)[0]
    return np.asarray(values - (values * root) @ basis @ basis.T / root)


def at_fixed_faces(state: HeatState, tau: Tau) -> Array:
    """Return for each cell about the least energy of the interpolation error of the Dirichlet values."""
    system = state.system
    mesh = system.mesh
    order = system.space.degree
    missed = np.zeros(mesh.n_cells)
    for name, value in system.problem.dirichlet:
        if value.depends & POSITION:
            chunks = mesh.face_values(system.gauss_points + 3, mesh.boundary(name), system.material_ids)
            for face in state.cells(chunks, f"boundary {name!r}"):
                miss = (face.evaluate(value) - face.T).real
                squared_width = tau.extents(face).squared_width.real
                conductance = resistance(face, tau) * (3 * order**2) ** 2 * face.normal_k.real / squared_width
                np.add.at(missed, face.chunk.cells, assembly.integrals(conductance * miss**2, face).real / 3)
    return missed


def at_interfaces(state: HeatState, flux: Field, tau: Tau) -> Array:
    """Return each cell's residual energy between patches. The two sides absorb the jump in parallel."""
    system = state.system
    problem = system.problem
    whole = system.mesh.whole
    one, other = interfaces(whole, problem.patches)
    acted_on = np.vstack([np.empty((0, 2), dtype=int), *problem.inner_conditions.values()])
    is_plain = ~np.isin(whole.face_numbers(one), whole.face_numbers(acted_on))
    mesh = system.mesh
    is_here = (mesh.local_cells(one[:, 0]) >= 0) | (mesh.local_cells(other[:, 0]) >= 0)
    pairs = list(
        paired(whole, one[is_plain & is_here], other[is_plain & is_here], system.gauss_points, problem.material_ids)
    )
    found = [np.array([_outflow_and_conductance(state, flux, tau, side) for side in sides]) for sides in pairs]
    missed = np.zeros(whole.n_cells)
    for sides, by_side, (jump, conductance) in zip(pairs, found, _of_both_sides(mesh, pairs, found), strict=True):
        for side, of_side in zip(sides, by_side[:, 1], strict=True):
            energy = of_side * (jump / conductance) ** 2
            np.add.at(missed, side.cells, np.sum(energy * side.measure.real, axis=1))
    return np.asarray(missed[mesh.cell_numbers])


def _of_both_sides(mesh: Mesh, pairs: Sequence[tuple[CellValues, CellValues]], found: Sequence[Array]) -> list[Array]:
    """Sum (sides, 2, faces, points) arrays over the sides. A side that another rank has is fetched from it."""
    sums = [by_side.sum(axis=0) for by_side in found]
    on_the_cut = {}
    for (first, _), by_side, total in zip(pairs, found, sums, strict=True):
        for face in np.flatnonzero(~by_side[:, 1, :, 0].all(axis=0)):
            on_the_cut[int(mesh.whole.cell_identities(first.cells[face])), first.quadrature.side] = total[:, face]
    for rank, theirs in enumerate(mesh.comm.allgather(on_the_cut)):
        if rank != mesh.comm.rank:
            for key in on_the_cut.keys() & theirs.keys():
                on_the_cut[key] += theirs[key]
    return sums


def at_contacts(state: HeatState, flux: Field, tau: Tau) -> Array:
    """Return each cell's residual energy at contacts: the net outflow in parallel, and the jump of T in series."""
    missed = np.zeros(state.system.mesh.n_cells)
    for term in state.system.contacts:
        for joint in term.cells(state):
            sides = joint.sides
            first, second = (resistance(side, tau) for side in sides)
            out_of_first, out_of_second = (tensors.dot(flux(side.chunk), side.chunk.normal).real for side in sides)
            in_series = first + second
            crossing = (first * out_of_first - second * out_of_second) / in_series
            step = np.asarray(sides[0].T - sides[1].T).real
            h = joint.h
            extra = step / in_series if h is None else (h.real * step - crossing) / (1 + h.real * in_series)
            left_over = (out_of_first + out_of_second) / in_series
            for side, this, other in zip(sides, (first, second), (second, first), strict=True):
                energy = this * (extra**2 + (other * left_over) ** 2)
                np.add.at(missed, side.chunk.cells, assembly.integrals(energy, side).real)
    return missed


def _outflow_and_conductance(state: HeatState, flux: Field, tau: Tau, side: CellValues) -> Array:
    """Return q·n and the conductance as (2, faces, points), with zeros for faces whose cell is on another rank."""
    mesh = state.system.mesh
    cells = mesh.local_cells(side.cells)
    found = np.zeros((2, *side.measure.shape))
    for block in mesh.blocks:
        if (here := block.holds(cells)).any():
            face = state.cell(
                CellValues(mesh.points, block, cells[here] - block.start, side.quadrature, side.material_id)
            )
            found[0, here] = tensors.dot(flux(face.chunk), face.chunk.normal).real
            found[1, here] = 1 / resistance(face, tau)
    return found
