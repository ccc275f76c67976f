"""Descent on the factors, at a fixed rank."""

from collections import deque

import numpy as np
from scipy.linalg.blas import daxpy

from skrank._backend.arrays import TINY, Array, adjoint, inner
from skrank._backend.threads import map_runs
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.lbfgs import lbfgs
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import Regularizer, TracePenalty

MIN_STEPS = 8
RECENT_STEPS = 3  # over which a gain is judged: one step of L-BFGS can be poor by chance


def _fill(out: Array, values: Array) -> None:
    if values.shape == out.shape:
        map_runs(np.copyto, out, values)
    else:
        out[:] = values


class _FactoredObjective:
    """The objective in ``W = L Rᴴ``, where ``‖W‖* = min ½(‖L‖² + ‖R‖²)`` is smooth.

    Its argument is one real vector: the factors, then a slack variable. Under a bound that vector
    is scaled onto a sphere, which leaves an unconstrained problem that is always feasible.
    """

    def __init__(self, datafit: Datafit, regularizer: Regularizer, rank: int) -> None:
        self._datafit, self._domain, self._rank = datafit, regularizer, rank
        self.share = 1.0 if datafit.hermitian else 0.5  # the trace norm per squared length

    def factors(self, vector: Array) -> tuple[Array, Array]:
        rows: Array = vector[:-1].view(self._datafit.dtype).reshape(-1, self._rank)
        height = self._datafit.shape[0]
        return (rows, rows) if self._datafit.hermitian else (rows[:height], rows[height:])

    def turned(self, left: Array, right: Array, back: bool = False) -> tuple[Array, Array]:
        """Factors given along the datafit's axes, in its own coordinates; or ``back``."""
        if self._datafit.axes is None:
            return left, right
        first, second = map(adjoint, self._datafit.axes) if back else self._datafit.axes
        right = second @ right
        return (right if self._datafit.hermitian else first @ left), right

    def pack(self, left: Array, right: Array, slack: float) -> Array:
        datafit = self._datafit
        rows = datafit.shape[0] if datafit.hermitian else sum(datafit.shape)
        vector = np.empty(rows * self._rank * np.dtype(datafit.dtype).itemsize // 8 + 1)
        first, second = self.factors(vector)
        _fill(first, left)
        if not datafit.hermitian:
            _fill(second, right)
        vector[-1] = slack
        return vector

    def on_sphere(self, position: Array) -> tuple[Array, float]:
        if not self._domain.bounded:
            return position, 1.0
        scale = np.sqrt(self._domain.radius / (self.share * inner(position, position)))
        return scale * position, scale

    def __call__(self, position: Array) -> tuple[float, Array]:
        position, scale = self.on_sphere(position)
        value, left, right = self._datafit.factor_gradient(*self.turned(*self.factors(position)))
        gradient = self.pack(*self.turned(left, right, back=True), 0.0)
        squared_length, alpha = inner(position, position), self._domain.alpha
        weight = -inner(gradient, position) / squared_length if self._domain.bounded else alpha
        daxpy(position, gradient, a=weight)
        if 2 * self.share * scale != 1:
            gradient *= 2 * self.share * scale
        return value + alpha * self.share * squared_length, gradient


class Descent:
    """L-BFGS on the factors of a nonzero matrix, which can be paused without losing its memory.

    ``multiplier`` (the penalty, in effect) and ``curvature`` shape the preconditioner.
    """

    def __init__(
        self,
        datafit: Datafit,
        regularizer: Regularizer,
        matrix: LowRank,
        multiplier: float,
        curvature: float,
    ) -> None:
        objective = self._objective = _FactoredObjective(datafit, regularizer, matrix.rank)
        unused = regularizer.radius - matrix.values.sum() if regularizer.bounded else 0.0
        slack = np.sqrt(unused / objective.share) if unused > 1e-12 * regularizer.radius else 0.0

        left, right = objective.turned(*matrix.factors(), back=True)
        # It stands in for the curvature that a rough diagonal misses.
        ridge = multiplier + (1e-12 if datafit.axes else 1e-3) * curvature * matrix.values
        both_parts = 1 + 1j if np.iscomplexobj(left) else 1
        first, second = datafit.factor_curvatures(left, right, curvature)
        third = curvature * inner(matrix.values, matrix.values) * (slack / regularizer.radius) ** 2
        diagonal = objective.pack(
            both_parts * (first + ridge), both_parts * (second + ridge), third + ridge.max()
        )
        diagonal *= 2 * objective.share
        self._steps = lbfgs(objective, objective.pack(left, right, slack), diagonal)
        del left, right, first, second, diagonal
        self._position, self.value, self._norm = next(self._steps)
        self.passes = 1  # over the data, apart from those that a line search rejects
        self.stuck = False  # as stationary as rounding allows
        self._values = deque([self.value], RECENT_STEPS + 1)

    def advance(
        self, steps: int, goal: float = -np.inf, reduction: float = 0.0, gain: float = 0.0
    ) -> "Descent":
        """Take this many steps, or fewer once `value`, the gradient or `gain` has fallen enough."""
        small = reduction * self._norm
        for taken in range(1, steps + 1):
            state = next(self._steps, None)
            if state is None:
                self.stuck = True
                break
            self._position, self.value, self._norm = state
            self._values.append(self.value)
            self.passes += 1
            stationary = taken >= MIN_STEPS and self._norm <= small
            if self.value <= goal or stationary or self.gain < gain:
                break
        return self

    @property
    def gain(self) -> float:
        """A bound on what the last few steps saved, rounding included."""
        if self.stuck or len(self._values) <= RECENT_STEPS:
            return 0.0 if self.stuck else np.inf
        return abs(self._values[0] - self.value) + 1e-13 * abs(self.value)

    @property
    def matrix(self) -> LowRank:
        position = self._objective.on_sphere(self._position)[0]
        return LowRank.from_factors(*self._objective.turned(*self._objective.factors(position)))

    @property
    def stationarity(self) -> float:
        """The gradient that is left, in the units of the penalty."""
        length = np.sqrt(inner(self._position[:-1], self._position[:-1]))
        return 0.0 if self.stuck else self._norm / (2 * self._objective.share * length + TINY)


def polish(
    datafit: Datafit, matrix: LowRank, reduction: float = 1e-6, max_steps: int = 300
) -> LowRank:
    """Minimise a smooth datafit near an orthonormal ``matrix``, at its rank and with no penalty."""
    if not matrix.rank:
        return matrix
    curvature = datafit.curvature(matrix) / (matrix.squared_norm() + TINY) or 1.0
    descent = Descent(datafit, TracePenalty(0.0), matrix, 0.0, curvature)
    return descent.advance(max_steps, reduction=reduction).matrix
