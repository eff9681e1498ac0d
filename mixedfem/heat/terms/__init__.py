"""The weak form of heat conduction, term by term, with Dirichlet values and Nitsche's method for contacts."""
