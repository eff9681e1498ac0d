// The unit cube in tetrahedra of size 1/n: gmsh -3 -bin -setnumber n 8 cube.geo -o cube_8.msh
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Volume("cube") = {1};
Mesh.MeshSizeMin = 1 / n;
Mesh.MeshSizeMax = 1 / n;
