"""Nonsmooth losses through a sequence of smooth ones: the method of multipliers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .arrays import inner, typical_size
from .certificate import judge
from .problem import Point
from .steps import Options, Solver, Step

PATIENCE = 30  # steps before the multipliers move, however inexact the smooth solution


def with_smoothing(solver: Solver, point: Point, options: Options) -> Iterator[Step]:
    """Run ``solver`` on smoothed losses, each centred on the multipliers of the one before.

    Re-centring removes the bias of the smoothing, so the width need not vanish. The points
    report the unsmoothed objective, and their slopes are the dual points that certify it.
    """
    problem, data = point.problem, point.problem.data
    width = typical_size(point.measured - data.targets) or typical_size(data.targets) or 1.0
    centre, previous_bias = np.zeros_like(point.slope), np.inf
    while True:
        smooth = replace(problem, misfit=data.with_loss(data.loss.smoothed(width, centre)))
        start = Point(smooth, point.matrix, point.sparse, point.hint)
        for taken, step in enumerate(solver(start, options), start=1):
            yield step
            point, tally = step.point, step.point.evaluation.tally
            # The part of the gap that solving this smooth problem exactly would leave.
            bias = tally.loss - tally.linear + 0.5 * tally.quadratic
            bias -= inner(point.slope, point.measured)
            if judge(point, point.top).clipped_gap <= 2 * bias or taken >= PATIENCE:
                break
        if taken < PATIENCE and bias > 0.3 * previous_bias:
            width /= 2
        centre, previous_bias = point.slope, bias
