"""Descent on the factors, at a fixed rank."""

from dataclasses import dataclass

import numpy as np

from .arrays import TINY, Array, inner
from .domains import Domain, TracePenalty
from .lbfgs import lbfgs
from .low_rank import LowRank
from .misfit import Misfit

MIN_STEPS = 5
AGE = 3


@dataclass
class _Layout:
    """The factors and one slack variable as a single real vector."""

    shape: tuple[int, int]
    rank: int
    hermitian: bool
    dtype: type

    def factors(self, vector: Array) -> tuple[Array, Array]:
        rows: Array = vector[:-1].view(self.dtype).reshape(-1, self.rank)
        return (rows, rows) if self.hermitian else (rows[: self.shape[0]], rows[self.shape[0] :])

    def pack(self, left: Array, right: Array, slack: float) -> Array:
        rows = self.shape[0] if self.hermitian else sum(self.shape)
        vector = np.empty(rows * self.rank * np.dtype(self.dtype).itemsize // 8 + 1)
        first, second = self.factors(vector)
        first[:], vector[-1] = left, slack
        if not self.hermitian:
            second[:] = right
        return vector


class Refiner:
    """L-BFGS on ``W = L Rᴴ``, where ``‖W‖* = min ½(‖L‖² + ‖R‖²)`` makes the penalty smooth.

    Under a bound, the factors and a slack variable are scaled onto a sphere, which turns the
    constraint into an unconstrained problem that is always feasible.
    """

    def __init__(
        self, misfit: Misfit, domain: Domain, matrix: LowRank, multiplier: float, curvature: float
    ) -> None:
        self._misfit, self._domain = misfit, domain
        self._layout = _Layout(matrix.shape, matrix.rank, matrix.hermitian, self._misfit.dtype)
        self._share = 1.0 if matrix.hermitian else 0.5  # the trace norm per squared length
        self._rounds, self.stuck, self.stationarity = 0, False, 0.0

        left, right = matrix.factors()
        radius = self._domain.radius
        unused = radius - matrix.values.sum() if self._domain.bounded else 0.0
        slack = np.sqrt(unused / self._share) if unused > 1e-12 * radius else 0.0
        first, second = self._misfit.factor_curvatures(left, right, curvature)
        ridge = multiplier + 1e-3 * curvature * matrix.values
        both_parts = 1 + 1j if np.iscomplexobj(left) else 1
        diagonal = self._layout.pack(
            both_parts * (first + ridge),
            both_parts * (second + ridge),
            ridge.max() + curvature * inner(matrix.values, matrix.values) * (slack / radius) ** 2,
        )
        start = self._layout.pack(left, right, slack)
        self._steps = lbfgs(self._objective, start, 2 * self._share * diagonal)
        self._position, self._norm = next(self._steps)

    @property
    def stale(self) -> bool:
        """Whether to start afresh, with balanced factors and a new preconditioner."""
        return self.stuck or self._rounds >= AGE

    def run(self, reduction: float, max_steps: int) -> LowRank:
        """Step until the gradient has shrunk by ``reduction``, within limits."""
        goal = reduction * self._norm
        for taken in range(1, max_steps + 1):
            state = next(self._steps, None)
            if state is None:
                self.stuck = True
                break
            self._position, self._norm = state
            if taken >= MIN_STEPS and self._norm <= goal:
                break
        self._rounds += 1
        scaled = self._on_sphere(self._position)[0]
        length = np.sqrt(inner(scaled[:-1], scaled[:-1]))
        self.stationarity = 0.0 if self.stuck else self._norm / (2 * self._share * length + TINY)
        return LowRank.from_factors(*self._layout.factors(scaled))

    def _on_sphere(self, position: Array) -> tuple[Array, float]:
        if not self._domain.bounded:
            return position, 1.0
        scale = np.sqrt(self._domain.radius / (self._share * inner(position, position)))
        return scale * position, scale

    def _objective(self, position: Array) -> tuple[float, Array]:
        position, scale = self._on_sphere(position)
        value, left, right = self._misfit.factor_gradient(*self._layout.factors(position))
        gradient = self._layout.pack(left, right, 0.0)
        squared_length, alpha = inner(position, position), self._domain.alpha
        weight = -inner(gradient, position) / squared_length if self._domain.bounded else alpha
        gradient += weight * position
        if 2 * self._share * scale != 1:
            gradient *= 2 * self._share * scale
        return value + alpha * self._share * squared_length, gradient


def polish(
    misfit: Misfit, matrix: LowRank, reduction: float = 1e-6, max_steps: int = 300
) -> LowRank:
    """Minimise a smooth misfit near an orthonormal ``matrix``, at its rank and with no penalty.

    It stops once the gradient has shrunk by ``reduction``.
    """
    if not matrix.rank:
        return matrix
    curvature = misfit.curvature(matrix) / matrix.squared_norm() or 1.0
    return Refiner(misfit, TracePenalty(0.0), matrix, 0.0, curvature).run(reduction, max_steps)
