"""The fast path: eigenvectors to change the rank, L-BFGS on the factors for all the rest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skrank._backend.arrays import TINY, Array, inner
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Point, Problem

from .refine import Descent
from .steps import Options, Step

MAX_BLOCK_SIZE = 32
REMEMBERING = 2  # the least block that holds a hint beside its random column
MARGIN = 0.3  # by this share of the factors' gradient must a new atom beat the penalty
# By how much a round shrinks the factors' gradient, and in how many steps at most.
GROWING, REFINING = (0.2, 12), (0.01, 30)
# After so many rounds at no higher rank, the problem is ill-conditioned, and longer ones pay.
PATIENCE, MAX_STRETCH = 6, 5


def factored(point: Point, options: Options) -> Iterator[Step]:
    """Grow and prune the atoms by a proximal step, then refine them on their factors."""
    datafit, regularizer = point.problem.datafit, point.problem.regularizer
    point = point if point.matrix.orthonormal else point.moved(point.matrix.svd())
    least = block_size = point.problem.block_size
    curvature, stationarity = point.curvature(), 0.0
    highest, stalled = 0, 0
    while True:
        multiplier = _multiplier(point)
        # Far from stationary, a large value beyond the factors says little about the rank.
        matrix, added, curvature = _reweigh(point, multiplier + MARGIN * stationarity, curvature)
        if added >= 0.75 * block_size:
            block_size = min(2 * block_size, MAX_BLOCK_SIZE)
        elif added < 0.25 * block_size:
            block_size = max(block_size // 2, least)
        point = point.moved(matrix)  # lets go of the old gradient before a new one is made
        reduction, steps = GROWING if added else REFINING
        highest, stalled = max(highest, matrix.rank), stalled + (matrix.rank <= highest)
        steps *= min(1 + stalled // PATIENCE, MAX_STRETCH)
        stationarity, passes = 0.0, 1
        if matrix.rank:
            descent = Descent(datafit, regularizer, matrix, multiplier, curvature)
            descent.advance(steps, reduction=reduction)
            matrix, stationarity, passes = descent.matrix, descent.stationarity, descent.passes
            del descent
        point = point.moved(matrix.svd())
        # Seeking more directions than there is room for would cost more memory than the factors.
        point.block_size = min(block_size, max(least, point.problem.rank_limit - point.matrix.rank))
        yield Step(point, "grow" if added else "refine", passes=passes)
        # The first guess fell short, and a search of one column cannot build on the last one.
        least = max(least, REMEMBERING)
        block_size = max(block_size, least)


def _reweigh(point: Point, threshold: float, curvature: float) -> tuple[LowRank, int, float]:
    """A proximal gradient step on the weights of the current atoms and the candidates.

    The atoms are orthonormal as matrices, so this is an exact step within their span. It sends a
    dead atom to zero, which L-BFGS never would. Returns the new matrix, the number of atoms that
    it gained, and the curvature that set the step's length.
    """
    problem, spectrum, rank = point.problem, point.spectrum, point.matrix.rank
    wanted = np.flatnonzero(spectrum.candidates.values > max(threshold, spectrum.rounding))
    candidates = spectrum.candidates.select(wanted[: problem.rank_limit - rank])
    atoms = point.matrix.plus(candidates)
    before = np.concatenate([point.matrix.values, np.zeros(candidates.rank)])
    descent_rate = np.concatenate([spectrum.aligned, candidates.values])
    for attempt in range(30):
        after = problem.regularizer.shrink(before + descent_rate / curvature, 1 / curvature)[0]
        change = after - before
        size = inner(change, change)
        if size <= 1e-28 * inner(before, before):
            break
        met = problem.datafit.curvature(atoms.with_values(change)) / size
        if met <= 1.5 * curvature and (attempt or met >= 0.5 * curvature):
            break
        curvature = max(met, 1e-3 * curvature)
    if not problem.datafit.lipschitz:
        after = _backtracked(problem, atoms, before, after)
    return atoms.with_values(after), int(np.count_nonzero(after[rank:])), curvature


def _backtracked(problem: Problem, atoms: LowRank, before: Array, after: Array) -> Array:
    """Weights on the way to ``after`` that do not raise the objective."""

    def objective(values: Array) -> float:
        left, right = replace(atoms, values=values).factors()
        loss = problem.datafit.factor_gradient(left, right)[0]
        return loss + problem.regularizer.alpha * float(values.sum())

    highest = objective(before)
    highest += 1e-12 * abs(highest)
    for _ in range(30):
        if objective(after) <= highest:
            break
        after = before + (after - before) / 4
    return after


def _multiplier(point: Point) -> float:
    """The penalty, or the current estimate of the bound's Lagrange multiplier."""
    regularizer = point.problem.regularizer
    descent_rate = inner(point.spectrum.aligned, point.matrix.values)
    return regularizer.alpha + max(descent_rate, 0.0) / (regularizer.radius + TINY)
