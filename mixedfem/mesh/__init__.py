"""Meshes: their cells, geometry and topology."""
