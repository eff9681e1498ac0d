"""Finite elements in general: spaces, fields, forms, terms and their assembly; the compiled kernels."""
