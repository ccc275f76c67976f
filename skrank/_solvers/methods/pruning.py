"""Dropping atoms that the optimum does not have, so that the reported rank means something."""

import numpy as np

from skrank._solvers.certificate import Tolerance, Verdict, judge, judge_by_zero
from skrank._solvers.problem import Point

from .refine import polish

CLIFF = 30  # a fall by this factor from one value to the next sets dust apart


def without_stale_atoms(point: Point, verdict: Verdict) -> tuple[Point, Verdict]:
    """Hand the weight of the smallest atoms to the others, if that lowers the objective.

    Frank-Wolfe steps only ever scale old atoms down. The proven lower bound is unaffected.
    """
    matrix = point.matrix.svd()
    ranks = np.unique(np.geomspace(1, max(matrix.rank - 1, 1), 32).round().astype(int))
    for rank in ranks[ranks < matrix.rank]:
        kept = matrix.select(slice(rank))
        trial = point.moved(kept.scaled(matrix.trace_norm / kept.trace_norm))
        judged = judge(trial, 0.0)
        saved = verdict.clipped_objective - judged.clipped_objective
        if saved >= 0 and judged.objective <= verdict.objective:
            gap = max(verdict.gap - (verdict.objective - judged.objective), 0.0)
            clipped_gap = max(verdict.clipped_gap - saved, 0.0)
            return trial, Verdict(judged.objective, gap, judged.clipped_objective, clipped_gap)
    return point, verdict


def without_dust(point: Point, verdict: Verdict, tolerance: Tolerance) -> tuple[Point, Verdict]:
    """Drop the tiny atoms of a fit with no residual, where no gradient is left to remove them."""
    problem, matrix = point.problem, point.matrix.svd()
    cliffs = np.flatnonzero(matrix.values[:-1] >= CLIFF * matrix.values[1:])
    if not len(cliffs) or problem.block is not None:
        return point, verdict
    lean = polish(problem.misfit, matrix.select(slice(cliffs[0] + 1)), 1e-4, 60)
    trial = problem.start(lean)
    judged = judge_by_zero(trial)
    better = judged.objective <= verdict.objective and tolerance.met(judged)
    return (trial, judged) if better else (point, verdict)
