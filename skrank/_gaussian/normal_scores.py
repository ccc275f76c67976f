"""Monotone maps that make each column of a table standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array

KNOTS = 16  # enough to follow a column's shape, and too few to follow its sample


class NormalScores(NamedTuple):
    """Piecewise linear, and of slope 1 beyond the data. One-hot columns are left as they are."""

    knots: list[Array]  # for each column, its values over their scores
    limits: Array  # (2, columns): what no value passes, or infinite

    @classmethod
    def fit(cls, table: Array, one_hot: Array, zeros: Array) -> "NormalScores":
        """``zeros`` is where each column's raw zero lies: a column that stays above it is bounded.

        Its bound is half of its least value. A least or greatest value that is tied is a bound too.
        """
        knots, limits = [], np.repeat([[-np.inf], [np.inf]], table.shape[1], axis=1)
        for j, column in enumerate(table.T):
            values, counts = np.unique(column[column == column], return_counts=True)
            points = np.zeros((2, 1))
            if len(values) and not one_hot[j]:
                scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
                grid = np.linspace(scores[0], scores[-1], KNOTS if len(values) > KNOTS else 1)
                points = np.array([values, scores])
                if len(values) > KNOTS:  # a heavy tie keeps a knot of its own
                    grid = np.union1d(grid, scores[counts > counts.sum() / KNOTS])
                    points = np.array([np.interp(grid, scores, values), grid])
                least = (zeros[j] + values[0]) / 2 if values[0] > zeros[j] - 1e-9 else -np.inf
                limits[0, j] = values[0] if counts[0] > 2 else least
                limits[1, j] = values[-1] if counts[-1] > 2 else np.inf
            knots.append(points)
        return cls(knots, limits)

    def score(self, j: int, values: Array) -> Array:
        return _extended(values, *self.knots[j])

    def value(self, j: int, scores: Array) -> Array:
        return _extended(scores, *self.knots[j][::-1])

    def scores(self, table: Array) -> Array:
        return np.column_stack([self.score(j, column) for j, column in enumerate(table.T)])


def _extended(x: Array, knots: Array, heights: Array) -> Array:
    inside = np.clip(x, knots[0], knots[-1])
    return np.interp(inside, knots, heights) + (x - inside)
