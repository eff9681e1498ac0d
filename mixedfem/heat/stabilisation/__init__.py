"""Least-squares stabilisation, which adds the heat balance to Fourier's law."""
