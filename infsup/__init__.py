"""Stability of mixed elements."""
