"""The columns' robust spreads, and the warning for tables that need them."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.warnings import warn
from skrank._data.frames import column_label
from skrank._fitting.noise import MEDIAN_SIZE, OUTLIER_CUT, level_steps, medians

UNEVEN = 10  # a spread this many times the lower quartile of all spreads suggests another unit
ALONE = 0.8  # the share of a column in the subspace at which it is a component of its own
MANY = 0.05  # a smaller share of rejected columns may really be corrupt
NEXT_LEVEL = 1.5  # steps: the next level of a discrete column, such as a rare 1, is no gross error
CHANCE = 5  # over the root of the count: four standard errors of a median size
SAMPLED_ROWS, SAMPLED_COLUMNS = 100, 300
FEWEST_ROWS, SAMPLED_CELLS = 40, 100_000  # for the noise of each column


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
