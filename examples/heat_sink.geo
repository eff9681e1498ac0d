// A finned heat sink, in millimetres. To mesh it: gmsh -3 -bin heat_sink.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 42, 40, 5};
For i In {0:5}
  Box(2 + i) = {8 * i, 0, 5, 2, 40, 20};
EndFor
BooleanUnion(10) = { Volume{1}; Delete; }{ Volume{2:7}; Delete; };
Box(11) = {13, 12, -2, 16, 16, 2};
BooleanFragments{ Volume{10, 11}; Delete; }{}

underside() = Surface In BoundingBox{-1, -1, -2.1, 43, 41, 0.1};
air() = Surface{:};
air() -= underside();
Physical Volume("sink") = {10};
Physical Volume("spreader") = {11};
Physical Surface("chip") = Surface In BoundingBox{-1, -1, -2.1, 43, 41, -1.9};
Physical Surface("fins") = {air()};
Mesh.MeshSizeMax = 4.5;
