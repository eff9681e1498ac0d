"""Mesh refinement, uniform and local."""
