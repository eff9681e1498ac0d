"""Post-processing of fields: probes, means and extremes, error norms, and transfer between meshes."""
