"""Projected gradient and its relatives, on the truncated projections of `projection`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skrank._solvers.linalg.linear_maps import Negated
from skrank._solvers.problem import Point

from .projection import Projector, proximal_step, proximal_target
from .steps import Options, Step, StepRule

BLOCK_STEP = 0.3


def projected_gradient(point: Point, options: Options) -> Iterator[Step]:
    """A gradient step of ``1/β``, and then the projection or the soft threshold."""
    project, beta = Projector(point.problem, options.svd_rank), options.smoothness(point)
    while True:
        step, _ = proximal_step(point, project, beta)
        point = step.point
        yield step


def fista(point: Point, options: Options) -> Iterator[Step]:
    """Beck and Teboulle's acceleration, restarted when the momentum points uphill."""
    project, beta = Projector(point.problem, options.svd_rank), options.smoothness(point)
    ahead, weight = point, 1.0
    while True:
        if ahead.loss == np.inf:  # the momentum has left the loss's domain
            ahead, weight = point, 1.0
        step, _ = proximal_step(ahead, project, beta)
        yield replace(step, kind="fista")
        if _overshot(point, ahead, step.point):
            weight = 1.0
        previous_weight, weight = weight, (1 + np.sqrt(1 + 4 * weight**2)) / 2
        point, ahead = step.point, step.point.blend(point, (1 - previous_weight) / weight)


def nesterov(point: Point, options: Options) -> Iterator[Step]:
    """Nesterov's constant step scheme, with the least curvature met as the strong convexity."""
    project, beta = Projector(point.problem, options.svd_rank), options.smoothness(point)
    ahead, weight, convexity = point, 1.0, np.inf
    while True:
        if ahead.loss == np.inf:
            ahead, weight = point, 1.0
        step, curvature = proximal_step(ahead, project, beta)
        yield replace(step, kind="nesterov")
        if _overshot(point, ahead, step.point):
            weight = 1.0
        convexity = min(convexity, max(curvature, 0.0))
        # The next weight solves w² = (1 − w)·weight² + w·μ/β.
        linear = weight**2 - min(convexity / beta.value, 1.0)
        following = (np.sqrt(linear**2 + 4 * weight**2) - linear) / 2
        momentum = weight * (1 - weight) / (weight**2 + following)
        point, ahead, weight = step.point, step.point.blend(point, -momentum), following


def _overshot(previous: Point, ahead: Point, current: Point) -> bool:
    """Whether ``⟨ahead − current, current − previous⟩ > 0`` (O'Donoghue and Candès)."""
    sides = ahead.squared_distance(current) + current.squared_distance(previous)
    return ahead.squared_distance(previous) > sides


def stochastic_gradient(point: Point, options: Options) -> Iterator[Step]:
    """Mini-batch steps between full ones, whose slope is a control variate for them.

    Without the control variate, the noise of the batches would keep the gap from closing.
    """
    problem, count = point.problem, point.slope.size
    project, beta = Projector(problem, options.svd_rank), options.smoothness(point)
    batch_size = min(options.batch_size or -(-count // 2), count)
    inflation = count / batch_size
    while True:
        step, _ = proximal_step(point, project, beta)
        anchor = point = step.point
        yield step
        for _ in range(min(round(2 * inflation), 20)):
            batch = problem.rng.choice(count, batch_size, replace=False)
            slope = anchor.slope.copy()
            slope.flat[batch] += inflation * (point.slope.flat[batch] - slope.flat[batch])
            descent = Negated(problem.data.measurement.adjoint(slope))
            matrix, exact = project(point.matrix, 1 / (inflation * beta.value), descent)
            point = point.moved(matrix)
            yield Step(point, "sgd", exact, beta.value)
        if point.loss > anchor.loss:
            point = anchor


def block_frank_wolfe(point: Point, options: Options) -> Iterator[Step]:
    """Step toward a low-rank projection (Allen-Zhu, Hazan, Hu and Li)."""
    project = Projector(point.problem, options.svd_rank, gradual=True)
    beta, step_size = options.smoothness(point), StepRule(options)
    while True:
        target, exact = proximal_target(point, project, beta, lambda _: BLOCK_STEP)
        point = step_size.take(point, target, BLOCK_STEP)
        yield Step(point, "block_fw", exact, beta.value)
