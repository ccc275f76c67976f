"""Dropping atoms that the optimum does not have, so that the reported rank means something."""

import numpy as np

from skrank._solvers.certificate import Gap, Tolerance, duality_gap, gap_to_zero
from skrank._solvers.problem import Point

from .refine import polish

NEGLIGIBLE_RATIO = 30  # atoms this many times smaller than the one before may be dropped


def prune_stale_atoms(point: Point, gap: Gap) -> tuple[Point, Gap]:
    """Drop the smallest atoms and scale up the others, if that lowers the objective.

    Frank-Wolfe steps only ever scale old atoms down. The proven lower bound is unaffected.
    """
    matrix = point.matrix.svd()
    ranks = np.unique(np.geomspace(1, max(matrix.rank - 1, 1), 32).round().astype(int))
    for rank in ranks[ranks < matrix.rank]:
        kept = matrix.select(slice(rank))
        trial = point.moved(kept.scaled(matrix.trace_norm / kept.trace_norm))
        pruned = duality_gap(trial, 0.0)
        saved = gap.clipped_objective - pruned.clipped_objective
        if saved >= 0 and pruned.objective <= gap.objective:
            value = max(gap.value - (gap.objective - pruned.objective), 0.0)
            clipped_gap = max(gap.clipped_value - saved, 0.0)
            return trial, Gap(pruned.objective, value, pruned.clipped_objective, clipped_gap)
    return point, gap


def prune_negligible_atoms(point: Point, gap: Gap, tolerance: Tolerance) -> tuple[Point, Gap]:
    """Drop the tiny atoms of a fit with no residual, where no gradient is left to remove them."""
    problem, matrix = point.problem, point.matrix.svd()
    drops = np.flatnonzero(matrix.values[:-1] >= NEGLIGIBLE_RATIO * matrix.values[1:])
    if not len(drops) or problem.block is not None:
        return point, gap
    lean = polish(problem.datafit, matrix.select(slice(drops[0] + 1)), 1e-4, 60)
    trial = problem.start(lean)
    pruned = gap_to_zero(trial)
    better = pruned.objective <= gap.objective and tolerance.met(pruned)
    return (trial, pruned) if better else (point, gap)
