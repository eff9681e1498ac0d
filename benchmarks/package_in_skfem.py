"""The reference value of `studies.ball_grid_array`: scikit-fem's trilinear solution on the same coarsest mesh."""

from typing import Any

import numpy as np
import skfem
from skfem.models import mass, unit_load

from studies.ball_grid_array import AMBIENT, CONDUCTIVITY, SOURCE, H, package

_FROM_VTK = [0, 3, 1, 4, 2, 7, 5, 6]


def main() -> None:
    ours = package(1)
    mesh = skfem.MeshHex(ours.points.T.copy(), ours.cells[0][1][:, _FROM_VTK].T.copy())
    element = skfem.ElementHex1()
    air = skfem.FacetBasis(
        mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] * x[1] > 0, boundaries_only=True)
    )
    matrix = H * mass.assemble(air)
    load = H * AMBIENT * unit_load.assemble(air)
    for name, conductivity in CONDUCTIVITY.items():
        cells = skfem.Basis(mesh, element, elements=ours.regions[name])
        k = np.broadcast_to(conductivity, 3)

        def conduction(u: Any, v: Any, _: Any, k: Any = k) -> Any:
            return sum(k[i] * u.grad[i] * v.grad[i] for i in range(3))

        matrix += skfem.BilinearForm(conduction).assemble(cells)
        if name == "die":
            load += SOURCE * unit_load.assemble(cells)
    print(f"{skfem.solve(matrix, load).max():.10f}")


if __name__ == "__main__":
    main()
