"""A proof that the optimum over the spectrahedron is unique and of rank one.

Between an iterate and any optimum the gradient moves by at most ``√(2β·gap)``, so each of its
eigenvalues does too. If the lowest stays negative and simple, every optimum lies along its vector.
A bound then fixes the length too. A penalty does not, and the length may be 0.
"""

from typing import Any

import numpy as np

from skrank._backend.arrays import EPSILON, column_inners
from skrank._solvers.datafits.smoothness import cheap_beta, gram_beta
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.proof import LAPACK_SIDE, bound_complement

from .driver import Result
from .problem import Point, Problem

GRAM_WORK = 2e9  # multiplications in one product with the Gram matrix, up to which it is used


def eigengap_bound(
    problem: Problem, result: Result, beta: float | None = None, thorough: bool = True
) -> float:
    """``min(λ₂, 0) − λ₁ − 2√(2β·gap)``, each part bounded on the safe side if that is above 0.

    Without ``beta``, the data are quadratic or bilinear measurements, from which it is proved:
    cheaply, or more tightly where that would matter and ``thorough`` allows it.
    """
    data: Any = problem.datafit
    if not (data.smooth and data.lipschitz):
        return np.nan
    matrix, gap = result.matrix, result.gap + 8 * EPSILON * result.objective
    if not matrix.rank:
        return 0.0
    values = np.append(result.descent_values, 0.0)
    estimate, size = float(values[0] - max(values[1], 0)), data.shape[0]
    point = Point(problem.eliminated() if result.sparse is None else problem, matrix, result.sparse)
    if beta is not None:
        return separation(point, estimate) - drift(beta, gap)
    least = data.curvature(matrix) / matrix.squared_norm()
    if size > LAPACK_SIDE:
        first, second = data.energies.sides
        if first is second is not None:  # the curvature along the identity
            least = max(least, first.sum() ** 2 / (data.count * size))
        if (hope := estimate - drift(least, gap)) <= 0:  # no β leaves anything to prove
            return hope
    apart, beta = separation(point, estimate), cheap_beta(data)
    affordable = thorough and data.in_memory and len(data.targets) * size**2 <= GRAM_WORK
    if drift(beta, gap) > 0.25 * apart > 0 and affordable and drift(least, gap) < apart:
        enough = max((0.25 * apart) ** 2 / (8 * gap), 2 * least)
        beta = min(beta, gram_beta(data, enough, problem.rng))
    return apart - drift(beta, gap)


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
