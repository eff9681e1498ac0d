// Half the section of a lagged steel pipe, whose flange sticks out of the lagging. x is the radius; lengths are in mm.
SetFactory("OpenCASCADE");
Rectangle(1) = {25, 0, 0, 5, 120};
Rectangle(2) = {30, 0, 0, 50, 15};
Rectangle(3) = {30, 15, 0, 30, 105};
Coherence;

Physical Surface("steel") = {1, 2};
Physical Surface("lagging") = {3};
Physical Curve("bore") = Curve In BoundingBox{24, -1, -1, 26, 121, 1};
Physical Curve("air") = Curve In BoundingBox{59, -1, -1, 81, 121, 1};

Mesh.MeshSizeMax = 4;
Mesh.ElementOrder = 2;
