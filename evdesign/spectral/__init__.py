"""The eigenvalues and modes of a matrix."""
