"""Datafits: a loss on the measurements of a matrix."""
