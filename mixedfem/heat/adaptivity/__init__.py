"""Adaptive mesh refinement, for the accuracy of the flux or for the width of one result's interval."""
