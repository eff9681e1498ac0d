"""Services that every layer uses: errors, memory and threads, files, and the communicator of MPI ranks."""
