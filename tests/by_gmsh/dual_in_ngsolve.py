"""Prints NGSolve's Raviart–Thomas solutions on tetrahedra.mesh, for tests/heat/systems/test_dual.py.

It solves the saddle-point system as it stands, with no hybridisation. Run it with the extra "peers" installed.
"""

from pathlib import Path

import ngsolve as ng
from netgen import meshing

import mixedfem as mf

ours = mf.read_mesh(Path(__file__).with_name("tetrahedra.mesh"))
cells = ours.blocks[0].vertices
theirs = meshing.Mesh(dim=3)
used = sorted(set(cells.ravel()))
point = {i: theirs.Add(meshing.MeshPoint(meshing.Pnt(*ours.points[i]))) for i in used}
for number, name in enumerate("12", 1):
    theirs.SetMaterial(number, name)
    for cell in cells[ours.region(name)]:
        theirs.Add(meshing.Element3D(number, [point[i] for i in cell[[0, 2, 1, 3]]]))
sides = {"left": [], "right": [], "rest": []}
for face in ours.topology.face_vertices(ours.surface)[:, :3]:
    x = ours.points[face, 0]
    sides["left" if x.max() == 0 else "right" if x.min() == 2 else "rest"].append(face)
for number, (name, faces) in enumerate(sides.items(), 1):
    theirs.Add(meshing.FaceDescriptor(surfnr=number, bc=number, domin=1))
    theirs.SetBCName(number - 1, name)
    for face in faces:
        theirs.Add(meshing.Element2D(number, [point[i] for i in face]))
mesh = ng.Mesh(theirs)

tensor = ng.CF((3.0, 0.5, -0.4, 0.5, 2.0, 0.3, -0.4, 0.3, 1.0), dims=(3, 3))
resistivity = mesh.MaterialCF({"1": ng.Inv(tensor), "2": ng.Id(3) / 40})
source = mesh.MaterialCF({"1": 10 * ng.x, "2": 3})
normal = ng.specialcf.normal(3)
for order in range(3):
    space = ng.HDiv(mesh, order=order, RT=True, dirichlet="rest") * ng.L2(mesh, order=order)
    (q, T), (V, P) = space.TnT()
    form = ng.BilinearForm(space)
    form += ((resistivity * q) * V - T * ng.div(V) - P * ng.div(q)) * ng.dx(bonus_intorder=2)
    form += (q.Trace() * normal) * (V.Trace() * normal) / 7 * ng.ds("right", bonus_intorder=2)
    load = ng.LinearForm(space)
    load += -source * P * ng.dx(bonus_intorder=2)
    load += -(20 + 5 * ng.y) * V.Trace() * normal * ng.ds("left", bonus_intorder=2)
    load += -3 * V.Trace() * normal * ng.ds("right", bonus_intorder=2)
    solution = ng.GridFunction(space)
    solution.vec.data = form.Assemble().mat.Inverse(space.FreeDofs(), inverse="umfpack") * load.Assemble().vec
    flux, temperature = solution.components
    mean = ng.Integrate(temperature, mesh, definedon=mesh.Materials("1"))
    probe = mesh(0.31, 0.47, 0.62)
    print(f'"RT{order}": {(mean, temperature(probe), *flux(probe))},')
