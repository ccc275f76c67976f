"""The rows of a table as draws from one Gaussian, fitted by EM.

Unlike a low-rank matrix it can use weak correlations and exact relations between a few columns.
"""

from collections.abc import Iterator

import numpy as np

from skrank._backend.arrays import Array
from skrank._gaussian.em import Moments, complete, fit_em
from skrank._gaussian.holes import precision_of
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.mixture import Gaussians
from skrank._solvers.linalg import lapack

MAX_STEPS = 30
START_SHARE = 0.1  # of a column's variance, that the others are first taken to leave
LEAST_NOISE = 1e-9  # as a share of a column's variance
ONE_HOT_NOISE = 0.5  # the same for a level, which the others would otherwise explain exactly
RARE = 0.15  # by this much does the share of holes in a rare column exceed the usual one
CHANCE = 1.5  # times its expected deviance: what a set of equal eigenvalues may show
MOST_COLUMNS = 500
WORK_PER_ENTRY = 5000  # multiplications in one step
LEAST_SHARE = 0.1  # of the cells: a dense table must not outgrow the entries


def suits_gaussian(counts: Array, width: int) -> bool:
    """Whether rows with these numbers of entries cost at most a fixed amount for each."""
    height, count = len(counts), counts.sum()
    if not 1 < width <= min(2 * height, MOST_COLUMNS) or count < LEAST_SHARE * height * width:
        return False
    return bool(((width - counts) ** 3.0).sum() + 10 * width**3 <= WORK_PER_ENTRY * count)


def fit_gaussian(
    table: Array,
    start: Array | Gaussians,
    fit_means: bool,
    one_hot: Array | None = None,
    prior: float = 1.0,
) -> tuple[Array, FactorModel]:
    """The means and the covariance of a table with NaN holes.

    ``start`` is a guess at every cell, or a Gaussian that was fitted to most of them.
    ``prior`` is the share of the usual shrinkage to apply.
    """
    (height, width), missing = table.shape, np.isnan(table)
    unseen = np.zeros((width, width))
    if isinstance(start, Gaussians):
        start, unseen = complete(table, start)
    lowest, highest = np.fmin.reduce(table), np.fmax.reduce(table)
    varies = highest > lowest if fit_means else np.maximum(highest, -lowest) > 0
    means = np.where(np.isnan(lowest), start.mean(axis=0), lowest) * fit_means
    if not varies.any():
        return means, FactorModel.of(np.zeros((width, 0)), np.ones(width))
    table, missing = table[:, varies], missing[:, varies]
    completed = np.where(missing, start[:, varies], table)
    unique, unseen = completed.var(axis=0), unseen[varies][:, varies]
    floors = 0.0 if one_hot is None else ONE_HOT_NOISE * unique * one_hot[varies]
    for j, variance in _regress_rare_columns(completed, missing):
        unseen[j] = unseen[:, j] = 0.0
        unseen[j, j] = variance * missing[:, j].sum()
    covariance, unique = np.zeros(0), START_SHARE * unique

    def m_step(moments: Moments) -> Gaussians:
        nonlocal covariance, unique
        dropped = moments.means[0] * (not fit_means)
        scatter = moments.scatters[0] + height * np.outer(dropped, dropped)
        for _ in range(1 if covariance.size else 5):
            unique = np.maximum(_unique_variances(scatter, unique, height), floors)
        covariance = _covariance(scatter, unique, height, prior)
        return Gaussians(
            moments.sizes, moments.means - dropped, precision_of(covariance)[None], False
        )

    first = m_step(Moments.of(completed, np.ones((1, height)), unseen))
    means[varies] = fit_em(table, first, m_step, MAX_STEPS).means[0]

    pairs = height * (1 - missing.mean()) ** 2  # how many rows see two given columns
    values, vectors = _whitened_spectrum(covariance, unique)
    values, rank = _level_noise(values, pairs)
    if rank > len(values) / 2:  # a few tight relations may lie below the noise
        values[:rank] = _level_noise(values[:rank], pairs)[0]
    loadings, noise = np.zeros((width, rank)), np.ones(width)
    strengths = np.sqrt(np.maximum(values[:rank] - values[-1], 0))
    loadings[varies] = np.sqrt(unique)[:, None] * vectors[:, :rank] * strengths
    noise[varies] = values[-1] * unique
    noise[~varies] = noise[varies].min()
    return means, FactorModel.of(loadings, noise)


def _regress_rare_columns(table: Array, missing: Array) -> Iterator[tuple[int, float]]:
    """Fill the columns with unusually many holes by ridge regression; yields each one's variance.

    EM moves a column only by the share of it that is observed, so it must start near its end.
    """
    shares = missing.mean(axis=0)
    for j in np.flatnonzero((shares > np.median(shares) + RARE) & (np.sum(~missing, axis=0) > 2)):
        others, seen = np.delete(table, j, axis=1), ~missing[:, j]
        others -= others[seen].mean(axis=0)
        others /= others.std(axis=0) + 1e-200
        left, values, right = lapack.svd(others[seen])
        level = table[seen, j].mean()
        # A row for each ridge. The one with the least error, leaving each row out in turn, is kept.
        kept = values**2 / (values**2 + np.geomspace(1e-6, 1e4, 21)[:, None])
        parts = kept * ((table[seen, j] - level) @ left)
        spare = np.maximum(1 - 1 / seen.sum() - kept @ left.T**2, 1e-12)
        losses = np.mean(((table[seen, j] - level - parts @ left.T) / spare) ** 2, axis=1)
        table[~seen, j] = level + others[~seen] @ (
            right @ (parts[losses.argmin()] / (values + 1e-200))
        )
        yield int(j), losses.min()


def _covariance(scatter: Array, unique: Array, height: int, share: float) -> Array:
    """The estimate after adding this share of ``columns + 10`` pseudo-observations of pure noise.

    Their variances are only what other columns cannot explain, so tight relations stay tight.
    """
    pseudo_observations = share * (len(unique) + 10)
    return (scatter + np.diag(pseudo_observations * unique)) / (height + pseudo_observations)


def _unique_variances(scatter: Array, unique: Array, height: int) -> Array:
    """The variance of each column given all the others.

    It takes few pseudo-observations where the rows suffice, or they would sustain their own noise.
    """
    least = LEAST_NOISE * scatter.diagonal() / height + 1e-200
    share = min(2 * len(unique) / height, 1.0)
    covariance = _covariance(scatter, np.maximum(unique, least), height, share)
    return np.maximum(1 / precision_of(covariance).diagonal(), least)


def _whitened_spectrum(covariance: Array, unique: Array) -> tuple[Array, Array]:
    roots = np.sqrt(unique)
    values, vectors = lapack.eigh(covariance / roots / roots[:, None])
    return np.maximum(values, 1e-14 * values[0]), vectors


def _level_noise(values: Array, pairs: float) -> tuple[Array, int]:
    """Make the last eigenvalues equal, where they differ by chance alone, and count the others.

    Tying the last t costs a deviance of ``pairs·(t·log(their mean) − Σ log(each))``, and saves
    t(t + 1)/2 parameters (Bartlett's test of sphericity).
    """
    rising, tied = values[::-1].copy(), np.arange(1, len(values) + 1)
    levels = np.cumsum(rising) / tied
    deviances = pairs * (tied * np.log(levels) - np.cumsum(np.log(rising)))
    last = int(np.argmin(deviances - CHANCE * tied * (tied + 1) / 2))
    rising[: last + 1] = levels[last]
    return rising[::-1], len(values) - last - 1
