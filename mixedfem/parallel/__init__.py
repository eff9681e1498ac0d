"""Work shared between MPI ranks. Serial code runs through the same calls, with a team of one that needs no MPI."""
