"""Heat conduction: the problem, its weak form term by term, the mixed system, and the solution."""
