"""The linear minimisation that Frank-Wolfe methods rest on."""

from dataclasses import replace

from skrank._solvers.linalg.linear_maps import DenseMap
from skrank._solvers.linalg.spectral import DENSE_SIDE, estimate_spectrum
from skrank._solvers.problem import Point


def with_leading_vector(point: Point) -> Point:
    """The point, with a spectrum whose top is the gradient's own leading vector.

    The default spectrum seeks it among the iterate's atoms and a few more. That is enough to
    estimate a gap, but a vertex found so cannot turn those atoms, and the linear rates are lost.
    """
    gradient, problem = point.evaluation.gradient, point.problem
    small = gradient.hermitian and gradient.shape[0] <= DENSE_SIDE
    if small and not isinstance(gradient, DenseMap):  # formed once, for all of a step's searches
        dense = DenseMap(gradient.dense_square(), hermitian=True)
        point.evaluation = replace(point.evaluation, gradient=dense)
    nothing = problem.datafit.zero()
    point.spectrum = estimate_spectrum(
        point.descent, nothing, point.hint, point.block_size, problem.rng
    )
    return point
