"""Two methods of the literature that give a continuous flux, for comparison alone.

They take steady linear problems of one material, with the temperature prescribed on the whole surface.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import cg

import mixedfem as mf
import primal
from mixedfem.fem import assembly
from mixedfem.fem.forms import div, dot, grad, times
from mixedfem.fem.space import Field, Space
from mixedfem.heat.equations.heat_equations import FluxField
from mixedfem.numerics.tensors import Array
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.polynomials import powers_where

_AS_A_LAST_RESORT = 1e-6
"""The weight of a fit at a node that a better one may also reach."""


def patch_recovery(problem: mf.Problem, element: str) -> mf.Solution:
    """Solve with a primal element, and recover the flux as Zienkiewicz and Zhu (1992) do.

    Around each vertex a polynomial of the element's degree is fitted to the raw flux at the reduced Gauss points. A
    node takes its value from the nearest of those vertices that are inside the body.
    """
    raw = primal.solve(problem, element, flux="raw")
    mesh, space = raw.mesh, raw.state.system.space
    (block,) = mesh.blocks
    cells = mesh.region("all")
    powers = powers_where(space.degree, lambda *exponents: sum(exponents) <= space.degree)
    size = np.cbrt(mesh.volume() / mesh.n_cells)

    def monomials(x: Array, vertices: Array) -> Array:
        """Return their (cells, vertices, points, monomials) values, about each vertex of each cell."""
        offsets = (np.moveaxis(x, 0, -1)[:, None] - mesh.points[vertices][:, :, None]) / size
        return np.asarray(np.prod(offsets[..., None, :] ** powers, axis=-1))

    normal_matrices = np.zeros((len(mesh.points), len(powers), len(powers)))
    moments = np.zeros((len(mesh.points), len(powers), 3))
    for chunk in mesh.cell_values(space.degree, cells):
        vertices = block.vertices[chunk.rows]
        values = monomials(chunk.x, vertices)
        np.add.at(normal_matrices, vertices, values.swapaxes(2, 3) @ values)
        np.add.at(moments, vertices, np.einsum("cvpm,icp->cvmi", values, raw.fields.named["flux"].quantity(chunk)))
    fits = np.linalg.pinv(normal_matrices, hermitian=True) @ moments

    trust = np.ones(len(mesh.points))
    on_the_surface = mesh.topology.face_vertices(mesh.surface)
    trust[on_the_surface[on_the_surface >= 0]] = _AS_A_LAST_RESORT**2
    hats = lagrange_of_degree(block.shape, 1)
    nearness = hats.values(space.basis(block).nodes) + _AS_A_LAST_RESORT
    sums, weights = np.zeros((space.size, 3)), np.zeros(space.size)
    for chunk in space.nodes_in(cells):
        vertices = block.vertices[chunk.rows]
        nodes = space.local(chunk)[0]
        weight = trust[vertices][:, :, None] * nearness
        np.add.at(sums, nodes, np.einsum("cvn,cvni->cni", weight, monomials(chunk.x, vertices) @ fits[vertices]))
        np.add.at(weights, nodes, weight.sum(axis=1))
    flux = FluxField(Field(space, sums / weights[:, None]), None, space.display_degree)
    return mf.Solution(raw.state, raw.statistics, flux=flux)


def least_squares(problem: mf.Problem, element: str) -> mf.Solution:
    """Minimise ∫ (q + k∇T)·k⁻¹(q + k∇T) + ∫ (div q − f)², as Pehlivanov, Carey and Lazarov (1994) do.

    T and each component of q have the functions of a primal element. The two terms suit a body of 1 m with k near 1.
    The solver is conjugate gradients with a diagonal preconditioner, so its time says little about the method.
    """
    system = primal.assemble(problem, element)
    temperatures, fluxes = system.space, Space(system.space.dofmap, 3)
    state = system.uniform(0.0, 0.0)
    cells = [state.cell(chunk) for chunk in system.cells]
    A = assembly.matrix(lambda V, q, cell: dot(V, times(cell.resistivity, q)) + div(V) * div(q), fluxes, fluxes, cells)
    B = assembly.matrix(lambda P, q, cell: dot(grad(P), q), temperatures, fluxes, cells)
    matrix = block_array([[system.C, B], [B.T, A]], format="csr")
    loads = assembly.vector(lambda V, cell: div(V) * cell.f, fluxes, cells)

    unknowns = np.append(system.constraints.values(0.0), np.zeros(fluxes.n_unknowns))
    free = np.append(system.constraints.free, temperatures.size + np.arange(fluxes.n_unknowns))
    rhs = (np.append(np.zeros(temperatures.size), loads) - matrix @ unknowns)[free]
    matrix = matrix[free][:, free]
    unknowns[free], failed = cg(matrix, rhs, rtol=1e-10, M=diags_array(1 / matrix.diagonal()))
    if failed:
        raise mf.SolveError("the least-squares system did not converge")
    T, q = np.split(unknowns, [temperatures.size])
    statistics = replace(system.solution(T).statistics, unknowns=len(unknowns))
    flux = FluxField(Field(fluxes, q.reshape(-1, 3)), None, temperatures.display_degree)
    return mf.Solution(state.with_temperatures(T), statistics, flux=flux)
