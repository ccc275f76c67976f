"""Unpenalised descent on the factors, which can be paused without losing its memory."""

from itertools import islice

import numpy as np

from .._solvers.arrays import Array
from .._solvers.lbfgs import lbfgs
from .._solvers.low_rank import LowRank
from .._solvers.misfit import Misfit


class Descent:
    """L-BFGS from a nonzero orthonormal ``matrix``. ``value`` is the loss where it stands."""

    def __init__(self, misfit: Misfit, matrix: LowRank, flatness: float = 1.0) -> None:
        """``flatness`` is roughly how many times less than its bound the loss curves."""
        self._misfit, self._rank = misfit, matrix.rank
        self.value, self.stuck = np.inf, False
        left, right = matrix.factors()
        curvature = (misfit.curvature(matrix) / matrix.squared_norm() or 1.0) / flatness
        both_parts = 1 + 1j if np.iscomplexobj(left) else 1
        first, second = (
            np.broadcast_to(both_parts * (part + 1e-3 * curvature * matrix.values), factor.shape)
            for part, factor in zip(
                misfit.factor_curvatures(left, right, curvature), (left, right), strict=True
            )
        )
        self._steps = lbfgs(self._objective, self._pack(left, right), 2 * self._pack(first, second))
        self._position = next(self._steps)[0]

    def advance(self, steps: int, goal: float = 0.0) -> None:
        """Take this many steps, or fewer if the loss reaches ``goal``."""
        taken = 0
        for self._position, *_ in islice(self._steps, steps):  # noqa: B020
            taken += 1
            if self.value <= goal:
                return
        self.stuck = taken < steps

    @property
    def matrix(self) -> LowRank:
        return LowRank.from_factors(*self._factors(self._position))

    def _pack(self, left: Array, right: Array) -> Array:
        rows = left if self._misfit.hermitian else np.vstack([left, right])
        return np.ascontiguousarray(rows, self._misfit.dtype).reshape(-1).view(float)

    def _factors(self, position: Array) -> tuple[Array, Array]:
        rows: Array = position.view(self._misfit.dtype).reshape(-1, self._rank)
        height = self._misfit.shape[0]
        return (rows, rows) if self._misfit.hermitian else (rows[:height], rows[height:])

    def _objective(self, position: Array) -> tuple[float, Array]:
        self.value, left, right = self._misfit.factor_gradient(*self._factors(position))
        gradient = self._pack(left, right)
        return self.value, 2 * gradient if self._misfit.hermitian else gradient
