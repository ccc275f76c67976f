"""Regularisers of the sparse block beyond ℓ1: whole rows or columns, ℓp and the elastic net."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import TINY, Array, inner

from .losses import DualTerms
from .regularizers import simplex_threshold
from .sparse_blocks import Geometry, Norm, SparseBlock


@dataclass
class GroupNorm(Norm):
    """The sum of the Euclidean lengths along ``axis``: of the rows for 1, the columns for 0."""

    axis: int

    def lengths(self, values: Array) -> Array:
        squares = np.einsum("ij,ij->i" if self.axis else "ij,ij->j", values, values)
        return np.expand_dims(np.sqrt(squares), self.axis)

    def value(self, sparse: Array) -> float:
        return float(self.lengths(sparse).sum())

    def dual(self, slope: Array) -> float:
        return float(self.lengths(slope).max())

    def clip(self, values: Array, threshold: float) -> Array:
        lengths = self.lengths(values)
        share = np.divide(threshold, lengths, out=np.ones_like(lengths), where=lengths > threshold)
        return values * share

    def overflow(self, values: Array, radius: float) -> Array:
        return self.clip(values, simplex_threshold(self.lengths(values), radius))

    def vertex(self, direction: Array) -> Array:
        lengths = self.lengths(direction)
        weights, longest = np.zeros_like(lengths), lengths.argmax()
        weights.flat[longest] = 1 / (lengths.flat[longest] + TINY)
        return direction * weights


@dataclass
class Lp(Norm):
    """The entrywise ℓp norm, for p > 1.

    Both its projections split each ``|value|`` into a part s, which S takes, and a remainder
    ``y = c·s^(p−1)``. They differ only in the condition that fixes the number c.
    """

    p: float

    @property
    def q(self) -> float:
        return self.p / (self.p - 1)

    def value(self, sparse: Array) -> float:
        return _power_norm(sparse, self.p)

    def dual(self, slope: Array) -> float:
        return _power_norm(slope, self.q)

    def clip(self, values: Array, threshold: float) -> Array:
        if threshold == 0:
            return np.zeros_like(values)
        if self.dual(values) <= threshold:
            return values.copy()
        return _split_to_norm(values, self.q, threshold)[0]

    def overflow(self, values: Array, radius: float) -> Array:
        if radius == 0:
            return values.copy()
        if self.value(values) <= radius:
            return np.zeros_like(values)
        return _split_to_norm(values, self.p, radius)[1]

    def vertex(self, direction: Array) -> Array:
        size = self.dual(direction) or 1.0
        return np.sign(direction) * (np.abs(direction) / size) ** (self.q - 1)

    def penalty_at(self, threshold: float, residual: Callable[[], Array]) -> float:
        return self.dual(np.clip(residual(), -threshold, threshold))

    def largest(self, values: Array) -> float:
        return float(np.abs(values).max(initial=0))

    def clip_outliers(self, sparse: Array, level: float) -> Array:
        largest = np.abs(sparse).max(initial=0)
        return sparse * (level / largest) if largest > level else sparse

    def geometry(self, radius: float, size: int) -> Geometry:
        diameter = 2 * radius * size ** max(0.5 - 1 / self.p, 0)
        return Geometry(diameter, strongly_convex_set=self.p <= 2)


def _power_norm(values: Array, power: float) -> float:
    sizes = np.abs(values)
    largest = float(sizes.max(initial=0))
    return largest and largest * float(((sizes / largest) ** power).sum()) ** (1 / power)


def power_split(
    log_sizes: Array, power: float, shift: float, guess: Array | None = None
) -> tuple[Array, Array]:
    """Solve ``x + exp(shift)·x^power = size`` for ``log x``; also the second term's share.

    In logarithms the equation is convex and nearly piecewise linear, which suits Newton's method.
    """
    ceiling = np.minimum(log_sizes, (log_sizes - shift) / power)
    logs = ceiling if guess is None else np.minimum(guess, ceiling)
    for _ in range(100):
        first, second = np.exp(logs - log_sizes), np.exp(shift + power * logs - log_sizes)
        total = first + second + TINY
        step = np.log(total) * total / (first + power * second + TINY)
        logs = np.minimum(logs - step, ceiling)
        if np.abs(step).max(initial=0) * max(power, 1) < 1e-8:  # the error left is its square
            break
    return logs, np.exp(shift + power * logs - log_sizes)


def _split_to_norm(values: Array, power: float, radius: float) -> tuple[Array, Array]:
    """The projection onto the ball of the ℓ-``power`` norm, from outside, and what it leaves."""
    nonzero = values != 0
    signed = values[nonzero]
    log_sizes = np.log(np.abs(signed)) - np.log(radius)
    # At this multiplier, the second term alone already brings the norm down to the radius.
    high = np.log(_power_norm(signed, power / (power - 1))) - np.log(radius)
    low, shift, logs = high - 80, high, None
    for _ in range(100):
        logs, share = power_split(log_sizes, power - 1, shift, logs)
        top = logs.max()
        weights = np.exp(power * (logs - top))
        surplus = top + np.log(weights.sum()) / power
        if abs(surplus) < 1e-14 or high - low < 1e-13:
            break
        low, high = (shift, high) if surplus > 0 else (low, shift)
        rates = share / (np.exp(logs - log_sizes) + (power - 1) * share)
        change = surplus * weights.sum() / (inner(weights, rates) + 1e-200)
        if low < shift + change < high:
            shift, logs = shift + change, logs - np.clip(change, -1, 1) * rates
        else:
            shift, logs = (low + high) / 2, None
    else:
        logs, share = power_split(log_sizes, power - 1, shift)
    inside, outside = np.zeros_like(values), np.zeros_like(values)
    inside[nonzero], outside[nonzero] = np.sign(signed) * radius * np.exp(logs), signed * share
    return inside, outside


@dataclass
class ElasticNet(SparseBlock):
    """The penalty ``l1·‖S‖₁ + ½·l2·‖S‖²``, with ``l2 > 0``."""

    l1: float
    l2: float
    has_vertex = True

    def weights(self, remainder: Array) -> tuple[float, float]:
        return self.l1, self.l2

    def penalty(self, sparse: Array) -> float:
        return self.l1 * float(np.abs(sparse).sum()) + 0.5 * self.l2 * inner(sparse, sparse)

    def remainder(self, values: Array, step: float) -> Array:
        clipped = np.clip(values, -step * self.l1, step * self.l1)
        return clipped + (values - clipped) * (step * self.l2 / (1 + step * self.l2))

    def vertex(self, gradient: Array) -> Array:
        return (np.clip(gradient, -self.l1, self.l1) - gradient) / self.l2

    def geometry(self, size: int) -> Geometry:
        return Geometry(penalty_convexity=self.l2)

    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        # The conjugate at t·gradient is at most t² times that at the gradient, while t ≤ 1.
        vertex = self.vertex(gradient)
        return DualTerms(self.penalty(sparse), quadratic=self.l2 * inner(vertex, vertex), limit=1.0)


class ChosenElasticNet(ElasticNet):
    """An automatic choice: solved as a penalty, certified as a bound at the block's own value."""

    chosen = True

    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        # By Fenchel's inequality, no S within the bound gains more from the gradient than this.
        vertex = self.vertex(gradient)
        return DualTerms(linear=-self.penalty(sparse) - 0.5 * self.l2 * inner(vertex, vertex))

    def eliminated_dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        return DualTerms()  # the inequality is tight, so the two terms in S cancel
