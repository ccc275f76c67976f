"""The terms of an objective: losses, regularisers of the trace norm, and sparse blocks."""
