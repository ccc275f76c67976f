"""A convex function of W as a datafit, with Frank-Wolfe's own gap as its certificate."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import TINY, Array, inner
from skrank._data.units import Units
from skrank._solvers.certificate import Gap, Tolerance
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms, Loss

from .function import ConvexFunction


class FunctionLoss(Loss):
    """``function(measured − targets)``, in the solver's units. It may be negative."""

    lipschitz = False

    def __init__(self, function: ConvexFunction, units: Units) -> None:
        self._function, self._units = function, units
        self._last: tuple[Array, float] = np.zeros(0), np.nan
        self.iterate: tuple[Array, Array]  # its measurements and slope, set by `dual_terms`

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        _, value, slope = self._function((measured - targets) * self._units.matrix)
        value, slope = value / self._units.objective, slope / self._units.gradient
        if value > 1e30:  # a wall, from which every line search turns back
            value, slope = np.inf, 1e30 * (measured - self.iterate[0])
        self._last = measured, value
        return value, slope

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        """The tangent at W bounds the function from below: ``f(V) ≥ f(W) + ⟨∇f, V − W⟩``."""
        if self._last[0] is not measured:
            self.value_and_slope(measured, targets)
        if (value := self._last[1]) == np.inf:
            raise ValueError(
                "fun is not finite at an iterate. It must be finite and smooth on the whole set: "
                "lower trace_bound, or keep the argument of a logarithm away from 0."
            )
        self.iterate = measured, slope
        return DualTerms(value, value - inner(slope, measured), floor=-np.inf)


@dataclass(eq=False)
class FunctionDatafit(ArrayDatafit):
    loss: FunctionLoss
    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.evaluate(self.zero())  # the first iterate

    def curvature(self, direction: LowRank) -> float:
        """The second derivative at the iterate, from a difference of two slopes.

        It is kept above 0, since a linear function would otherwise ask for an infinite step.
        """
        (measured, slope), change = self.loss.iterate, self.measurement.measure(direction)
        share = self.radius / np.sqrt(direction.squared_norm() + TINY)  # reaches across the ball
        step = 1e-4 * share
        rise = inner(self.slope(measured + step * change) - slope, change) / step
        return max(rise, 1e-4 * abs(inner(slope, change)) / share)


class DecreaseTolerance(Tolerance):
    """Stop when ``gap ≤ tol · size``, where size is the lesser of ``|f|`` and the fall in f.

    A constant added to f therefore cannot end the solve early. Where the optimum is about 0,
    a thousandth of the fall stands in for ``|f|``. The unit of f is about the most that its first
    tangent falls, and no gap below the rounding of that can be proved.
    """

    def asked(self, gap: Gap) -> float:
        fall = max(self._baseline.loss - gap.objective, 0.0)
        size = np.clip(abs(gap.objective), 1e-3 * fall, fall)
        return float(max(self.tol * size, 1e-14 * max(abs(gap.objective), 1)))

    def met(self, gap: Gap) -> bool:
        return gap.value <= self.asked(gap)
