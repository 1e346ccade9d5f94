"""Pictures of a result folder. They need only its files: no MPI, no compiled kernels and no screen."""
