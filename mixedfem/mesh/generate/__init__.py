"""Mesh generators: boxes, spheres and cylinders, distorted meshes, and combinations of meshes."""
