"""The model and the weak form of linear elasticity, which do not depend on the choice of element."""
