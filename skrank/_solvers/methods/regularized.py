"""Frank-Wolfe with a vertex that is drawn toward the iterate.

Garber, "Linear Convergence of Frank-Wolfe for Rank-One Matrix Recovery Without Strong Convexity".
"""

from collections.abc import Iterator
from functools import partial
from itertools import count

from skrank._solvers.problem import Point

from .frank_wolfe import projected_or
from .oracle import with_leading_vector
from .projected import block_frank_wolfe
from .projection import Projector, proximal_target
from .steps import Move, Options, Step, StepRule, classic_schedule

BURN_IN = 50  # steps in which an eigengap is given time to open
LEAST_RATE = 0.02
STALL = 0.1  # a regularised step has stalled if it saves less than this share of a plain one


def regularized_frank_wolfe(point: Point, options: Options) -> Iterator[Step]:
    """Algorithm 3, for as long as there is an eigengap to use.

    Without one (at any rank above one) it is no faster than Frank-Wolfe. Unless ``svd_rank`` is 1,
    it then gives way to block Frank-Wolfe, which is the same step toward a V of any rank.
    """
    point = with_leading_vector(point)
    advance = _RegularizedStep(point, options)
    for iteration in count(options.elapsed):
        if iteration >= BURN_IN and options.svd_rank != 1 and not _has_useful_gap(point):
            break
        step = advance(point, iteration)
        point = with_leading_vector(step.point)
        yield step
    yield from block_frank_wolfe(point, options)


def regularized_projected(point: Point, options: Options) -> Iterator[Step]:
    """Algorithm 2, with the step of Algorithm 3 in place of its Frank-Wolfe step."""
    return projected_or(_RegularizedStep(point, options), point, options)


class _RegularizedStep:
    """A step toward the V of rank one that minimises ``⟨∇f, V⟩ + ½ηβ‖V − W‖²``.

    Here ``η = min(1, δ̂/(2βτ))``. V's trace is at most τ, and is τ once the bound is active.
    """

    def __init__(self, point: Point, options: Options) -> None:
        self._gap_estimate, self._trust = options.gap_estimate, 1.0
        self._beta, self._step_size = options.smoothness(point), StepRule(options)
        self._project = Projector(point.problem, rank=1)

    def __call__(self, point: Point, iteration: int) -> Step:
        plain = self._step_size.move(point, point.vertex(), classic_schedule(iteration), "fw")
        regularized = self._regularized(point)
        if regularized is None:
            return plain.step(self._beta.value)
        if regularized.saving < STALL * plain.saving:  # δ̂ is too large, or the rank exceeds one
            self._trust /= 2
            return plain.step(self._beta.value)
        self._trust = min(1.1 * self._trust, 1.0)
        return regularized.step(self._beta.value)

    def _regularized(self, point: Point) -> Move | None:
        """None if there is no eigengap to use."""
        gap = self._trust * (self._gap_estimate or _eigengap(point))
        rate = partial(_rate, gap, point.problem.regularizer.radius)
        if rate(self._beta.value) < 1e-14:
            return None
        target, _ = proximal_target(point, self._project, self._beta, rate)
        return self._step_size.move(point, target, rate(self._beta.value), "regfw")


def _rate(gap: float, radius: float, beta: float) -> float:
    """The paper's η, which is also its rate of convergence."""
    return min(1.0, gap / (2 * beta * radius))


def _has_useful_gap(point: Point) -> bool:
    return (
        _rate(_eigengap(point), point.problem.regularizer.radius, point.curvature()) >= LEAST_RATE
    )


def _eigengap(point: Point) -> float:
    """The gap at the top of the descent direction's spectrum."""
    values = point.spectrum.values
    return float(values[0] - values[1]) if len(values) > 1 else abs(float(values[0]))
