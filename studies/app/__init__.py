"""The `mixedfem` command: case files, the reports on a mesh and on an element, and the run of all studies."""
