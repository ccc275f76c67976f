"""The scale on which the detector models each column: linear, or logarithmic if it is skewed."""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import row_quantiles

from .gaussian_rows import LARGEST, standardised


class Scaling(NamedTuple):
    """A column with a knee k is replaced by ``asinh(x / k)``, with its slope 1 at the centre.

    That is a logarithm well above the knee, but also takes zero and negative values.
    """

    centres: Array
    scales: Array
    knees: Array  # 0 in a linear column

    def applied(self, numbers: Array) -> Array:
        table = standardised(numbers, self.centres, self.scales)
        if (at := self.knees > 0).any():
            logs = np.arcsinh(standardised(numbers[:, at], 0 * self.knees[at], self.knees[at]))
            table[:, at] = (logs - self._origins) * self._slopes
        return table

    def undone(self, table: Array) -> Array:
        numbers = self.centres + self.scales * table
        if (at := self.knees > 0).any():
            logs = np.clip(table[:, at] / self._slopes + self._origins, 0, np.arcsinh(LARGEST))
            numbers[:, at] = self.knees[at] * np.sinh(logs)
        return numbers

    @property
    def _origins(self) -> Array:
        return np.arcsinh(self.centres[self.knees > 0] / self.knees[self.knees > 0])

    @property
    def _slopes(self) -> Array:
        return (np.hypot(self.centres, self.knees) / self.scales)[self.knees > 0]


def find_knees(numbers: Array) -> Array:
    """A small value of each positive column whose bulk, not only its tail, is skewed; else 0."""
    low, lower, middle, upper, high = (
        row_quantiles(numbers.T, share) for share in (0.1, 0.25, 0.5, 0.75, 0.9)
    )
    skewed = (high - middle > 2 * (middle - low)) & (upper - middle > middle - lower)
    return np.where(skewed & (low > 0) & (low < middle), low / 4, 0.0)
