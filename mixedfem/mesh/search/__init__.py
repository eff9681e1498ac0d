"""Geometric searches: point location, nearest faces, slices, and jumps in a property."""
