"""NGSolve on a part, tuned: BDDC on the linear element, and one factorisation in a transient run.

It solves for the rise above the ambient temperature.
"""

import os
from functools import partial
from typing import Any

import ngsolve as ng
from netgen.read_gmsh import ReadGmsh
from ngsolve.krylovspace import CGSolver

from benchmarks import parts
from benchmarks.yardstick import TOLERANCE, Solve


def _iterated(form: Any, load: Any) -> tuple[Any, int]:
    bddc = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
    solver = CGSolver(form.Assemble().mat, bddc.mat, tol=TOLERANCE, maxiter=2000)
    return solver.Solve(rhs=load), solver.iterations


def _elastic(mesh: Any) -> dict[str, float]:
    space = ng.VectorH1(mesh, order=2, dirichlet="foot", wb_withedges=False)
    u, v = space.TnT()
    shear = parts.YOUNG / (2 + 2 * parts.POISSON)
    lame = 2 * shear * parts.POISSON / (1 - 2 * parts.POISSON)
    energy = 2 * shear * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))) + lame * ng.div(u) * ng.div(v)
    load = ng.LinearForm(parts.BODY_FORCE * v[0] * ng.dx).Assemble().vec
    displacement, iterations = _iterated(ng.BilinearForm(energy * ng.dx, symmetric=True), load)
    return {"answer": ng.InnerProduct(displacement, load) / 2, "iterations": iterations}


def _heat(mesh: Any, order: int, *, in_time: bool) -> dict[str, float]:
    space = ng.H1(mesh, order=order, wb_withedges=False)
    T, P = space.TnT()
    k = mesh.MaterialCF({name: properties.conductivity for name, properties in parts.MATERIALS.items()})
    rho_c = mesh.MaterialCF(
        {name: properties.density * properties.specific_heat for name, properties in parts.MATERIALS.items()}
    )
    losses = k * ng.grad(T) * ng.grad(P) * ng.dx + parts.FILM * T * P * ng.ds("air")
    load = ng.LinearForm(parts.MATERIALS["chip"].source * P * ng.dx("chip")).Assemble().vec
    if in_time:
        storing = rho_c * (parts.STEPS / parts.END) * T * P * ng.dx
        capacity = ng.BilinearForm(storing).Assemble().mat
        matrix = ng.BilinearForm(losses + storing, symmetric=True).Assemble().mat
        factors = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        rise = ng.GridFunction(space).vec
        for _ in range(parts.STEPS):
            rise.data = factors * (load + capacity * rise).Evaluate()
        iterations = 0
    else:
        rise, iterations = _iterated(ng.BilinearForm(losses), load)
    hottest = parts.AMBIENT + rise.FV().NumPy()[: mesh.nv].max()
    return {"answer": hottest, "iterations": iterations}


def _dual(mesh: Any, order: int) -> dict[str, float]:
    """Solve by the hybridised Raviart–Thomas method. The answer is the mean temperature of the chip."""
    fluxes = ng.Discontinuous(ng.HDiv(mesh, order=order, RT=True))
    space = fluxes * ng.L2(mesh, order=order) * ng.FacetFESpace(mesh, order=order)
    (q, T, trace), (V, P, M) = space.TnT()
    k = mesh.MaterialCF({name: properties.conductivity for name, properties in parts.MATERIALS.items()})
    normal = ng.specialcf.normal(3)
    form = ng.BilinearForm(space, condense=True, symmetric=True)
    form += (ng.div(V) * T + ng.div(q) * P - q * V / k) * ng.dx
    form += -(V * normal * trace + q * normal * M) * ng.dx(element_boundary=True)
    form += parts.FILM * trace.Trace() * M.Trace() * ng.ds("air")
    load = ng.LinearForm(parts.MATERIALS["chip"].source * P * ng.dx("chip")).Assemble().vec
    bddc = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
    form.Assemble()
    solver = CGSolver(form.mat, bddc.mat, tol=TOLERANCE, maxiter=2000)
    solution = ng.GridFunction(space)
    load.data += form.harmonic_extension_trans * load
    solution.vec.data = solver.Solve(rhs=load)
    solution.vec.data += form.harmonic_extension * solution.vec
    solution.vec.data += form.inner_solve * load
    chip = mesh.Materials("chip")
    rise = ng.Integrate(solution.components[1], mesh, definedon=chip) / ng.Integrate(1, mesh, definedon=chip)
    return {"answer": parts.AMBIENT + rise, "iterations": solver.iterations}


def _prepare(part: str, job: str, n: int) -> Solve:
    mesh = ng.Mesh(ReadGmsh(str(parts.files(part, n)[1])))
    ng.SetNumThreads(min(4, os.cpu_count() or 1))

    def solve() -> dict[str, float]:
        with ng.TaskManager():
            if job.startswith("RT"):
                return _dual(mesh, int(job[2:]))
            order = int(job[-1]) if job.startswith("degree") else 2
            return _elastic(mesh) if job == "elastic" else _heat(mesh, order, in_time=job == "march")

    return solve


heat_sink = partial(_prepare, "heat_sink")
cooler = partial(_prepare, "cooler")
