"""A proof that the optimum over the spectrahedron is unique and of rank one.

Between an iterate and any optimum the gradient moves by at most ``√(2β·gap)``, so each of its
eigenvalues does too. If the lowest stays negative and simple, every optimum lies along its vector.
A bound then fixes the length too. A penalty does not, and the length may be 0.
"""

import numpy as np

from skrank._backend.arrays import EPSILON, column_inners
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.proof import LAPACK_SIDE, bound_complement

from .problem import Point


def drift(beta: float, gap: float) -> float:
    """By how much two of the gradient's eigenvalues can be nearer at an optimum."""
    return float(2 * np.sqrt(2 * beta) * np.sqrt(gap))


def separation(point: Point, needed: float) -> float:
    """A lower bound on ``min(λ₂, 0) − λ₁``; it works until that is well above ``needed``."""
    descent = point.descent
    if descent.shape[0] <= LAPACK_SIDE:
        values = np.append(lapack.eigenvalues(descent.dense_square()), 0.0)
        return float(values[0] - max(values[1], 0) - 8 * EPSILON * np.abs(values).max())
    # Any unit vector bounds the top from below, and its complement the second from above.
    vector = point.matrix.right[:, :1]
    top = float(column_inners(vector, descent.matmat(vector))[0])
    slack = 0.25 * max(needed, 0.0)
    ceiling = top - needed + slack
    second = bound_complement(descent, vector, ceiling, slack, 300, point.problem.rng)[1]
    return top - max(second, 0.0)
