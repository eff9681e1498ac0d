"""NGSolve, tuned: one scalar mass matrix serves the three components, and MINRES has Jacobi and AMG blocks."""

import os
import time
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.krylovspace import CGSolver, MinResSolver
from ngsolve.meshes import MakeStructured3DMesh
from scipy import sparse

from benchmarks.yardstick import TOLERANCE, Solve, warp


def _holds(items: Any, part: str, size: int) -> Any:
    """Return the incidence matrix of items and their vertices, edges or faces."""
    numbers = np.array([[one.nr for one in getattr(item, part)] for item in items])
    rows = np.repeat(np.arange(len(numbers)), numbers.shape[1])
    return sparse.csr_array((np.ones(numbers.size), (rows, numbers.ravel())), shape=(len(numbers), size))


def _nodal_to_hierarchical(mesh: Any, space: Any) -> Any:
    """Return the change of basis. In NGSolve's own basis Jacobi takes 25 times the iterations."""
    entities = [list(mesh.vertices), list(mesh.edges), list(mesh.faces), list(mesh.Elements(ng.VOL))]
    sizes = [len(items) for items in entities]
    blocks = np.full((4, 4), None)
    for high in range(4):
        blocks[high, high] = sparse.eye_array(sizes[high])
        for low, part in enumerate(("vertices", "edges", "faces")[:high]):
            blocks[high, low] = (-0.5) ** (high - low) * _holds(entities[high], part, sizes[low])
    at_centre = np.array(space.GetFE(ng.ElementId(ng.VOL, 0)).CalcShape(0.5, 0.5, 0.5))[[0, 8, 20, 26]]
    heights = at_centre * [8, 4, 2, 1]
    return sparse.csr_array(sparse.diags_array(np.repeat(1 / heights, sizes)) @ sparse.block_array(blocks))


def _mixed(mesh: Any, temperature: Any, multigrid: Any, load: Any) -> dict[str, float]:
    flux = ng.H1(mesh, order=2)
    q, v = flux.TnT()
    p = temperature.TestFunction()
    dx = ng.dx(intrules={ng.HEX: ng.IntegrationRule(ng.HEX, 5)})
    mass = ng.BilinearForm(q * v * dx).Assemble().mat
    couplings = [ng.BilinearForm(q * ng.grad(p)[axis] * dx).Assemble().mat for axis in range(3)]

    start = time.perf_counter()
    change = _nodal_to_hierarchical(mesh, flux)
    in_python = time.perf_counter() - start
    diagonal = mass.CreateColVector()
    entries = change.tocoo()
    diagonal.FV().NumPy()[:] = 1 / (change * (sparse.csr_array(mass.CSR()) @ change)).sum(axis=0)
    basis = ng.la.SparseMatrixd.CreateFromCOO(entries.row, entries.col, entries.data, *entries.shape)
    jacobi = basis @ ng.la.DiagonalMatrix(diagonal) @ basis.CreateTranspose()

    rows = [[mass if i == j else None for j in range(3)] + [couplings[i].CreateTranspose()] for i in range(3)]
    blocks = [[block if i == j else None for j in range(4)] for i, block in enumerate([jacobi] * 3 + [multigrid])]
    rhs, unknowns = (
        ng.BlockVector([ng.GridFunction(space).vec for space in (flux, flux, flux, temperature)]) for _ in range(2)
    )
    rhs[3].data = -load
    solver = MinResSolver(
        ng.BlockMatrix([*rows, [*couplings, None]]), pre=ng.BlockMatrix(blocks), tol=TOLERANCE, maxiter=1000
    )
    solver.Solve(rhs=rhs, sol=unknowns)
    return {"T_max": unknowns[3].FV().NumPy().max(), "iterations": solver.iterations, "not charged": in_python}


def prepare(element: str, n: int) -> Solve:
    mesh = MakeStructured3DMesh(hexes=True, nx=n, mapping=warp)
    ng.SetNumThreads(min(4, os.cpu_count() or 1))  # as many as mixedfem takes

    def solve() -> dict[str, float]:
        with ng.TaskManager():
            temperature = ng.H1(mesh, order=1, dirichlet=".*")
            u, p = temperature.TnT()
            stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(p) * ng.dx)
            multigrid = ng.Preconditioner(stiffness, "h1amg")
            stiffness.Assemble()
            load = ng.LinearForm(p * ng.dx).Assemble().vec
            if element != "H8":
                return _mixed(mesh, temperature, multigrid.mat, load)
            solver = CGSolver(stiffness.mat, multigrid, tol=TOLERANCE, maxiter=500)
            return {"T_max": solver.Solve(rhs=load).FV().NumPy().max(), "iterations": solver.iterations}

    return solve
