"""The tables and figures of the paper that the studies reproduce."""

CITATION = (
    "D. Mijuca, A. Žiberna and B. Medjo, “A novel primal-mixed finite element approach for heat transfer in solids”, "
    "Computational Mechanics, Springer, 2006."
)

TABLES_AND_FIGURES = {
    "Fig. 1": "The nodes of the hexahedral elements",
    "Table 1": "Counts of unknowns in one element",
    "Table 2": "Eigenvalues of the HC8 elements",
    "Table 3": "Eigenvalues of the HC20 elements",
    "Fig. 2": "Inf-sup values of the plain block",
    "Fig. 3": "Inf-sup values of the distorted block",
    "Fig. 4": "Inf-sup values of the plain plate",
    "Figs. 5 and 6": "Inf-sup values of the moderately distorted plate (the two have the same caption)",
    "Fig. 7": "Inf-sup values of the highly distorted plate",
    "Fig. 8": "Inf-sup values of the thin shell",
    "Fig. 9": "Errors of the hollow sphere under uniform refinement",
    "Fig. 10": "Errors of the hollow sphere under radial refinement",
    "Fig. 11": "Solution times of the hollow sphere",
    "Fig. 12": "Temperature errors of the heated cylinder",
    "Fig. 13": "Axial flux in the heated cylinder",
    "Fig. 14": "Temperature and flux of the coated shaft against the thickness of the coating",
    "Fig. 15": "Convergence of the orthotropic bar with the time step",
    "Fig. 16": "Temperatures at the corners of the orthotropic bar in time",
}
"""The subject of each table and figure, in the paper's order. The numbers are those of the captions."""
