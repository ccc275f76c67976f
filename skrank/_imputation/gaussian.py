"""A refit for tables: the rows as draws from one Gaussian, fitted by EM.

Unlike a low-rank matrix it can use weak correlations and exact relations between a few columns.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import RidgeCV

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._entries.model import LowRankFit
from skrank._entries.offsets import BY_COLUMN
from skrank._entries.task import Task
from skrank._gaussian.holes import Holes
from skrank._gaussian.mixture import UNINFORMATIVE, Mixture
from skrank._gaussian.row_model import RowModel
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

MAX_STEPS = 30
SETTLED = 2e-3  # EM stops at this squared change: the mean of the fills', the most of log noise
LEAST_NOISE = 1e-9  # as a share of a column's variance
ONE_HOT_NOISE = 0.5  # the same for a level, which the others would otherwise explain exactly
RARE = 0.15  # by this much does the share of holes in a rare column exceed the usual one
LIGHT_PRIOR = 0.15  # the share of the pseudo-observations that a model for draws has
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


def refit_gaussian(task: Task, start: LowRankFit) -> LowRankFit:
    """Start from the table as ``start`` completes it."""
    return LowRankFit.folded_in(task, *_fit_rows(task, start, 1.0))


def gaussian_for_draws(task: Task, fitted: LowRankFit) -> Mixture:
    """A Gaussian with a light prior, about the offsets of ``fitted``.

    The shrinkage that predicts best weakens every relation, which would bias an analysis of draws.
    """
    (height, width), flat = task.observed.shape, task.constant
    means, (loadings, _, noise, _) = _fit_rows(task, fitted, LIGHT_PRIOR)
    means = means - fitted.offsets.columns
    covariance = np.where(flat | flat[:, None], 0.0, loadings @ loadings.T)
    covariance += np.diag(np.where(flat, UNINFORMATIVE, noise))
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    limits = np.where(flat, means, [[-np.inf], [np.inf]])
    member = np.array([float(height)]), means[None], (root.T @ root)[None], False
    return Mixture([member], ([np.zeros((2, 1))] * width, limits))


def _fit_rows(task: Task, start: LowRankFit, prior: float) -> tuple[Array, RowModel]:
    table = task.observed.blocks.whole.table()
    table[:, task.constant] = np.fmax.reduce(table[:, task.constant])
    fit_means = task.center in BY_COLUMN
    return fit_gaussian(table, start.dense(), fit_means, task.max_rank, task.grouped, prior)


def refit_transposed(task: Task, start: LowRankFit) -> LowRankFit:
    """Loadings from a Gaussian over the *columns*, in the table's own units, as in a panel."""
    part, scales = task.observed.blocks.whole, task.scales / task.scales.max()
    centres = (task.centres - task.centres.mean()) / task.scales.max()
    table = (part.table() * scales + centres).T
    means, model = fit_gaussian(table, (start.dense() * scales + centres).T, True, task.max_rank)
    factors = model.fold_in(Observations.from_table(table - means))[1]
    fitted = ((factors @ model.loadings.T + means).T - centres) / scales
    columns = fitted.mean(axis=0)
    left, values, right = lapack.svd(fitted - columns)
    matrix = LowRank(left, values, right).select(slice(min(factors.shape[1] + 1, task.max_rank)))
    loadings, noise = (
        matrix.right * matrix.values / len(fitted) ** 0.5,
        model.noise.mean() / scales**2,
    )
    row_model = RowModel(loadings, np.zeros(matrix.rank), noise)
    return LowRankFit.folded_in(task, columns, row_model)


