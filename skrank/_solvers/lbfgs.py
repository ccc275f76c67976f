"""Preconditioned L-BFGS, as a generator.

SciPy's takes no preconditioner, cannot be paused, and stops where function values run out of
digits, long before the gradient (and so the duality gap) does.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import saxpy, sdot

from .arrays import Array

MEMORY = 6
Objective: TypeAlias = Callable[[Array], tuple[float, Array]]


class _InverseHessian:
    """Single precision halves the memory traffic, and a search direction needs no more."""

    def __init__(self, diagonal: Array) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        # Everything is kept relative to this unit, to stay within single precision's range.
        self._unit, self._scale = float(1 / diagonal.min()), 1.0
        self._inverse = _single(1 / diagonal, 1 / self._unit)

    def update(self, move: Array, change: Array) -> None:
        curvature = float(move @ change)
        if not curvature > 0:
            return
        with np.errstate(over="ignore", invalid="ignore"):  # such a pair is left out
            move = _single(move, np.sqrt(1 / curvature / self._unit))  # so that move @ change = 1
            change = _single(change, np.sqrt(self._unit / curvature))
            weight = float(sdot(change, self._inverse * change))
            length = float(sdot(move, move))
        if 1e-20 < weight < 1e20 and length < 1e30:
            self._pairs.append((move, change))
            self._scale = 1 / weight

    def descent(self, gradient: Array, norm: float) -> Array:
        vector, weights = _single(gradient, 1 / norm), []
        for move, change in reversed(self._pairs):
            weights.append(sdot(move, vector))
            saxpy(change, vector, a=-weights[-1])
        vector *= self._inverse
        vector *= np.float32(self._scale)
        for move, change in self._pairs:
            saxpy(move, vector, a=weights.pop() - sdot(change, vector))
        return np.multiply(vector, -norm * self._unit, dtype=np.float64)


def _single(vector: Array, factor: float) -> Array:
    return np.multiply(vector, factor, out=np.empty(len(vector), np.float32), casting="same_kind")


def lbfgs(
    objective: Objective, position: Array, diagonal: Array
) -> Iterator[tuple[Array, float, float]]:
    """Yield each position, value and gradient norm, the start first, until no step helps."""
    hessian = _InverseHessian(diagonal)
    del diagonal
    value, gradient = objective(position)
    while True:
        norm = float(np.sqrt(gradient @ gradient))
        yield position, value, norm
        if not norm > 0:
            return
        found = _search(objective, position, value, gradient, hessian.descent(gradient, norm))
        if found is None:
            return
        move, position, value, following = found
        hessian.update(move, np.subtract(following, gradient, out=gradient))
        gradient = following


def _search(
    objective: Objective, position: Array, value: float, gradient: Array, direction: Array
) -> tuple[Array, Array, float, Array] | None:
    """A weak Wolfe step. Below the rounding of the values, slopes alone decide (Hager, Zhang)."""
    slope = float(gradient @ direction)
    if not -np.inf < slope < 0:
        return None
    short, long, step, best = 0.0, np.inf, 1.0, None
    for _ in range(25):
        move = direction if step == 1 else step * direction
        trial = position + move
        trial_value, trial_gradient = objective(trial)
        trial_slope, rise = float(trial_gradient @ direction), trial_value - value
        blurred = abs(rise) <= 1e-11 * abs(value)
        if trial_slope <= -0.8 * slope if blurred else rise <= 1e-4 * step * slope:
            best = move, trial, trial_value, trial_gradient
            if trial_slope >= 0.95 * slope or long < np.inf:
                break
            short, step = step, 4 * step
        elif short:
            break
        else:
            bend = trial_slope - slope if blurred else 2 * (rise / step - slope)
            long, step = step, step * (min(max(-slope / bend, 0.1), 0.5) if bend > 0 else 0.1)
    return best
