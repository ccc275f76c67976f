"""Proximal steps from truncated decompositions, with the check that makes them exact.

Garber, "On the Convergence of Projected-Gradient Methods with Low-Rank Projections for Smooth
Convex Minimization over Trace-Norm Balls and Related Problems".
"""

from collections.abc import Callable

import numpy as np

from skrank._solvers.linalg.linear_maps import LinearMap, Shifted
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading
from skrank._solvers.problem import Point, Problem

from .steps import Smoothness, Step, observed_curvature


class Projector:
    """Applies the regulariser's proximal map, and remembers the subspace from call to call."""

    def __init__(self, problem: Problem, rank: int | None, gradual: bool = False) -> None:
        self.problem = problem
        self.rank = rank  # None: grow it until the result is exact
        # Among nearly tied values the exact result can have a huge rank. A method that does not
        # need exactness doubles the rank from call to call, and not within one.
        self._gradual, self._next_rank = gradual, 2
        self._hint: LowRank | None = None
        self._result = problem.datafit.zero()
        self._accuracy = 0.0

    def __call__(self, origin: LowRank, step: float, descent: LinearMap) -> tuple[LowRank, bool]:
        """The proximal map at ``origin + step·descent``, and whether truncation left it exact."""
        problem, operator = self.problem, Shifted(origin, step, descent)
        rank = min(self.rank or self._next_rank, problem.rank_limit)
        while True:
            hint = self._hint or origin
            atoms, errors = leading(operator, rank + 1, hint, self._accuracy, problem.rng)
            values, threshold = problem.regularizer.shrink(atoms.values[:rank], step)
            self._hint = atoms
            # Exact if and only if the first value left out would have been cut as well.
            cut = slice(np.count_nonzero(values), np.count_nonzero(values) + 1)
            rounding = 1e-13 * abs(atoms.values[0])
            exact = bool((atoms.values[cut] + errors[cut] <= threshold + rounding).all())
            too_small = not exact and rank < problem.rank_limit and values.all()
            if self.rank or self._gradual or not too_small:
                break
            rank = min(2 * rank, problem.rank_limit)
        values[values <= rounding] = 0
        result = atoms.select(slice(len(values))).with_values(values)
        movement = result.plus(self._result.scaled(-1)).squared_norm()
        self._result, self._accuracy = result, 0.05 * np.sqrt(movement) + rounding
        self._next_rank = 2 * rank if too_small else result.rank + 2
        return result, exact


def proximal_step(point: Point, project: Projector, beta: Smoothness) -> tuple[Step, float]:
    """A proximal gradient step on both blocks, backtracked, and the curvature that it met."""
    block = point.problem.block
    beta.relax()
    while True:
        step = 1 / beta.value
        matrix, exact = project(point.matrix, step, point.descent)
        sparse = None
        if block is not None and point.sparse is not None:
            sparse = block.prox(point.sparse - step * point.sparse_gradient, step)
        following = point.moved(matrix, sparse)
        curvature = observed_curvature(point, following, point.squared_distance(following))
        if beta.accepts(curvature):
            return Step(following, "pg", exact, beta.value), curvature


def proximal_target(
    point: Point, project: Projector, beta: Smoothness, rate: Callable[[float], float]
) -> tuple[Point, bool]:
    """The V that minimises ``⟨∇f, V⟩ + ½ηβ‖V − W‖²``, and whether truncation left it exact.

    Here ``η = rate(β)``, and β is backtracked until a step of η toward V is safe.
    """
    beta.relax()
    while True:
        eta = rate(beta.value)
        matrix, exact = project(point.matrix, 1 / (eta * beta.value), point.descent)
        target = point.moved(matrix)
        distance = eta**2 * point.squared_distance(target)
        if beta.accepts(observed_curvature(point, point.blend(target, eta), distance)):
            return target, exact
