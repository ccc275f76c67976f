"""Conditional-gradient methods that move the low-rank and the sparse block in different ways.

Garber, Kaplan and Sabach, "Improved Complexities of Conditional Gradient-Type Methods with
Applications to Robust Matrix Recovery Problems".
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import cast

from skrank._backend.arrays import Array
from skrank._solvers.problem import Point
from skrank._solvers.terms.sparse_blocks import Geometry, SparseBlock

from .projection import Projector
from .schedules import ProvenSchedule
from .steps import Options, Smoothness, Step, StepRule, classic_schedule, observed_curvature

# From a point, a gradient taken at another point and a step length: the moved block, in a point.
ProximalMove = Callable[[Point, Point, float], Step]


def sparse_vertex_low_rank_proximal(point: Point, options: Options) -> Iterator[Step]:
    """Algorithm 1, with the conditional-gradient step on S."""
    project = Projector(point.problem, options.svd_rank)

    def proximal(point: Point, ahead: Point, step: float) -> Step:
        matrix, exact = project(point.matrix, step, ahead.descent)
        return Step(point.moved(matrix), "alt_cgpg", exact)

    geometry = _block(point).geometry(cast(Array, point.sparse).size)
    return _alternate(point, options, geometry, _sparse_vertex, proximal)


def low_rank_vertex_sparse_proximal(point: Point, options: Options) -> Iterator[Step]:
    """Algorithm 1, with the conditional-gradient step on the low-rank block."""

    def proximal(point: Point, ahead: Point, step: float) -> Step:
        return Step(_sparse_proximal(point, ahead, step), "alt_pgcg")

    geometry = Geometry(diameter=2 * point.problem.regularizer.radius)
    return _alternate(point, options, geometry, Point.vertex, proximal)


def _alternate(
    point: Point,
    options: Options,
    geometry: Geometry,
    vertex_of: Callable[[Point], Point],
    proximal: ProximalMove,
) -> Iterator[Step]:
    """The proximal block answers the gradient that the other block's move would leave."""
    step_size = StepRule(options)
    beta = Smoothness(point, options.beta or point.problem.data.loss.curvature)
    proven = ProvenSchedule(geometry, point.problem.data.loss.curvature, point.loss + point.penalty)
    for iteration in count(options.elapsed):
        vertex = vertex_of(point)
        while True:
            by_theorem = options.step == "theorem"
            schedule = (
                proven(iteration + 1, beta.value) if by_theorem else classic_schedule(iteration)
            )
            ahead = point.blend(vertex, schedule)
            step = proximal(vertex, ahead, 1 / (schedule * beta.value))
            target = step.point
            distance = schedule**2 * vertex.squared_distance(target)
            if beta.accepts(observed_curvature(ahead, point.blend(target, schedule), distance)):
                break
        point = point.toward(target, step_size(point, target, schedule))
        yield Step(point, step.kind, step.certified, beta.value)


def both_vertices(point: Point, options: Options) -> Iterator[Step]:
    """The plain conditional-gradient method, on the pair of blocks."""
    step_size = StepRule(options)
    for iteration in count(options.elapsed):
        point = _joint_step(point, step_size, classic_schedule(iteration))
        yield Step(point, "cgcg", beta=step_size.beta)


def both_vertices_then_projection(point: Point, options: Options) -> Iterator[Step]:
    """`both_vertices`, and after each step a projected one on S (Mu, Zhang, Wright, Goldfarb)."""
    step_size = StepRule(options)
    beta = Smoothness(point, options.beta or point.problem.data.loss.curvature)
    for iteration in count(options.elapsed):
        start = _joint_step(point, step_size, classic_schedule(iteration))
        while True:
            point = _sparse_proximal(start, start, 1 / beta.value)
            if beta.accepts(observed_curvature(start, point, start.squared_distance(point))):
                break
        yield Step(point, "cgcg_p", beta=beta.value)


def _joint_step(point: Point, step_size: StepRule, schedule: float) -> Point:
    target = point.moved(point.vertex().matrix, _block(point).vertex(point.sparse_gradient))
    return point.toward(target, step_size(point, target, schedule))


def _sparse_vertex(point: Point) -> Point:
    return point.moved(point.matrix, _block(point).vertex(point.sparse_gradient))


def _sparse_proximal(point: Point, ahead: Point, step: float) -> Point:
    sparse = _block(point).prox(cast(Array, point.sparse) - step * ahead.sparse_gradient, step)
    return point.moved(point.matrix, sparse)


def _block(point: Point) -> SparseBlock:
    return cast(SparseBlock, point.problem.block)
