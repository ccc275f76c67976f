"""Frank-Wolfe and its hybrid with projected gradient.

Garber, "Linear Convergence of Frank-Wolfe for Rank-One Matrix Recovery Without Strong Convexity".
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from skrank._solvers.problem import Point

from .oracle import with_leading_vector
from .projection import Projector, proximal_step
from .steps import Options, Smoothness, Step, StepRule, classic_schedule, observed_curvature


def frank_wolfe(point: Point, options: Options) -> Iterator[Step]:
    """Move toward the vertex that the gradient prefers (Algorithms 1 and 4)."""
    point = with_leading_vector(point)
    step_size, sparse_step = StepRule(options), _sparse_stepper(point, options)
    for iteration in count(options.elapsed):
        vertex = point.vertex()  # from the gradient before the sparse block moves
        point = sparse_step(point)
        vertex = vertex.moved(vertex.matrix, point.sparse)
        point = step_size.take(point, vertex, classic_schedule(iteration))
        yield Step(with_leading_vector(point), "fw", beta=step_size.beta)


def _sparse_stepper(start: Point, options: Options) -> Callable[[Point], Point]:
    """A projected step of ``1/(2β)`` on the sparse block, if there is one."""
    block = start.problem.block
    if block is None:
        return lambda point: point
    # This β is the loss's own. The smoothness in W includes the measurement, and may be far larger.
    beta = Smoothness(start, min(options.beta or np.inf, start.problem.data.loss.curvature))

    def step(point: Point) -> Point:
        assert point.sparse is not None
        while True:
            size = 1 / (2 * beta.value)
            sparse = block.prox(point.sparse - size * point.sparse_gradient, size)
            moved = point.moved(point.matrix, sparse)
            if beta.accepts(observed_curvature(point, moved, point.squared_distance(moved))):
                return moved

    return step


def frank_wolfe_projected(point: Point, options: Options) -> Iterator[Step]:
    """A projected step when its truncation is exact, else a Frank-Wolfe step (Algorithm 2)."""
    step_size = StepRule(options)

    def fallback(point: Point, iteration: int) -> Step:
        return Step(step_size.take(point, point.vertex(), classic_schedule(iteration)), "fw")

    return projected_or(fallback, point, options)


def projected_or(
    fallback: Callable[[Point, int], Step], point: Point, options: Options
) -> Iterator[Step]:
    """The hybrid around any cheap step. An automatic rank starts at one and grows on a refusal."""
    rank = options.svd_rank or max(point.matrix.rank, 1)
    project, beta = Projector(point.problem, rank), options.smoothness(point)
    for iteration in count(options.elapsed):
        step, _ = proximal_step(point, project, beta)
        if not step.certified:
            step = replace(fallback(with_leading_vector(point), iteration), beta=beta.value)
            project.rank = rank = options.svd_rank or rank + 1 + rank // 4
        point = step.point
        yield step
