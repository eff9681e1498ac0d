"""Reading meshes, and writing and drawing results."""
