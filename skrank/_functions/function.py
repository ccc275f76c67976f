"""The user's function, checked at each call against what the certificate assumes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import norm

from skrank._backend.arrays import EPSILON, TINY, Array, inner

from .cells import as_real


class Sample(NamedTuple):
    """A value and a gradient, at a point ``x``. Both vectors are real views."""

    x: Array
    value: float
    slope: Array


class ConvexFunction:
    """A convex function lies above its tangents, so each sample is held against the one before."""

    def __init__(self, fun: Callable[[Array], Any], shape: tuple[int, ...], dtype: Any) -> None:
        self._fun, self.shape, self.dtype = fun, shape, dtype
        self.calls = 0
        self._reach = 0.0  # the largest norm of a point so far
        self._noise = 0.0, TINY  # the rounding last measured, and the size of the values there
        self._last: Sample | None = None

    def __call__(self, x: Array) -> Sample:
        sample = self._sample(x)
        if np.isfinite(sample.value):
            self._reach = max(self._reach, norm(x))
            if self._last is not None:
                self._check(self._last, sample)
                self._check(sample, self._last)
            self._last = sample
        return sample

    def probe(self, x: Array, ends: list[Array]) -> None:
        """Look toward each of ``ends``: the solver's own steps only test the gradient's direction.

        Far points reveal a function that is not convex, and near ones a wrong gradient.
        """
        for end in ends:
            for share in (0.9, 1e-2, 0.0, 1e-4):
                self(x + share * (end - x))

    def _sample(self, x: Array) -> Sample:
        """Where ``fun`` is not finite, the value is infinite."""
        self.calls += 1
        with np.errstate(all="ignore"):  # a trial step may overflow
            returned = self._fun(x.view(self.dtype).reshape(self.shape).copy())
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise ValueError(
                "fun must return the pair (value, gradient), as under SciPy's jac=True. It "
                f"returned a {type(returned).__name__}."
            )
        value, slope = (
            p.toarray() if scipy.sparse.issparse(p) else np.asarray(p) for p in returned
        )
        if value.size != 1 or value.dtype == object or slope.shape != self.shape:
            raise ValueError(
                f"fun must return one number and a gradient of shape {self.shape}, like its "
                f"argument. It returned {value!s:.40} and a gradient of shape {slope.shape}."
            )
        if abs(value.imag) > 1e-6 * (1 + abs(value.real)):
            raise ValueError(f"fun returned the value {value.item()}. It must be real.")
        if np.iscomplexobj(slope) and self.dtype is float:
            raise ValueError(
                "fun returned a complex gradient for a real W. Pass dtype=complex, or return the "
                "gradient's real part."
            )
        finite = np.isfinite(value).all() and np.isfinite(slope).all()
        slope = as_real(slope.astype(self.dtype).ravel())
        return Sample(x, float(value.real.item()) if finite else np.inf, slope)

    def _check(self, start: Sample, end: Sample) -> None:
        """Raise if ``end`` lies below the tangent at ``start`` by more than ``fun``'s rounding."""
        move = end.x - start.x
        predicted = inner(start.slope, move)
        shortfall = start.value + predicted - end.value
        size = max(abs(start.value), abs(end.value), abs(predicted))
        known = self._noise[0] * min(size / self._noise[1], 1)
        if shortfall <= 100 * max(EPSILON * size, known) or not move.any():
            return
        if shortfall <= 1e-6 * inner(np.abs(start.slope), np.abs(move)):  # a float32 gradient
            return
        # Rounding is what is left in high differences of close values (Moré and Wild, 2011).
        for spacing in np.array([1e-4, 1e-2]) * self._reach / norm(move):
            values = [self._sample(start.x + k * spacing * move).value for k in range(10)]
            if len(set(values)) == len(values):  # else they are too close to differ
                break
        if not np.isfinite(values).all():
            return
        self._noise = np.abs(np.diff(values, 5)).max() / 10, size
        if shortfall <= 100 * self._noise[0]:
            return
        measured = (4 * values[1] - 3 * values[0] - values[2]) / (2 * spacing)
        if abs(measured - predicted) > shortfall / 2:
            note = ", with ∂f/∂Re + i·∂f/∂Im for a complex W" if self.dtype is complex else ""
            raise ValueError(
                f"The gradient of fun disagrees with its values: along one step it gives a slope "
                f"of {predicted:.6g}, and the values give {measured:.6g}. Check its sign and its "
                f"constant factors{note}, and that fun is smooth and the same at every call."
            )
        raise ValueError(
            f"fun is not convex: a value lies {shortfall:.3g} below the tangent at another point, "
            "so the duality gap would prove nothing. Pass a convex function."
        )
