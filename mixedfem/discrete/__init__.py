"""Finite element spaces, and the fields and integrals over them."""
