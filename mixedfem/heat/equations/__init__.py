"""The discrete equations of heat conduction, their solution, and checks of the result."""
