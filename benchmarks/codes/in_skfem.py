"""scikit-fem with PyAMG, tuned in the same way as NGSolve."""

from typing import Any

import numpy as np
import pyamg
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, minres
from skfem.models import laplace, mass, unit_load

from benchmarks.yardstick import TOLERANCE, Solve, warp


def _mixed(temperature: Any, free: Any, multigrid: Any, load: Any, count: Any) -> Any:
    flux = temperature.with_element(skfem.ElementHex2())
    gram = mass.assemble(flux)
    n = 3 * flux.N
    forms = [skfem.BilinearForm(lambda q, p, _, axis=axis: q * p.grad[axis]) for axis in range(3)]
    coupling = sparse.hstack([form.assemble(flux, temperature) for form in forms], format="csr")[free]
    transposed = coupling.T.tocsr()
    jacobi = np.tile(1 / gram.diagonal(), 3)
    shape = (n + len(load),) * 2

    def apply(x: Any) -> Any:
        law = np.concatenate([gram @ component for component in x[:n].reshape(3, -1)]) + transposed @ x[n:]
        return np.concatenate([law, coupling @ x[:n]])

    blocks = LinearOperator(shape, lambda r: np.concatenate([jacobi * r[:n], multigrid @ r[n:]]))
    rhs = np.concatenate([np.zeros(n), -load])
    # SciPy's MINRES does not stop on ‖r‖/‖b‖; this tolerance brings that to about the yardstick's.
    return minres(LinearOperator(shape, apply), rhs, M=blocks, rtol=TOLERANCE / 100, callback=count)[0][n:]


def prepare(element: str, n: int) -> Solve:
    cube = skfem.MeshHex.init_tensor(*[np.linspace(0, 1, n + 1)] * 3)
    mesh = skfem.MeshHex(np.array(warp(*cube.p)), cube.t)
    free = (cube.p % 1 > 0).all(axis=0)

    def solve() -> dict[str, float]:
        iterations: list[None] = []

        def count(_: Any) -> None:
            iterations.append(None)

        temperature = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3 if element == "H8" else 5)
        stiffness = laplace.assemble(temperature)[free][:, free]
        load = unit_load.assemble(temperature)[free]
        multigrid = pyamg.smoothed_aggregation_solver(stiffness).aspreconditioner()
        if element == "H8":
            found = cg(stiffness, load, M=multigrid, rtol=TOLERANCE, callback=count)[0]
        else:
            found = _mixed(temperature, free, multigrid, load, count)
        return {"T_max": found.max(), "iterations": len(iterations)}

    return solve
