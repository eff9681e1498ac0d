"""Has Gmsh write the meshes beside this file: `python tests/by_gmsh/make.py`, after `pip install gmsh`.

They are kept because Gmsh has no wheel for some of the platforms that the tests run on.
"""

import os
from pathlib import Path

import gmsh


def within(dimension, low, high):
    box = [x - 1e-6 for x in low] + [x + 1e-6 for x in high]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dimension)]


def save(name, dimension, suffixes, size):
    options = {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": 2, "SecondOrderIncomplete": 1}
    for key, value in (options | {"SaveGroupsOfNodes": 1, "SaveElementTagType": 2, "BdfFieldFormat": 2}).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(dimension)
    for suffix in suffixes:
        gmsh.option.setNumber("Mesh.SaveGroupsOfNodes", suffix == "inp")
        gmsh.write(f"{name}.{suffix}")
    gmsh.clear()


def blocks(name, suffixes, hybrid):
    """Two unit cubes along x. If hybrid, the first has hexahedra and wedges, and the second pyramids and tetrahedra."""
    occ = gmsh.model.occ
    halves = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 0.5))], [(2, occ.addRectangle(0, 0.5, 0, 1, 0.5))])[0]
    occ.extrude(halves, 0, 0, 1, **{"numElements": [1], "recombine": True} if hybrid else {})
    occ.synchronize()
    occ.extrude([(2, tag) for tag in within(2, (1, 0, 0), (1, 1, 1))], 1, 0, 0)
    occ.synchronize()
    for tag in within(1, (0, 0, 0), (1, 1, 0)):
        gmsh.model.mesh.setTransfiniteCurve(tag, 2)
    if hybrid:
        gmsh.model.mesh.setTransfiniteSurface(halves[0][1])
        gmsh.model.mesh.setRecombine(*halves[0])
    gmsh.model.addPhysicalGroup(3, within(3, (0, 0, 0), (1, 1, 1)), 1, "steel")
    gmsh.model.addPhysicalGroup(3, within(3, (1, 0, 0), (2, 1, 1)), 2, "copper")
    gmsh.model.addPhysicalGroup(2, within(2, (0, 0, 0), (0, 1, 1)), 3, "hot")
    gmsh.model.addPhysicalGroup(2, within(2, (2, 0, 0), (2, 1, 1)), 4, "cold")
    save(name, 3, suffixes, 5)


def half_disc(name, suffixes, recombined):
    """Of radius 1, right of the y axis, with a core of radius 0.5."""
    occ = gmsh.model.occ
    pieces = occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])[0]
    occ.cut(pieces, [(2, occ.addRectangle(-2, -2, 0, 2, 4))])
    occ.synchronize()
    (core,) = within(2, (0, -0.5, 0), (0.5, 0.5, 0))
    (shell,) = {tag for _, tag in gmsh.model.getEntities(2)} - {core}
    axis = within(1, (0, -1, 0), (0, 1, 0))
    skin = {tag for _, tag in gmsh.model.getEntities(1)} - {*axis, *within(1, (0, -0.5, 0), (0.5, 0.5, 0))}
    if recombined:
        gmsh.model.mesh.setRecombine(2, core)
    gmsh.model.addPhysicalGroup(2, [core], 1, "core")
    gmsh.model.addPhysicalGroup(2, [shell], 2, "shell")
    gmsh.model.addPhysicalGroup(1, sorted(skin), 3, "skin")
    save(name, 2, suffixes, 0.3)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)  # or a deck is headed by its whole path
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    blocks("hybrid", ["med", "vtk"], hybrid=True)
    blocks("tetrahedra", ["mesh"], hybrid=False)  # Gmsh writes no wedges or pyramids for Medit
    half_disc("half_disc", ["msh", "inp", "bdf", "med", "vtk"], recombined=True)
    half_disc("half_disc", ["mesh"], recombined=False)
