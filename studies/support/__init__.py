"""What the studies share: reports, meshes and closed forms."""
