"""A refit for any pattern of entries: variational Bayes on the offsets and the top factors.

An entry is ``(a, u, 1) · (1, v, b)`` plus noise, for a row's offset a and factors u and a column's
b and v. Every row and column has a Gaussian posterior and a noise level. The priors are learnt, so
strong factors lose their shrinkage and useless ones die out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import EntryData
from skrank._fitting.row_model import RowModel
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .model import EntryModel, mean_square_error
from .offsets import BY_COLUMN, Offsets
from .sums import column_sums, row_sums
from .weights import unweighted

FIRST_RANK, MAX_SWEEPS = 12, 40
LEAST_NOISE = 1e-10  # as a share of the entries' mean square
NOISE_PRIOR = 30  # pseudo-observations that pull each row's and column's noise to the common level
PATTERN_FEATURES = 32


def affordable_rank(observed: EntryData) -> int:
    """More factors could not be determined, or their second moments would outgrow the data."""
    count, lines = observed.count, sum(observed.shape)
    return max(int(min(2 * count / lines, np.sqrt(2 * max(count, 1e7) / lines))), 1)


def refit_variational(
    observed: EntryData, start: EntryModel, center: str | None, new_rows: bool
) -> EntryModel:
    """Refit the top factors of ``start``, and more of them while even the weakest is strong.

    With ``new_rows`` all rows share one prior, so that an unseen row is folded in like any other.
    """
    (height, width), limit = observed.shape, min(start.matrix.rank, affordable_rank(observed))
    features = _pattern_features(observed)
    if new_rows:
        features[0] = np.full((height, int(center in BY_COLUMN)), height**-0.5)
    rank = min(FIRST_RANK, limit)
    while True:
        rows, columns, noise = _infer(observed, start, rank, center, features)
        offsets, matrix = _posterior_mean(rows, columns)
        strengths = _strengths(observed, matrix, noise)
        if rank == limit or matrix.rank < rank or strengths.min() < 0.5:
            break
        rank = min(2 * rank, limit)
    matrix = matrix.select(strengths > 0.15)  # the rest are dying out

    values, vectors = lapack.eigh(rows.covariance)
    design = np.column_stack([np.ones(width), columns.means[:, 1:-1]])[:, rows.free]
    loadings = design @ (vectors * np.sqrt(np.maximum(values, 0)))
    level = loadings.mean(axis=0) * rows.has_offset
    loadings = matrix.right @ (matrix.right.T @ (loadings - level))
    row_model = RowModel(loadings, level, noise * rows.noise.mean() * columns.noise)
    if new_rows:
        return EntryModel.folded_in(observed, offsets.columns, row_model, matrix.rank)
    return EntryModel(offsets, matrix, row_model)


class _Side:
    """The posteriors of all the rows, or of all the columns."""

    def __init__(
        self, offsets: Array, factors: Array, has_offset: bool, counts: Array, features: Array
    ) -> None:
        size = factors.shape[1] + 2
        self.has_offset, self.counts, self.features = has_offset, counts, features
        self.free = slice(0 if has_offset else 1, size - 1)
        self.means = np.ones((len(offsets), size))
        self.means[:, 0], self.means[:, 1:-1] = offsets, factors
        self.noise = np.ones(len(offsets))  # relative to the common level

        # Second moments are kept as triangles. The other side meets them with the ends swapped.
        first, second = np.tril_indices(size)
        self._square = np.empty((size, size), int)
        self._square[first, second] = self._square[second, first] = np.arange(len(first))
        self._swap = np.array([size - 1, *range(1, size - 1), 0])
        self._swapped = self._square[self._swap][:, self._swap]
        self.moments = self.means.take(first, axis=1) * self.means.take(second, axis=1)
        self.prior_means = np.zeros_like(self.means[:, self.free])
        self.covariance = np.eye(self.prior_means.shape[1])

    def update(self, other: "_Side", sums: Callable[..., list[Array]], noise: float) -> Array:
        """Infer this side given the other. Returns each line's expected squared error over noise.

        ``sums`` is `row_sums` or `column_sums` of the entries.
        """
        precisions = 1 / (noise * other.noise[:, None])
        grams, targets, errors = sums(
            other.moments * precisions, other.means * precisions, precisions
        )
        targets, errors = targets[:, self._swap], errors[:, 0].copy()
        prior, free = np.linalg.inv(self.covariance), self.free
        sides = (targets[:, free] - grams[:, self._swapped[free, -1]]) / self.noise[:, None]
        sides += self.prior_means @ prior
        # One layout for every call, so that the kernel is compiled once.
        given = self._swapped, grams, sides, prior, self.noise
        arrays = *map(np.ascontiguousarray, given), self.means, self.moments, errors

        def task(block: slice) -> None:
            kernels.update_posteriors(block.start, block.stop, free.start, *arrays)

        map_blocks(task, split(len(errors), len(errors) * len(self._swap) ** 3))
        errors -= 2 * np.einsum("ni,ni->n", targets, self.means)
        self._learn_prior()
        return np.maximum(errors, 0) / self.noise

    def _learn_prior(self) -> None:
        free, count = self.free, len(self.means)
        coefficients = self.features.T @ self.means[:, free]
        self.prior_means = self.features @ coefficients
        second = self.moments.sum(axis=0)[self._square[free, free]]
        floor = np.diag(1e-9 * second.diagonal() + 1e-100)
        self.covariance = (second - coefficients.T @ coefficients + floor) / count


def _infer(
    observed: EntryData, start: EntryModel, rank: int, center: str | None, features: list[Array]
) -> tuple[_Side, _Side, float]:
    """Both sides' posteriors, and the noise variance of an entry of weight 1."""
    offsets, top, count = start.offsets, start.matrix.select(slice(rank)), observed.count
    left, right = top.factors()
    rows = _Side(offsets.rows, left, center == "both", observed.row_counts, features[0])
    columns = _Side(
        offsets.columns, right, center in BY_COLUMN, observed.column_counts, features[1]
    )
    weight = observed.total_weight / count
    least = LEAST_NOISE * weight * observed.mean_square
    noise = max(weight * mean_square_error(observed, offsets, top), least)
    for side in (rows, columns):
        deviations = np.mean(side.means[:, side.free] ** 2, axis=0)
        side.covariance = np.diag(deviations + noise / start.row_model.noise[0])

    turns = (rows, columns, row_sums), (columns, rows, column_sums)
    for sweep in range(MAX_SWEEPS):
        before = noise
        for side, other, sums in turns:
            errors = side.update(other, partial(sums, observed), noise)
            ratio = max(errors.sum() / count, least / noise)
            if sweep:
                noise *= ratio
                own = errors * side.noise / ratio
                side.noise = (own + NOISE_PRIOR) / (side.counts + NOISE_PRIOR)
        if sweep > 3 and abs(noise / before - 1) < 2e-3:
            break
    return rows, columns, noise


