"""What a solver yields, what it is told, and how far it steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import nan
from typing import TypeAlias

from scipy.optimize import brentq

from skrank._backend.arrays import TINY, inner
from skrank._solvers.problem import Point


@dataclass(frozen=True)
class Step:
    point: Point
    kind: str
    certified: bool = False  # it came from a truncated projection that was exact
    beta: float = nan  # the smoothness that the solver works with, if it reads one
    passes: int = 1  # over the data, to take it


@dataclass(frozen=True)
class Options:
    """The solver's parameters. ``None`` stands for "auto"."""

    beta: float | None = None
    gap_estimate: float | None = None
    step: str = "line_search"
    svd_rank: int | None = None
    batch_size: int | None = None
    # A solver that is restarted goes on with its schedule, and with the β that it had found.
    elapsed: int = 0
    carried: "Smoothness | None" = None

    def smoothness(self, point: Point) -> "Smoothness":
        return self.carried or Smoothness(point, self.beta)


Solver: TypeAlias = Callable[[Point, Options], Iterator[Step]]


class Smoothness:
    """The working value of β. A given one is kept until a step shows it to be too small."""

    def __init__(self, point: Point, beta: float | None) -> None:
        self._adaptive = beta is None
        self.value = point.curvature() if beta is None else beta
        self._floor = 1e-12 * self.value

    def relax(self) -> None:
        """Try a longer step next time."""
        if self._adaptive:
            self.value = max(0.9 * self.value, self._floor)

    def accepts(self, curvature: float) -> bool:
        """Whether a step along which the loss curved this much is safe. If not, β grows."""
        if curvature <= self.value * (1 + 1e-6 if self._adaptive else 1.3):
            return True
        self.value = max(1.5 * self.value, min(curvature, 100 * self.value))
        return False


def classic_schedule(iteration: int) -> float:
    """Frank-Wolfe's own step, counting from 0."""
    return 2 / (iteration + 2)


def observed_curvature(start: Point, end: Point, squared_distance: float) -> float:
    """The least β for which the quadratic upper bound at ``start`` holds at ``end``."""
    change = end.measured - start.measured
    if inner(change, change) <= 1e-26 * inner(end.measured, end.measured):
        return 0.0  # only rounding is left to measure
    rise = end.loss - start.loss - inner(start.slope, change)
    if rise < 1e-9 * abs(start.loss) or start.problem.data.loss.quadratic:
        rise = 0.5 * inner(end.slope - start.slope, change)  # free of cancellation
    return 2 * rise / (squared_distance + TINY)


def line_search(point: Point, target: Point) -> float:
    """The best step in ``[0, 1]`` toward ``target``, with penalties taken as linear."""
    data, change = point.problem.data, target.measured - point.measured
    penalty = target.penalty - point.penalty

    def derivative(step: float) -> float:
        return inner(data.slope(point.measured + step * change), change) + penalty

    first = inner(point.slope, change) + penalty
    if first >= 0:
        return 0.0
    last = derivative(1.0)
    if last <= 0:
        return 1.0
    if data.loss.quadratic:
        return first / (first - last)
    return float(brentq(derivative, 0, 1, xtol=1e-18, rtol=1e-6, disp=False))


def _too_close_to_compare(point: Point, target: Point) -> bool:
    """Whether rounding hides what a step gains. The gap, which is of lower order, still gains."""
    change, size = target.measured - point.measured, inner(point.measured, point.measured)
    if inner(change, change) > 1e-12 * size:
        return False
    gain = inner(point.slope, change) + target.penalty - point.penalty
    return gain**2 < 1e-29 * size * inner(point.slope, point.slope)


@dataclass(frozen=True)
class Move:
    """A step that is on offer, and by how much it would lower the loss."""

    start: Point
    target: Point
    length: float
    kind: str
    saving: float

    @classmethod
    def along(cls, start: Point, target: Point, length: float, kind: str) -> "Move":
        """The saving keeps its digits long after a difference of two losses has none left."""
        gain = length * inner(start.slope, start.measured - target.measured)
        rise = 0.5 * observed_curvature(start, start.blend(target, length), 1.0)
        return cls(start, target, length, kind, gain - rise)

    def step(self, beta: float) -> Step:
        return Step(self.start.toward(self.target, self.length), self.kind, beta=beta)


class StepRule:
    """The length of a step toward a target, by the rule that ``options.step`` names."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._smoothness: Smoothness | None = None

    def __call__(self, point: Point, target: Point, schedule: float) -> float:
        """``schedule`` is the method's own step, which the rule "fixed" takes."""
        if self._options.step in ("fixed", "theorem") or _too_close_to_compare(point, target):
            return min(schedule, 1.0)
        if self._options.step == "line_search":
            return line_search(point, target)
        return self._quadratic_bound(point, target)

    @property
    def beta(self) -> float:
        """The smoothness, which only the rule "quadratic_bound" reads."""
        return self._smoothness.value if self._smoothness else nan

    def take(self, point: Point, target: Point, schedule: float) -> Point:
        return point.toward(target, self(point, target, schedule))

    def move(self, point: Point, target: Point, schedule: float, kind: str) -> Move:
        return Move.along(point, target, self(point, target, schedule), kind)

    def _quadratic_bound(self, point: Point, target: Point) -> float:
        beta = self._smoothness = self._smoothness or Smoothness(point, self._options.beta)
        gain = inner(point.slope, point.measured - target.measured) + point.penalty - target.penalty
        distance = point.squared_distance(target)
        if gain <= 0 or distance <= 0:
            return 0.0
        beta.relax()
        while True:
            step = min(1.0, gain / (beta.value * distance))
            end = point.blend(target, step)
            if beta.accepts(observed_curvature(point, end, step**2 * distance)):
                return step
