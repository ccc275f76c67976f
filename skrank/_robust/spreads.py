"""The columns' robust spreads, and the warning for tables that need them."""

from typing import Any

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._backend.warnings import warn
from skrank._data.frames import column_label
from skrank._fitting.noise import MEDIAN_SIZE, OUTLIER_CUT

CUT = 5  # standard deviations: wide enough to take in most of a skewed column's tail
WIDENINGS = 3  # of that cut; many more would let it creep over gross errors too
UPPER, UPPER_SIZE = 0.8, 1.2816  # a quantile that sees a skewed tail, and its size if normal
ROUNDING = 1e-12  # a column that varies by less than this share of its size is constant
UNEVEN = 10  # a spread this many times the lower quartile of all spreads suggests another unit
ALONE = 0.8  # the share of a column in the subspace at which it is a component of its own
MANY = 0.05  # a smaller share of rejected columns may really be corrupt
NEXT_LEVEL = 1.5  # steps: the next level of a discrete column, such as a rare 1, is no gross error
CHANCE = 5  # over the root of the count: four standard errors of a median size
SAMPLED_ROWS, SAMPLED_COLUMNS = 100, 300
FEWEST_ROWS, SAMPLED_CELLS = 40, 100_000  # for the noise of each column


def _quantiles(rows: Array, share: float) -> Array:
    """Of each row without its holes, midway between two neighbours; 0 for one without data."""
    ordered, each = np.array(rows, float, order="C"), np.arange(len(rows))
    ordered.sort(axis=1)
    place = share * np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
    low, high = (ordered[each, rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
    return np.nan_to_num(low / 2 + high / 2)


def medians(rows: Array) -> Array:
    return _quantiles(rows, 0.5)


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
    first = np.maximum(typical, _quantiles(sizes, UPPER) / UPPER_SIZE)[:, None] + TINY
    with np.errstate(over="ignore"):
        deviations, spread = deviations / first, np.ones(first.shape)
    for _ in range(WIDENINGS + 1):
        inside = np.abs(deviations) <= CUT * np.maximum(spread, 1)
        counts, kept = np.maximum(inside.sum(axis=1), 1), np.where(inside, deviations, 0)
        variances = np.einsum("ij,ij->i", kept, kept) / counts - (kept.sum(axis=1) / counts) ** 2
        spread = np.sqrt(np.maximum(variances, 0))[:, None]
    constant = np.where(centre != 0, np.abs(centre), 1.0)
    return np.where(first > TINY, first * spread, constant).ravel()


def level_steps(table: Array) -> Array:
    """For each column with ties at its median, the step to the nearest other value; else 0."""
    sizes = np.abs(table - medians(table.T))
    steps = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    return np.where(np.isfinite(steps) & (np.count_nonzero(sizes == 0, axis=0) > 1), steps, 0.0)


def column_cutoffs(table: Array, low_rank: Array, cutoff: float, ceiling: float) -> Array | None:
    """Wider cutoffs, up to a ceiling, if these rows show columns with more noise or few levels."""
    if len(table) < FEWEST_ROWS:
        return None
    own = OUTLIER_CUT * medians(np.abs(table - low_rank).T) / MEDIAN_SIZE
    own = np.maximum(own, NEXT_LEVEL * level_steps(table))
    noisier = own > cutoff * (1 + CHANCE / np.sqrt(len(table)))
    wider = np.minimum(own, max(ceiling, cutoff))
    return np.where(noisier, wider, cutoff) if noisier.any() else None


def warn_of_units(X: Any, rows: Any, low_rank: Any, components: Array, cutoff: float) -> None:
    """Warn if a column with a far larger spread became a component, or is taken for errors.

    Uneven spreads alone prove nothing: a video or a spectrum has them in one unit.
    """
    height, width = rows.shape
    alone = np.einsum("kj,kj->j", components, components) > ALONE
    columns = np.union1d(np.arange(0, width, -(-width // SAMPLED_COLUMNS)), np.flatnonzero(alone))
    step = -(-height // SAMPLED_ROWS)
    cells = np.asarray(rows[::step][:, columns], float).T
    sizes = medians(np.abs(cells - medians(cells)[:, None]))
    if not sizes.any():
        return
    large = sizes > UNEVEN * np.quantile(sizes[sizes > 0], 0.25, method="lower")
    if not large.any():
        return
    residuals = medians(np.abs(cells - np.asarray(low_rank[::step][:, columns]).T))
    rejected = large & (residuals > np.maximum(cutoff, sizes) / 2)
    blamed = columns[large & alone[columns] | rejected & (rejected.mean() >= MANY)]
    if len(blamed):
        names = ", ".join(column_label(X, j) for j in blamed[:5])
        warn(
            f"The columns' units decide this fit: column {names} varies over {UNEVEN} times as "
            "much as others, and became a component or was taken for gross errors. Set scale=True."
        )
