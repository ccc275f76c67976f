"""The papers' starting points."""

import numpy as np

from skrank._backend.arrays import gaussian, inner
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem

from .projection import Projector


def spectral_start(problem: Problem, svd_rank: int | None) -> LowRank:
    """A start from one decomposition of the gradient.

    On the spectrahedron it is the Frank-Wolfe vertex at a random vertex. Otherwise it is a
    projected gradient step from the best constant matrix: in completion, the projection of the
    table whose holes are filled with its mean.
    """
    origin = problem.eliminated().start()
    datafit, regularizer = origin.problem.datafit, problem.regularizer
    if datafit.hermitian and regularizer.bounded:
        vector = gaussian(problem.rng, (datafit.shape[0], 1), datafit.dtype)
        vector /= np.linalg.norm(vector)
        random_vertex = LowRank(vector, np.ones(1), vector, True).scaled(regularizer.radius)
        return origin.moved(random_vertex).vertex().matrix
    if not datafit.hermitian:
        left, right = (np.full((side, 1), side**-0.5, datafit.dtype) for side in datafit.shape)
        curvature = datafit.curvature(LowRank(left, np.ones(1), right, True))
        level = inner(left, origin.descent.matmat(right)) / curvature if curvature > 1e-12 else 0.0
        constant = LowRank(np.sign(level) * left, np.ones(1), right, True).scaled(abs(level))
        origin = origin.moved(constant)
    step = 1 / max(origin.curvature(), 1.0)  # 1 is the smoothness of a loss on entries
    return Projector(origin.problem, svd_rank)(origin.matrix, step, origin.descent)[0]
