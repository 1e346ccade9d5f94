// The ground under a concrete dam, in metres. Mesh it with: gmsh -2 dam.geo
coarse = 3.2;
fine = 0.45;

// The outline runs along the river bed, down and up the cut-off wall, under the dam, and round the bedrock.
Point(1) = {-45, 0, 0, coarse};
Point(2) = {-12, 0, 0, 2 * fine};
Point(3) = {-12, -2, 0, 2 * fine};
Point(4) = {-9, -2, 0, 2 * fine};
Point(5) = {-9, -14, 0, fine};
Point(6) = {-8.2, -14, 0, fine};
Point(7) = {-8.2, -2, 0, 2 * fine};
Point(8) = {12, -2, 0, fine};
Point(9) = {12, 0, 0, fine};
Point(10) = {45, 0, 0, coarse};
Point(11) = {45, -17, 0, coarse};
Point(12) = {45, -32, 0, coarse};
Point(13) = {-45, -32, 0, coarse};
Point(14) = {-45, -19, 0, coarse};
For i In {1:14}
  Line(i) = {i, i % 14 + 1};
EndFor

// The top of the silt.
Point(15) = {-20, -23, 0, coarse};
Point(16) = {0, -24, 0, coarse};
Point(17) = {22, -19, 0, coarse};
Spline(15) = {14, 15, 16, 17, 11};

// A lens of clay under the toe.
Point(18) = {3, -10, 0, coarse / 2};
Point(19) = {14, -7.5, 0, coarse / 2};
Point(20) = {27, -8, 0, coarse / 2};
Point(21) = {15, -11, 0, coarse / 2};
Spline(16) = {18, 19, 20};
Spline(17) = {20, 21, 18};

Curve Loop(1) = {1:10, -15, 14};
Curve Loop(2) = {11, 12, 13, 15};
Curve Loop(3) = {16, 17};
Plane Surface(1) = {1, 3};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

// These are the names that dam.toml uses.
Physical Curve("reservoir") = {1};
Physical Curve("dam") = {2:8};
Physical Curve("tailwater") = {9};
Physical Surface("sand") = {1};
Physical Surface("silt") = {2};
Physical Surface("clay") = {3};

// Triangles would do as well: parmfmfe splits each into three quadrilaterals.
Mesh.RecombineAll = 1;