def fit_gaussian(
    table: Array,
    start: Array,
    fit_means: bool,
    max_rank: int,
    one_hot: Array | None = None,
    prior: float = 1.0,
) -> tuple[Array, RowModel]:
    """The means and the covariance of a table with NaN holes. ``start`` guesses every cell."""
    (height, width), missing = table.shape, np.isnan(table)
    lowest, highest = np.fmin.reduce(table), np.fmax.reduce(table)
    varies = highest > lowest if fit_means else np.maximum(highest, -lowest) > 0
    columns = np.where(np.isnan(lowest), start.mean(axis=0), lowest) * fit_means
    if not varies.any():
        return columns, RowModel(np.zeros((width, 0)), np.zeros(0), np.ones(width))
    table = np.where(missing, start, table)
    unexplained = np.sum((table - start) ** 2) / np.sum(~missing)
    table, missing = np.ascontiguousarray(table[:, varies]), missing[:, varies]
    batches, means = Holes.batches(missing), np.zeros(table.shape[1])
    unseen, change = np.zeros((len(means),) * 2), np.inf
    unique = table.var(axis=0)
    floors = 0.0 if one_hot is None else ONE_HOT_NOISE * unique * one_hot[varies]
    unique *= min(unexplained / (unique.mean() + 1e-200), 1)
    for j, variance in _regress_rare_columns(table, missing):
        unique[j], unseen[j, j] = variance, variance * missing[:, j].sum()
    count = np.count_nonzero(missing)
    pairs = height * (1 - count / table.size) ** 2  # how many rows see two given columns
    for step in range(MAX_STEPS + 1):
        if fit_means:
            shift = table.mean(axis=0)
            table -= shift
            means += shift
        scatter = table.T @ table + unseen
        unique, before = np.maximum(_unique_variances(scatter, unique, height), floors), unique
        change = max(change, np.max(np.log(unique / (before + 1e-200)) ** 2))
        values, vectors = _whitened_spectrum(_covariance(scatter, unique, height, prior), unique)
        if step == MAX_STEPS or (step > 1 and change < SETTLED):
            break
        vectors /= np.sqrt(unique)[:, None]
        precision, unseen, change = (vectors / values) @ vectors.T, 0.0 * unseen, 0.0
        for rows, holes in batches:
            given = holes.condition(table[rows], precision)
            table[rows].reshape(-1)[holes.cells] -= given.moves
            unseen += holes.total(given.covariances, np.ones(len(given.gains)))
            change += given.gains.sum() / max(count, 1)

    values, rank = _level_noise(values, pairs, max_rank)
    if rank > len(values) / 2:  # a few tight relations may lie below the noise
        values[:rank] = _level_noise(values[:rank], pairs, rank)[0]
    loadings, noise = np.zeros((width, rank)), np.ones(width)
    strengths = np.sqrt(np.maximum(values[:rank] - values[-1], 0))
    loadings[varies] = np.sqrt(unique)[:, None] * vectors[:, :rank] * strengths
    noise[varies], columns[varies] = values[-1] * unique, means
    noise[~varies] = noise[varies].min()
    return columns, RowModel(loadings, np.zeros(rank), noise)


def _regress_rare_columns(table: Array, missing: Array) -> Iterator[tuple[int, float]]:
    """Fill the columns with unusually many holes by ridge regression; yields each one's variance.

    EM moves a column only by the share of it that is observed, so it must start near its end.
    """
    shares = missing.mean(axis=0)
    for j in np.flatnonzero((shares > np.median(shares) + RARE) & (np.sum(~missing, axis=0) > 2)):
        others, seen = np.delete(table, j, axis=1), ~missing[:, j]
        others /= others.std(axis=0) + 1e-200
        ridge = RidgeCV(np.geomspace(1e-6, 1e4, 21)).fit(others[seen], table[seen, j])
        table[~seen, j] = ridge.predict(others[~seen])
        yield int(j), -ridge.best_score_


def _covariance(scatter: Array, unique: Array, height: int, share: float = 1.0) -> Array:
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
    roots = np.sqrt(covariance.diagonal())
    precisions = np.linalg.inv(covariance / roots / roots[:, None]).diagonal()
    return np.maximum(roots**2 / precisions, least)


def _whitened_spectrum(covariance: Array, unique: Array) -> tuple[Array, Array]:
    roots = np.sqrt(unique)
    values, vectors = lapack.eigh(covariance / roots / roots[:, None])
    return np.maximum(values, 1e-14 * values[0]), vectors


def _level_noise(values: Array, pairs: float, max_rank: int) -> tuple[Array, int]:
    """Make equal the last values, where they differ by no more than chance; count the others."""
    rising, tied = values[::-1].copy(), np.arange(1, len(values) + 1)
    levels = np.cumsum(rising) / tied
    deviances = pairs * (tied * np.log(levels) - np.cumsum(np.log(rising)))
    costs = np.where(
        len(values) - tied <= max_rank, deviances - CHANCE * tied * (tied + 1) / 2, np.inf
    )
    last = int(np.argmin(costs))
    rising[: last + 1] = levels[last]
    return rising[::-1], len(values) - last - 1
