"""Who starts the workers: nobody, this process, or an MPI launcher."""
