"""The level of the noise in a residual, and what noise alone can make a fit gain."""

import numpy as np

from skrank._backend.arrays import Array

MEDIAN_SIZE = 0.6745  # of a standard normal variable
# In standard deviations. The first two keep 95% of the efficiency of least squares.
HUBER_THRESHOLD, BIWEIGHT_CUT, OUTLIER_CUT = 1.345, 4.685, 3.5


def robust_scale(residuals: Array, fitted_share: float = 0.0) -> float:
    """The standard deviation of the inliers, from the median size of the nonzero residuals.

    A fit can zero as many residuals as it has parameters, so their share moves the quantile up.
    """
    sizes = np.abs(residuals[residuals != 0])
    if not sizes.size:
        return 0.0
    position = int(sizes.size * (0.5 + 0.4 * min(fitted_share, 1.0)))
    return float(np.partition(sizes, position)[position]) / MEDIAN_SIZE


def stands_out(gain: float, parameters: int, variance: float) -> bool:
    """Whether one more rank, with this many parameters, lowered the loss by more than noise does.

    The best rank-one fit to noise gains twice what as many fixed parameters would. A direction
    improves the estimate from 8/3 times on (Gavish and Donoho's hard threshold, squared).
    """
    return bool(2 * gain > (8 / 3 * parameters + 3 * np.sqrt(parameters) + 3) * variance)


def hard_threshold(shape: tuple[int, int]) -> float:
    """The singular value, under unit noise, above which a direction improves the estimate.

    This is Gavish and Donoho's optimal hard threshold for a matrix of that shape.
    """
    ratio = min(shape) / max(shape)
    factor = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + np.sqrt(ratio**2 + 14 * ratio + 1))
    return float(np.sqrt(factor * max(shape)))
