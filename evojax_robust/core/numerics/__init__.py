"""Array computations: random numbers, ranking, and kernels for each backend."""
