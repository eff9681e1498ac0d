"""Compiled kernels for large problems: matrix-free products, and threaded sparse assembly and products."""
