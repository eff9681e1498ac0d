// A chip, its lid and a heat sink, in millimetres. Nothing fuses them, so each gets a mesh of its own.
// To mesh them: gmsh -3 -bin package.geo
SetFactory("OpenCASCADE");
Box(1) = {-5, -5, -0.8, 10, 10, 0.8};
Cylinder(2) = {0, 0, 0, 0, 0, 2, 13};
Box(3) = {-17, -17, 2, 34, 34, 4};
For i In {0:4}
  Box(4 + i) = {-17 + 8 * i, -17, 6, 2, 34, 16};
EndFor
BooleanUnion(10) = { Volume{3}; Delete; }{ Volume{4:8}; Delete; };

Physical Volume("chip") = {1};
Physical Volume("lid") = {2};
Physical Volume("sink") = {10};
Physical Surface("fins") = Surface In BoundingBox{-18, -18, 5.9, 18, 18, 23};
MeshSize{ PointsOf{ Volume{1}; } } = 1.6;
MeshSize{ PointsOf{ Volume{2}; } } = 2.8;
MeshSize{ PointsOf{ Volume{10}; } } = 5;
