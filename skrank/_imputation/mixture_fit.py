"""Mixtures of Gaussians, for skewed, bounded and clustered columns."""

from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._gaussian.em import Moments, complete, fit_em
from skrank._gaussian.mixture import Gaussians

from .gaussian import ONE_HOT_NOISE

MOST_COMPONENTS, ROWS_PER_COMPONENT = 8, 30
MOST_ROWS = 8000  # more would cost time, and barely move the components
SMALL = 4e6  # multiplications for a component: up to here, two starts are averaged
# On the training cells, and then on all. With more, each mixture begins to overfit.
STEPS, LAST_STEPS = 2, 3
# Pseudo-observations for each column that draw a covariance to the pooled one, and to a diagonal.
POOLING, RIDGE = 0.6, 0.15
# A component would collapse onto a repeated value, so these shares of a column's variance are added
# to it. The first, for a certain tie, is divided by the root of the rows, as a level's noise is.
TIE_FLOOR, LEAST_FLOOR = 0.3, 1e-6
ONE_HOT_WEIGHT = 0.4  # in the first clusters, which rare levels would otherwise take for their own


def fit_mixtures(table: Array, one_hot: Array, starts: list[Gaussians]) -> list[Gaussians]:
    """Mixtures for a table with NaN holes.

    ``starts`` is one Gaussian, which is split into clusters, or else mixtures of most of these
    cells, which need only a few more steps.
    """
    (height, width), on_scores = table.shape, starts[0].on_scores
    work = height * width**2 + np.sum(np.isnan(table).sum(axis=1) ** 3.0)
    components = min(height // max(ROWS_PER_COMPONENT, width), MOST_COMPONENTS)
    table = table[np.random.default_rng(0).permutation(height)[:MOST_ROWS]]
    variances = np.linalg.inv(starts[0].precisions).diagonal(0, 1, 2) + starts[0].means ** 2
    shares = starts[0].sizes / starts[0].sizes.sum()
    variances = shares @ variances - (shares @ starts[0].means) ** 2
    m_step = partial(_m_step, _floors(table, one_hot) * variances, on_scores)
    if len(shares) > 1:
        return map_blocks(lambda start: fit_em(table, start, m_step, LAST_STEPS), starts)

    completed, unseen = complete(table, starts[0])
    points = completed * np.where(one_hot, ONE_HOT_WEIGHT, 1.0) / np.sqrt(variances)

    def fit(seed: int) -> Gaussians:
        rng = np.random.default_rng(2 * seed + on_scores)
        clusters = _clusters(points * rng.random(width), components, rng)
        return fit_em(table, m_step(Moments.of(completed, clusters, unseen)), m_step, STEPS)

    return map_blocks(fit, range(2 if work <= SMALL else 1))


def _m_step(floors: Array, on_scores: bool, moments: Moments) -> Gaussians:
    """Each covariance is drawn toward the pooled one, and each mean by one row toward theirs."""
    sizes, means, scatters = moments
    pooling, ridge = np.array([POOLING, RIDGE]) * (len(floors) + 10)
    pooled = scatters.sum(axis=0) / sizes.sum()
    unique = 1 / np.linalg.inv(pooled + np.diag(floors)).diagonal()
    prior = pooling * pooled + np.diag(ridge * np.minimum(unique, pooled.diagonal()))
    covariances = (scatters + prior) / (sizes + pooling + ridge)[:, None, None]
    means = means + (sizes @ means / sizes.sum() - means) / (sizes[:, None] + 1)
    return Gaussians(sizes, means, np.linalg.inv(covariances + np.diag(floors)), on_scores)


def _floors(table: Array, one_hot: Array) -> Array:
    counts = [np.unique(column[column == column], return_counts=True)[1] for column in table.T]
    ties = np.array([c @ (c - 1) / max(c.sum(), 1) ** 2 for c in counts])
    return np.where(one_hot, ONE_HOT_NOISE, TIE_FLOOR * ties) / np.sqrt(len(table)) + LEAST_FLOOR


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """A few steps of k-means from random rows: a row of ones and zeros for each cluster."""
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(3):
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        shares = 1.0 * (nearest == np.arange(count)[:, None])
        centres = shares @ points / np.maximum(shares.sum(axis=1), 1)[:, None]
    return shares
