"""The yardstick in each code. `prepare(element, n)` makes the mesh, and returns the solve that is timed."""
