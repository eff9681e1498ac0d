"""Compiled kernels for large problems: matrix-free products, and threaded sparse assembly and products."""

SIMD_WIDTH = 32
"""The number of cells that the matrix-free kernel takes at once, one in each lane of the vector registers."""
