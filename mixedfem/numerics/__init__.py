"""Numerical tools that know no mesh: small tensors, and adaptive quadrature in one variable."""
