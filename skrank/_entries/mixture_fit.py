"""Refits for skewed, bounded and clustered columns: fitting a `Mixture` by EM."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .holes import Holes
from .mixture import Gaussians, Mixture
from .model import EntryModel
from .normal_scores import NormalScores
from .task import Task

MOST_COMPONENTS, ROWS_PER_COMPONENT = 8, 30
MOST_ROWS = 8000  # more would cost time, and barely move the components
SMALL = 3e6  # rows times columns squared: up to here, four mixtures are averaged in place of two
STEPS = 5  # the average gains nothing from more, since each mixture then begins to overfit
# Pseudo-observations for each column that draw a covariance to the pooled one, and to a diagonal.
POOLING, RIDGE = 0.6, 0.15
# Variances that are added, as shares of a column's own: for one-hot columns, for the chance of a
# tie, and for all. A component would otherwise collapse onto a repeated value.
ONE_HOT_FLOOR, TIE_FLOOR, LEAST_FLOOR = 0.15, 0.02, 1e-6
ONE_HOT_WEIGHT = 0.4  # in the first clusters, which rare levels would otherwise take for their own
SKEWED, TAILED = 0.5, 1.0  # the skewness and the excess kurtosis from which a column is not normal


def is_far_from_normal(task: Task) -> bool:
    """Whether some column is, by more than chance."""
    table = task.observed.blocks.whole.table()[
        :, (task.observed.column_counts > 0) & ~task.constant
    ]
    counts = np.sum(table == table, axis=0)
    table = np.nan_to_num(table - np.nanmean(table, axis=0))
    table /= np.sqrt(np.einsum("ij,ij->j", table, table) / counts) + 1e-200
    squares = table * table
    skewness = np.abs(np.einsum("ij,ij->j", squares, table) / counts)
    excess = np.abs(np.einsum("ij,ij->j", squares, squares) / counts - 3)
    chance = 3 * np.sqrt(6 / counts)  # three standard errors; those of the kurtosis are double
    return bool(
        np.any((skewness > np.maximum(SKEWED, chance)) | (excess > np.maximum(TAILED, 2 * chance)))
    )


def refit_normal_scores(task: Task, start: EntryModel) -> EntryModel:
    """One Gaussian on the normal scores: a Gaussian copula."""
    return _refit(task, start, 1, [True])


def refit_mixture(task: Task, start: EntryModel) -> EntryModel:
    height, width = task.observed.shape
    components = min(height // ROWS_PER_COMPONENT, MOST_COMPONENTS)
    return _refit(task, start, components, [True, False] * (2 if height * width**2 <= SMALL else 1))


def _refit(task: Task, start: EntryModel, components: int, kinds: list[bool]) -> EntryModel:
    """The linear model ``start``, with each hole moved to what the mixtures expect."""
    linear = EntryModel.folded_in(task, start.offsets.columns, start.row_model)
    columns = linear.offsets.columns
    table, fitted = task.observed.blocks.whole.table() - columns, linear.dense() - columns
    missing = np.isnan(table)
    scores = NormalScores.fit(table, task.grouped, -task.centres / task.scales - columns)
    rows = np.random.default_rng(0).permutation(len(table))[:MOST_ROWS]
    completed, floors = np.where(missing, fitted, table)[rows], _floors(table[rows], task)
    completed[:, task.constant] = 0.0

    def fit(k: int) -> tuple:
        rng, form = np.random.default_rng(k), scores.scores(completed) if kinds[k] else completed
        weights = rng.random(len(columns)) * np.where(task.grouped, ONE_HOT_WEIGHT, 1.0)
        shares = _clusters(form * (weights / _spreads(form)), components, rng)
        variances = np.where(task.constant, 1.0, _spreads(form) ** 2)
        return *_expectation_maximisation(form, missing[rows], shares, floors * variances), kinds[k]

    known = np.where(task.constant, np.nan_to_num(np.fmax.reduce(table)), np.nan)
    limits = np.where(task.constant, known, scores.limits)
    mixture = Mixture(map_blocks(fit, range(len(kinds))), (scores.knots, limits))
    left, values, right = lapack.svd(mixture.over(fitted, table) - linear.offsets.rows[:, None])
    matrix = LowRank(left, values, right, True).select(values > 1e-12 * values[0])
    return replace(linear, matrix=matrix, mixture=mixture)


def _spreads(table: Array) -> Array:
    spreads = table.std(axis=0)
    return np.where(spreads > 1e-100, spreads, 1.0)


def _floors(table: Array, task: Task) -> Array:
    counts = [np.unique(column[column == column], return_counts=True)[1] for column in table.T]
    ties = np.array([c @ (c - 1) / max(c.sum(), 1) ** 2 for c in counts])
    floors = np.where(task.grouped, ONE_HOT_FLOOR, TIE_FLOOR * ties) + LEAST_FLOOR
    return np.where(task.constant, 1e12, floors)  # so wide that it says nothing of the components


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """A few steps of k-means from random rows: a row of ones and zeros for each cluster."""
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(3):
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        shares = 1.0 * (nearest == np.arange(count)[:, None])
        centres = shares @ points / np.maximum(shares.sum(axis=1), 1)[:, None]
    return shares


def _expectation_maximisation(
    completed: Array, missing: Array, shares: Array, floors: Array
) -> tuple[Array, Array, Array]:
    """The components' sizes, means and precisions, from a guess at the holes and at the shares."""
    (height, width), holes, centre = completed.shape, Holes(missing), completed.mean(axis=0)
    table, pooling, ridge = (
        np.where(missing, 0.0, completed),
        POOLING * (width + 10),
        RIDGE * (width + 10),
    )
    fills = [completed[missing]] * len(shares)
    unseen = [np.diag(0.3 * completed.var(axis=0) * (share @ missing)) for share in shares]
    for step in range(STEPS):
        sizes, means, scatters = shares.sum(axis=1) + 1e-3, [], []
        for share, size, fill, hidden in zip(shares, sizes, fills, unseen, strict=True):
            completed = table.copy()
            completed.reshape(-1)[holes.cells] = fill
            means.append((share @ completed + centre) / (size + 1))
            rows = share > 1e-3
            deviations = (completed[rows] - means[-1]) * np.sqrt(share[rows, None])
            scatters.append(deviations.T @ deviations + hidden)
        pooled = np.sum(scatters, axis=0) / height
        unique = 1 / np.linalg.inv(pooled + np.diag(floors)).diagonal()
        prior = pooling * pooled + np.diag(ridge * np.minimum(unique, pooled.diagonal()))
        covariances = (scatters + prior) / (sizes + pooling + ridge)[:, None, None] + np.diag(
            floors
        )
        member = Gaussians(sizes, np.array(means), np.linalg.inv(covariances), False)
        if step < STEPS - 1:
            shares, given = member.condition(table, holes)
            fills = [-each.moves for each in given]
            unseen = [holes.total(g.covariances, s) for g, s in zip(given, shares, strict=True)]
    return member[:3]
