"""The physical model of heat conduction: the problem, its materials, boundary conditions and contacts."""
