"""Reading meshes and writing results."""
