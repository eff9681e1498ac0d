"""Everything that is done only under MPI. `mixedfem.ranks` has the serial forms of the same calls."""
