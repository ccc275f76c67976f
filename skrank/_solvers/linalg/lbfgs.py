"""Preconditioned L-BFGS, as a generator.

SciPy's takes no preconditioner, cannot be paused, and stops where function values run out of
digits, long before the gradient (and so the duality gap) does.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.blas import saxpy, sdot

from skrank._backend.arrays import Array, add_up, inner
from skrank._backend.threads import map_runs

MEMORY = 6
Objective: TypeAlias = Callable[[Array], tuple[float, Array]]


class _Trial(NamedTuple):
    step: float
    position: Array
    value: float
    gradient: Array
    norm: float  # of the gradient
    curvature: float  # the move times the change in the gradient


class _InverseHessian:
    """Single precision halves the memory traffic, and a search direction needs no more."""

    def __init__(self, diagonal: Array) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque()
        # Everything is kept relative to this unit, to stay within single precision's range.
        self._unit, self._scale = float(1 / diagonal.min()), 1.0
        self._inverse = (diagonal.min() / diagonal).astype(np.float32)
        self._vector = np.empty_like(self._inverse)
        # New memory is slow on its first use. In one piece, the threads can share that cost.
        memory = np.empty((MEMORY + 1, 2, len(diagonal)), np.float32)
        map_runs(lambda run: run.fill(0), memory.reshape(-1))
        self._free = [(move, change) for move, change in memory]

    def update(self, direction: Array, gradient: Array, trial: _Trial) -> None:
        """Learn from the step along ``direction``. It overwrites the old ``gradient``."""
        if not trial.curvature > 0:
            return
        # So that move @ change = 1.
        to_move = trial.step * np.sqrt(1 / trial.curvature / self._unit)
        to_change = np.sqrt(self._unit / trial.curvature)

        def store(*parts: Array) -> tuple[float, float]:
            move, change, inverse, scratch, along, before, after = parts
            with np.errstate(over="ignore", invalid="ignore"):  # such a pair is left out
                _narrow(along, to_move, move)
                _narrow(np.subtract(after, before, out=before), to_change, change)
                np.multiply(inverse, change, out=scratch)
                return float(np.dot(move, move)), float(np.dot(change, scratch))

        vectors = self._inverse, self._vector, direction, gradient, trial.gradient
        length, weight = add_up(*map_runs(store, *self._free[-1], *vectors))
        if 1e-20 < weight < 1e20 and length < 1e30:
            self._pairs.append(self._free.pop())
            if not self._free:
                self._free.append(self._pairs.popleft())
            self._scale = 1 / weight

    def descent(self, gradient: Array, norm: float, out: Array) -> float:
        """Write the search direction to ``out``, and return the slope along it."""
        vector, weights = self._vector, []
        map_runs(lambda wide, narrow: _narrow(wide, 1 / norm, narrow), gradient, vector)
        for move, change in reversed(self._pairs):
            weights.append(sdot(move, vector))
            saxpy(change, vector, a=-weights[-1])
        vector *= self._inverse
        vector *= np.float32(self._scale)
        for move, change in self._pairs:
            saxpy(move, vector, a=weights.pop() - sdot(change, vector))

        def widen(narrow: Array, wide: Array, steepest: Array) -> float:
            np.multiply(narrow, -norm * self._unit, out=wide, dtype=np.float64)
            return float(np.dot(steepest, wide))

        return sum(map_runs(widen, vector, out, gradient))


def _narrow(vector: Array, factor: float, out: Array) -> None:
    np.multiply(vector, factor, out=out, casting="same_kind")


def _squares_and_slope(gradient: Array, direction: Array) -> tuple[float, float]:
    return float(np.dot(gradient, gradient)), float(np.dot(gradient, direction))


def lbfgs(
    objective: Objective, position: Array, diagonal: Array
) -> Iterator[tuple[Array, float, float]]:
    """Yield each position, value and gradient norm, the start first, until no step helps."""
    hessian, direction = _InverseHessian(diagonal), np.empty_like(position)
    del diagonal
    value, gradient = objective(position)
    norm = float(np.sqrt(inner(gradient, gradient)))
    while True:
        yield position, value, norm
        if not norm > 0:
            return
        slope = hessian.descent(gradient, norm, direction)
        found = _search(objective, position, value, direction, slope)
        if found is None:
            return
        hessian.update(direction, gradient, found)
        _, position, value, gradient, norm, _ = found


def _moved(position: Array, step: float, direction: Array) -> Array:
    def add(start: Array, along: Array, end: Array) -> None:
        np.add(start, along if step == 1 else np.multiply(along, step, out=end), out=end)

    moved = np.empty_like(position)
    map_runs(add, position, direction, moved)
    return moved


def _search(
    objective: Objective, position: Array, value: float, direction: Array, slope: float
) -> _Trial | None:
    """A weak Wolfe step. Below the rounding of the values, slopes alone decide (Hager, Zhang)."""
    if not -np.inf < slope < 0:
        return None
    short, long, step, best = 0.0, np.inf, 1.0, None
    for _ in range(25):
        trial = _moved(position, step, direction)
        trial_value, gradient = objective(trial)
        squares, trial_slope = add_up(*map_runs(_squares_and_slope, gradient, direction))
        rise = trial_value - value
        blurred = abs(rise) <= 1e-11 * abs(value)
        if trial_slope <= -0.8 * slope if blurred else rise <= 1e-4 * step * slope:
            curvature = step * (trial_slope - slope)
            best = _Trial(step, trial, trial_value, gradient, squares**0.5, curvature)
            if trial_slope >= 0.95 * slope or long < np.inf:
                break
            short, step = step, 4 * step
        elif short:
            break
        else:
            bend = trial_slope - slope if blurred else 2 * (rise / step - slope)
            long, step = step, step * (min(max(-slope / bend, 0.1), 0.5) if bend > 0 else 0.1)
    return best
