"""Nonsmooth losses through a sequence of smooth ones: the method of multipliers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skrank._backend.arrays import inner, typical_size
from skrank._solvers.certificate import duality_gap
from skrank._solvers.problem import Point

from .steps import Options, Solver, Step

PATIENCE = 3  # steps before the multipliers move: often and inexactly beats seldom and exactly
EXPECTED_FALL = 0.3  # of the bias from one smooth problem to the next; any slower, and it narrows


def with_smoothing(solver: Solver, point: Point, options: Options) -> Iterator[Step]:
    """Run ``solver`` on smoothed losses, each centred on the multipliers of the one before.

    Re-centring removes the bias of the smoothing, so the width need not vanish. The points
    report the unsmoothed objective, and their slopes are the dual points that certify it.
    """
    problem, data = point.problem, point.problem.data
    # A warm start brings no multipliers, and too narrow a loss would take long to find them.
    width = max(typical_size(point.measured - data.targets), 0.1 * typical_size(data.targets)) or 1
    narrowest, centre, previous_bias = 1e-10 * width, np.zeros_like(point.slope), np.inf
    while True:
        smooth = replace(problem, datafit=data.with_loss(data.loss.smoothed(width, centre)))
        start = Point(smooth, point.matrix, point.sparse, point.moved(point.matrix).hint)
        start.block_size = point.block_size
        # A fresh guess at β is far too large, as it takes every residual to be within the width.
        options = replace(options, carried=options.smoothness(start))
        for taken, step in enumerate(solver(start, options), start=1):
            yield step
            point, last = step.point, taken == PATIENCE
            if last or "spectrum" in vars(point):  # otherwise the test costs more than a step
                bias = _bias(point)
                solved = duality_gap(point, point.dual_norm).clipped_value <= 2 * bias
                if solved or last:
                    break
        if solved and bias > EXPECTED_FALL * previous_bias:
            width = max(width / 2, narrowest)
        centre, previous_bias = point.slope, bias
        options = replace(options, elapsed=options.elapsed + taken)


def _bias(point: Point) -> float:
    """The part of the gap that solving this smooth problem exactly would leave."""
    terms = point.evaluation.terms
    return terms.loss - terms.linear + 0.5 * terms.quadratic - inner(point.slope, point.measured)
