"""Linear algebra with symmetric matrices: dense, sparse, or known by their products."""