def _strengths(observed: EntryData, matrix: LowRank, noise: float) -> Array:
    """Each factor's size on the observed entries, over that of the top direction of pure noise."""
    seen = row_sums(observed, matrix.right**2)[0]
    sizes = matrix.values * np.sqrt(np.einsum("ik,ik->k", seen, matrix.left**2) / noise)
    return sizes / np.sqrt(observed.shape).sum()


def _posterior_mean(rows: _Side, columns: _Side) -> tuple[Offsets, LowRank]:
    """With the factors' averages moved into the offsets, which then predict for unknown ids."""
    left, right = rows.means[:, 1:-1], columns.means[:, 1:-1]
    row_offsets, column_offsets = rows.means[:, 0], columns.means[:, 0]
    if columns.has_offset:
        column_offsets = column_offsets + right @ left.mean(axis=0) + row_offsets.mean()
        row_offsets, left = row_offsets - row_offsets.mean(), left - left.mean(axis=0)
    if rows.has_offset:
        row_offsets, right = row_offsets + left @ right.mean(axis=0), right - right.mean(axis=0)
    return Offsets(row_offsets, column_offsets), LowRank.from_factors(left, right)


def _pattern_features(observed: EntryData) -> list[Array]:
    """For rows and for columns, an orthonormal basis in which to learn the prior's mean.

    Which entries are observed says much about their values: people rate what they expect to like.
    The features are a constant, the log count, and leading singular vectors of the pattern.
    """
    counts = observed.row_counts, observed.column_counts
    features = [np.column_stack([np.ones(len(c)), np.log1p(c)]) for c in counts]
    size = min(PATTERN_FEATURES, min(observed.shape) // 25 - 2, observed.count // 2000)
    if size > 0:
        pattern = unweighted(observed)
        row_damping, damping = (1 / (c[:, None] + 1.0) for c in counts)
        right = np.random.default_rng(0).standard_normal((observed.shape[1], size))
        for _ in range(6):
            left = row_damping * row_sums(pattern, right)[0]
            right = lapack.thin_qr(damping * column_sums(pattern, left)[0])[0]
        features = [np.hstack(pair) for pair in zip(features, (left, right), strict=True)]
    bases = []
    for block in features:
        vectors, values, _ = lapack.svd(block[:, : len(block) // 25 + 1])
        bases.append(vectors[:, values > 1e-8 * values[0]])
    return bases
