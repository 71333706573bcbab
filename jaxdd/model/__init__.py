"""Systems, cells and their energies. Knows nothing of solvers."""
