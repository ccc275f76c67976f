"""The level of the noise in a residual, and what noise alone can make a fit gain."""

import numpy as np

from skrank._backend.arrays import TINY, Array

MEDIAN_SIZE = 0.6745  # of a standard normal variable
# In standard deviations. The first two keep 95% of the efficiency of least squares.
HUBER_THRESHOLD, BIWEIGHT_CUT, OUTLIER_CUT = 1.345, 4.685, 3.5
CUT = 5  # standard deviations: wide enough to take in most of a skewed column's tail
WIDENINGS = 3  # of that cut; many more would let it creep over gross errors too
UPPER, UPPER_SIZE = 0.8, 1.2816  # a quantile that sees a skewed tail, and its size if normal
ROUNDING = 1e-12  # a column that varies by less than this share of its size is constant


def robust_scale(residuals: Array, fitted_share: float = 0.0) -> float:
    """The standard deviation of the inliers, from the median size of the nonzero residuals.

    A fit can zero as many residuals as it has parameters, so their share moves the quantile up.
    """
    sizes = np.abs(residuals[residuals != 0])
    if not sizes.size:
        return 0.0
    position = int(sizes.size * (0.5 + 0.4 * min(fitted_share, 1.0)))
    return float(np.partition(sizes, position)[position]) / MEDIAN_SIZE


def row_quantiles(rows: Array, share: float) -> Array:
    """Of each row without its holes, midway between two neighbours; 0 for one without data."""
    ordered, each = np.array(rows, float, order="C"), np.arange(len(rows))
    ordered.sort(axis=1)
    place = share * np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
    low, high = (ordered[each, rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
    return np.nan_to_num(low / 2 + high / 2)


def medians(rows: Array) -> Array:
    return row_quantiles(rows, 0.5)


def weighted_quantiles(values: Array, weights: Array, shares: Array | float = 0.5) -> Array:
    """The least values at or below which these shares of the weight lie: by default, the median."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, totals[-1] * shares)]]


def spreads(rows: Array) -> Array:
    """Each row's standard deviation without its gross errors; for a constant one, its size or 1.

    On clean data, even skewed or binary ones, it is near the plain standard deviation, so that the
    components are near those of a standardised table.
    """
    centre = medians(rows)[:, None]
    deviations = rows - centre
    sizes = np.abs(deviations)
    sizes[sizes <= ROUNDING * np.abs(centre)] = 0
    typical = medians(np.where(sizes > 0, sizes, np.nan)) / MEDIAN_SIZE  # ties say nothing of it
    constant = np.where(centre != 0, np.abs(centre), 1.0).ravel()
    return np.where(typical > 0, inlier_spreads(deviations, typical), constant)


def inlier_spreads(deviations: Array, typical: Array, about_mean: bool = True) -> Array:
    """The standard deviation of each row's values within `CUT` times it, from a ``typical`` size.

    It starts from an upper quantile if that is more, unless a gap shows it to be among errors.
    """
    sizes = np.abs(deviations)
    upper = row_quantiles(sizes, UPPER)
    between = (sizes > CUT * typical[:, None]) & (sizes < upper[:, None] / 2)
    apart = (upper > 2 * CUT * typical) & (between.mean(axis=1) < 0.02)
    first = np.maximum(typical, np.where(apart, 0, upper / UPPER_SIZE))
    with np.errstate(over="ignore"):
        deviations = deviations / (first[:, None] + TINY)
    sizes, spread = np.abs(deviations), np.ones(len(first))
    for _ in range(WIDENINGS + 1):
        inside = sizes <= CUT * np.maximum(spread, 1)[:, None]
        counts, kept = np.maximum(inside.sum(axis=1), 1), np.where(inside, deviations, 0)
        means = kept.sum(axis=1) / counts if about_mean else 0
        before, variances = spread, np.einsum("ij,ij->i", kept, kept) / counts - means**2
        if np.array_equal(spread := np.sqrt(np.maximum(variances, 0)), before):
            break
    return first * spread


def level_steps(table: Array) -> Array:
    """For each column with ties at its median, the step to the nearest other value; else 0."""
    sizes = np.abs(table - medians(table.T))
    steps = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    return np.where(np.isfinite(steps) & (np.count_nonzero(sizes == 0, axis=0) > 1), steps, 0.0)


def noise_edge(shape: tuple[int, int], squares: float, rank: int = 0) -> float:
    """The top singular value of noise that has this sum of squares outside ``rank`` directions.

    An m × n matrix of noise σ has one of σ(√m + √n), by Marchenko and Pastur's law.
    """
    sides = np.maximum(np.subtract(shape, rank), 1)
    return float(np.sqrt(squares) * (1 / np.sqrt(sides)).sum())


def is_significant(gain: float, parameters: int, variance: float) -> bool:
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
