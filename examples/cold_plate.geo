// An aluminium plate with a bore for water, and a pad where a power module sits. Lengths are in mm.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 60, 40, 12};
Cylinder(2) = {0, 20, 5, 60, 0, 0, 3};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Rectangle(100) = {20, 10, 12, 20, 20};
BooleanFragments{Volume{3}; Delete;}{Surface{100}; Delete;}   // so that the mesh follows the pad's edge

Physical Volume("plate") = Volume{:};
Physical Surface("pad") = Surface In BoundingBox{19, 9, 11, 41, 31, 13};
Physical Surface("bore") = Surface In BoundingBox{-1, 16, 1, 61, 24, 9};

Mesh.MeshSizeMax = 10;
Mesh.MeshSizeFromCurvature = 8;   // cells round a circle
Mesh.ElementOrder = 2;            // curved cells, so that the bore is round
