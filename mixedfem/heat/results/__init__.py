"""The results of a heat problem: the solution, its heat flows, and its functionals."""
