"""Reading meshes: one module for each format, each of which fills in a MeshData."""
