"""Mesh checks and repairs: degenerate, inverted or tangled cells, unmerged faces and non-manifold vertices."""
