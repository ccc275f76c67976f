"""The eigengap certificate of phase retrieval."""

from typing import Any

import numpy as np

from skrank._backend.arrays import EPSILON
from skrank._solvers.datafits.smoothness import cheap_beta, gram_beta
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import drift, separation
from skrank._solvers.linalg.proof import LAPACK_SIDE
from skrank._solvers.problem import Point, Problem

GRAM_WORK = 2e9  # multiplications in one product with the Gram matrix, up to which it is used


def eigengap_bound(problem: Problem, result: Result, thorough: bool) -> float:
    """``min(λ₂, 0) − λ₁ − 2√(2β·gap)``, each part bounded on the safe side if that is above 0."""
    data: Any = problem.datafit
    if not (data.smooth and data.lipschitz):
        return np.nan
    matrix, gap = result.matrix, result.gap + 8 * EPSILON * result.objective
    if not matrix.rank:
        return 0.0
    values = np.append(result.descent_values, 0.0)
    estimate, size = float(values[0] - max(values[1], 0)), data.shape[0]
    least = data.curvature(matrix) / matrix.squared_norm()
    if size > LAPACK_SIDE:
        first, second = data.energies.sides
        if first is second is not None:  # the curvature along the identity
            least = max(least, first.sum() ** 2 / (data.count * size))
        if (hope := estimate - drift(least, gap)) <= 0:  # no β leaves anything to prove
            return hope
    point = Point(problem.eliminated() if result.sparse is None else problem, matrix, result.sparse)
    apart, beta = separation(point, estimate), cheap_beta(data)
    affordable = thorough and data.in_memory and len(data.targets) * size**2 <= GRAM_WORK
    if drift(beta, gap) > 0.25 * apart > 0 and affordable and drift(least, gap) < apart:
        enough = max((0.25 * apart) ** 2 / (8 * gap), 2 * least)
        beta = min(beta, gram_beta(data, enough, problem.rng))
    return apart - drift(beta, gap)
