"""The likelihood of measurements that are means of bounded outcomes, as those of a state are.

Under a fixed trace each measurement has a range. A mean of outcomes varies less as it nears either
end, so the measurements there say far more than least squares credits them with.
"""

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.terms.intensity_losses import Poisson
from skrank._solvers.terms.losses import Nonconvex

from .data import ScaledRows

ROUNDING = 1e-9  # of a range, by which a measurement may seem to lie outside it


class Binomial(Nonconvex):
    """Half the binomial deviance on ``[low, high]``, scaled to match ``½r²`` in the middle."""

    lipschitz = False

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        counts = Poisson(1.0, weights=self._weighted(self._high - self._low) / 4)
        targets = np.clip(targets, self._low, self._high)
        above = counts.value_and_slope(measured - self._low, targets - self._low)
        below = counts.value_and_slope(self._high - measured, self._high - targets)
        return above[0] + below[0], above[1] - below[1]


def binomial_loss(data: ScaledRows, trace: float) -> Binomial | None:
    """The loss, if every unweighted y is in its range and some reach an end."""
    datafit, rows = data.datafit, data.rows.parts[0]
    if not (isinstance(datafit, LocalRows) and isinstance(rows.matrix, np.ndarray)):
        return None
    if data.layout.kind != "linear" or datafit.loss.weights is not None:
        return None
    stack = rows.matrix.reshape(-1, *data.layout.shape)
    values = np.linalg.eigvalsh(stack.astype(datafit.dtype) + stack.conj().swapaxes(1, 2))
    low, high = trace * data.scales.parts[0] / 2 * values[:, [0, -1]].T
    margin = np.minimum(datafit.targets - low, high - datafit.targets)
    slack = ROUNDING * (abs(low) + abs(high))
    at_an_end = (margin <= slack) & (high - low > slack)
    if (margin < -slack).any() or not at_an_end.any():
        return None
    return Binomial(low, high)
