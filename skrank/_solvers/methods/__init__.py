"""The solvers: the fast paths, and the papers' methods."""
