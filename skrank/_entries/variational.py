"""Variational Bayes on offsets and factors, for any pattern of entries.

An entry is ``(a, u, 1) · (1, v, b)`` plus noise, for a row's offset a and factors u and a column's
b and v. An offset that ``center`` does not ask for is left out, with its 1. Every row and column
has a Gaussian posterior and a noise level. The priors are learnt, so strong factors lose their
shrinkage and useless ones die out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array, add_up
from skrank._backend.blocks import Blocks, sum_over_runs
from skrank._backend.caching import cached, derived
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import EntryData
from skrank._gaussian.loadings import FactorModel
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .model import LowRankFit, RowPrior, entry_losses
from .offsets import BY_COLUMN, Offsets
from .pattern import PatternFeatures
from .shared_covariance import Regressors, regress_rows
from .sums import Powers, is_dense, powers_of, rough_precision

MAX_SWEEPS = 40
LEAST_NOISE = 1e-10  # as a share of the entries' mean square; below it, rounding rules
SINGLE_NOISE = 1e-3  # the same for single precision
MOST_SLACK = 20  # times the tolerance, however many entries there are for each parameter
NOISE_PRIOR = 30  # pseudo-observations that draw each row's and column's noise to the common level
FLAT = 100  # times the mean square: the variance of a prior that says nothing
FIXED = 1e200  # the precision of a prior that holds a coefficient where it is
LITTLE_WORK = 1e7  # entries times the squared rank: up to here a sweep takes no time to speak of
FEW_COEFFICIENTS = 10  # up to here, a covariance for each row costs no more than one for all
CACHED_NUMBERS = 2**16  # second moments that are made and used in one step


class Side(NamedTuple):
    """The posteriors of all the rows, or of all the columns."""

    means: Array
    variances: Array
    noise: Array  # relative to the common level

    def changed(self, factors: slice, means: Array, variances: Array) -> "Side":
        """With other factors between the offsets."""
        pairs = (self.means, means), (self.variances, variances)
        both = (np.hstack([a[:, : factors.start], b, a[:, factors.stop :]]) for a, b in pairs)
        return Side(next(both), next(both), self.noise)


@dataclass(frozen=True, eq=False)
class Posterior:
    rows: Side
    columns: Side
    noise: float  # the variance of an entry of weight 1
    factors: slice  # their place between the offsets

    @classmethod
    def of_offsets(cls, observed: EntryData, offsets: Offsets, center: str | None) -> "Posterior":
        kept = [center == "both", center in BY_COLUMN]
        rows = np.column_stack([offsets.rows, np.ones(len(offsets.rows))])[:, kept]
        columns = np.column_stack([np.ones(len(offsets.columns)), offsets.columns])[:, kept]
        square = offsets.mean_square(observed)
        sides = (
            Side(means, np.full(means.shape, square / (counts.mean() + 1)), np.ones(len(means)))
            for means, counts in ((rows, observed.row_counts), (columns, observed.column_counts))
        )
        noise = square * observed.total_weight / observed.count
        return cls(next(sides), next(sides), noise, slice(int(kept[0]), int(kept[0])))

    @property
    def rank(self) -> int:
        return self.factors.stop - self.factors.start

    @property
    def left(self) -> Array:
        return self.rows.means[:, self.factors]

    @property
    def right(self) -> Array:
        return self.columns.means[:, self.factors]

    @property
    def offsets(self) -> Offsets:
        rows = self.rows.means[:, : self.factors.start].sum(axis=1)
        return Offsets(rows, self.columns.means[:, self.factors.stop :].sum(axis=1))

    @cached
    def matrix(self) -> LowRank:
        return LowRank.from_factors(self.left, self.right)

    def with_factors(
        self, left: Array, right: Array, row_mix: Array, column_mix: Array
    ) -> "Posterior":
        """With new factors, whose errors are the old ones' times these matrices."""
        rows, columns = (
            side.changed(self.factors, means, side.variances[:, self.factors] @ mix**2)
            for side, means, mix in ((self.rows, left, row_mix), (self.columns, right, column_mix))
        )
        factors = slice(self.factors.start, self.factors.start + left.shape[1])
        return Posterior(rows, columns, self.noise, factors)

    def select(self, kept: Array | slice) -> "Posterior":
        mix = np.eye(self.rank)[:, kept]
        return self.with_factors(self.left[:, kept], self.right[:, kept], mix, mix)

    def plus(self, left: Array, right: Array) -> "Posterior":
        mix = np.eye(self.rank, self.rank + left.shape[1])
        joined = np.hstack([self.left, left]), np.hstack([self.right, right])
        return self.with_factors(*joined, mix, mix)

    def with_height(self, height: int) -> "Posterior":
        """A start for more rows of the same kind. Only its prior on the rows counts."""
        means, variances = (np.resize(a, (height, a.shape[1])) for a in self.rows[:2])
        return replace(self, rows=Side(means, variances, np.ones(height)))

    def rescaled(self, centres: Array, scales: Array) -> "Posterior":
        """A start for the entries ``centres + scales * X``, by column."""
        means, variances, noise = (array.copy() for array in self.columns)
        means[:, self.factors.start :] *= scales[:, None]
        means[:, self.factors.stop :] += centres[:, None]
        variances *= scales[:, None] ** 2
        return replace(self, columns=Side(means, variances, noise * scales**2))

    def canonical(self) -> "Posterior":
        """The same fit, with the factors' averages in the offsets and the factors orthogonal."""
        rows, columns, at = self.rows.means.copy(), self.columns.means.copy(), self.factors
        if at.stop < rows.shape[1]:
            shift = rows[:, : at.stop].mean(axis=0)
            rows[:, : at.stop] -= shift
            columns[:, -1] += columns[:, : at.stop] @ shift
        if at.start:
            shift = columns[:, at].mean(axis=0)
            columns[:, at] -= shift
            rows[:, 0] += rows[:, at] @ shift
        centred = replace(
            self, rows=self.rows._replace(means=rows), columns=self.columns._replace(means=columns)
        )
        matrix = centred.matrix
        row_mix = centred.right.T @ matrix.right / np.sqrt(matrix.values)
        column_mix = centred.left.T @ matrix.left / np.sqrt(matrix.values)
        fit = centred.with_factors(*matrix.factors(), row_mix, column_mix)
        vars(fit)["matrix"] = matrix  # seeds the cached property, which would repeat the SVD
        return fit


class _Prior(NamedTuple):
    """A Gaussian for the free coefficients of a side, whose mean is linear in its features."""

    coefficients: Array
    covariance: Array

    @classmethod
    def learn(cls, features: Array, means: Array, second: Array) -> "_Prior":
        """``features`` are orthonormal, and ``second`` is the sum of the second moments."""
        coefficients = features.T @ means
        floor = np.diag(1e-9 * second.diagonal() + 1e-100)
        return cls(coefficients, (second - coefficients.T @ coefficients + floor) / len(means))

    @classmethod
    def of(cls, side: Side, free: slice, features: Array) -> "_Prior":
        means = side.means[:, free]
        return cls.learn(features, means, means.T @ means + np.diag(side.variances[:, free].sum(0)))


@dataclass(frozen=True, eq=False)
class VariationalModel:
    """Entries in the form that inference wants, and the features of their priors."""

    observed: EntryData
    features: PatternFeatures
    centred: bool  # whether each column has lost its own mean, held-out entries included

    def powers(self, fit: Posterior) -> Blocks:
        """The entries, in single precision while the noise is far above its rounding."""
        noisy = fit.noise * fit.columns.noise.min() > SINGLE_NOISE * self.observed.mean_square
        dtype = rough_precision(self.observed) if noisy else float
        return derived(self, np.dtype(dtype).name, None, lambda: powers_of(self.observed, dtype))

    @property
    def least_noise(self) -> float:
        observed = self.observed
        return LEAST_NOISE * observed.mean_square * observed.total_weight / observed.count + 1e-100

    @property
    def can_share(self) -> bool:
        """Whether the rows, and the columns, can share one covariance between them."""
        observed = self.observed
        return is_dense(observed) and observed.blocks.in_memory and not observed.weighted

    def infer(
        self,
        start: Posterior,
        tolerance: float,
        sweeps: int = MAX_SWEEPS,
        test: EntryData | None = None,
    ) -> Posterior:
        """Update the rows and the columns in turn, until the typical noise has settled.

        The more entries there are for each parameter, the less is left to gain after a small step,
        so the noise's relative change is divided by their ratio. The last sweeps only raise the
        noise, as weak factors slowly die, and predict no better. So costly sweeps end as soon as
        the error on the ``test`` entries stops falling or, on all of a dense table, the noise does.
        """
        observed, size = self.observed, start.rows.means.shape[1]
        slack = min(observed.count / (size * sum(observed.shape)), MOST_SLACK)
        costly = observed.count * size**2 > LITTLE_WORK
        shared = costly and size > FEW_COEFFICIENTS and self.can_share
        fit, error = replace(start, noise=max(start.noise, self.least_noise)), np.inf
        steps = self._shared_sweeps(fit) if shared else self._exact_sweeps(fit)
        may_rise = costly and test is None and is_dense(observed)
        for sweep, following in enumerate(islice(steps, sweeps)):
            fall, before = (1 - following.noise / fit.noise) / slack, error
            fit, change = following, fall if may_rise and sweep else abs(fall)
            if costly and test is not None:
                matrix = LowRank(fit.left, np.ones(fit.rank), fit.right)
                error = entry_losses(test, fit.offsets, matrix).mean()
            if change < tolerance or error > (1 - tolerance) * before:
                break
        return fit.canonical()

    def _shared_sweeps(self, fit: Posterior) -> Iterator[Posterior]:
        """The updates of `_exact_sweeps`, by `regress_rows`.

        Counting the covariances of both sides removes weak factors that still help. So the side
        with fewer members enters the other's update with a third of its own.
        """
        observed, at, sides = self.observed, fit.factors, [fit.rows, fit.columns]
        frees = slice(0, at.stop), slice(at.start, fit.rows.means.shape[1])
        features, counts = self.features[:2], (observed.row_counts, observed.column_counts)
        priors = list(map(_Prior.of, sides, frees, features))
        noise, (means, variances, own) = fit.noise, fit.columns
        other = Regressors(means, 1 / own, np.diag(1 / own @ variances))
        while True:
            table = self.powers(fit).whole
            for k, part in enumerate((table, table.transposed())):
                prior, free = self._for_columns(priors[k]) if k else priors[k], frees[k]
                expected = features[k] @ prior.coefficients, prior.covariance
                means, basis, spreads, errors, kept = regress_rows(
                    part, other, sides[k].means, free, expected, noise * sides[k].noise
                )
                second = means.T @ means + basis * spreads.sum(axis=0) @ basis.T
                priors[k] = _Prior.learn(features[k], means[:, free], second[free, free])
                noise, own = self._noise(errors, counts[k])
                sides[k] = Side(means, spreads @ (basis**2).T, own)
                fewer = part.shape[0] < part.shape[1] + k  # of a square table, the columns
                covariance = (1 / 3 if fewer else 1.0) * (kept[:, 0] / own) @ spreads
                other = Regressors(means, 1 / own, basis * covariance @ basis.T)
            yield (fit := Posterior(sides[0], sides[1], noise, at))

    def _for_columns(self, prior: _Prior) -> _Prior:
        """Where the columns have lost their means, a learnt prior on them would use them twice."""
        if not self.centred:
            return prior
        kept = np.arange(len(prior.covariance)) < len(prior.covariance) - 1
        flat = np.diag(~kept * (FLAT * self.observed.mean_square + 1e-100))
        return _Prior(prior.coefficients * kept, prior.covariance * np.outer(kept, kept) + flat)

    def _exact_sweeps(self, fit: Posterior) -> Iterator[Posterior]:
        """The posterior after each sweep, in which every row and column has its own covariance.

        Row i, with noise s and the prior N(μ, Λ⁻¹), has the sums ``G = Σⱼ wᵢⱼ·E[vⱼvⱼᵀ]/sⱼ`` and
        ``t = Σⱼ wᵢⱼ·xᵢⱼ·E[vⱼ]/sⱼ`` over its entries. Its posterior has covariance ``s·(G + sΛ)⁻¹``
        and mean ``(G + sΛ)⁻¹·(t + sΛμ)``. The columns follow alike, and each prior and noise level
        is then the one that the posteriors make most likely.
        """
        observed, features, at = self.observed, self.features, fit.factors
        size = fit.rows.means.shape[1]
        row_free, free = slice(0, at.stop), slice(at.start, size)
        row_prior = _Prior.of(fit.rows, row_free, features.rows)
        prior = _Prior.of(fit.columns, free, features.columns)
        first, second = np.tril_indices(size)
        square = np.empty((size, size), int)
        square[first, second] = square[second, first] = np.arange(len(first))
        columns = fit.columns
        moments = columns.means.take(first, axis=1) * columns.means.take(second, axis=1)
        moments[:, square.diagonal()[free]] += columns.variances[:, free]
        moments /= columns.noise[:, None]
        while True:
            given = moments, columns.means / columns.noise[:, None], 1 / columns.noise[:, None]
            task = partial(_infer_rows, np.linalg.inv(row_prior.covariance), fit.noise, given)
            means = np.ones(fit.rows.means.shape)
            means[:, row_free] = features.rows @ row_prior.coefficients
            *found, total, moments, targets, squares = self.powers(fit).sum(
                task, means, 1 / fit.rows.noise
            )
            means, variances, errors = map(np.concatenate, found)
            noise, own = self._noise(errors, observed.row_counts)
            rows = Side(means, variances, own)
            row_prior = _Prior.learn(
                features.rows, means[:, row_free], total[square[row_free, row_free]]
            )

            means, variances = np.ones(columns.means.shape), np.zeros(columns.means.shape)
            prior = self._for_columns(prior)
            means[:, free] = features.columns @ prior.coefficients
            weights, errors = 1 / columns.noise, squares[:, 0].astype(float)
            moments, targets = np.ascontiguousarray(moments), np.ascontiguousarray(targets)
            arrays = moments, targets, weights, means, variances, errors
            total = _update(at.start, np.linalg.inv(prior.covariance), noise, *arrays)
            prior = _Prior.learn(features.columns, means[:, free], total[square[free, free]])
            noise, own = self._noise(errors, observed.column_counts)
            moments *= (columns.noise / own).astype(moments.dtype)[:, None]
            columns = Side(means, variances, own)
            yield (fit := Posterior(rows, columns, noise, at))

    def _noise(self, errors: Array, counts: Array) -> tuple[float, Array]:
        """The common variance, and each row's (or column's) multiple, from their squared errors."""
        noise = max(float(errors.sum()) / self.observed.count, self.least_noise)
        return noise, (errors / noise + NOISE_PRIOR) / (counts + NOISE_PRIOR)

    def model(self, fit: Posterior) -> LowRankFit:
        """The posterior mean, and a regression that treats new rows as these were."""
        free, matrix, columns = slice(0, fit.factors.stop), fit.matrix, fit.columns
        prior = _Prior.of(fit.rows, free, self.features.rows)
        values, vectors = lapack.eigh(prior.covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        at = fit.factors
        noise = fit.noise * fit.rows.noise.mean() * columns.noise
        noise = noise + columns.variances[:, at] @ prior.covariance.diagonal()[at]
        row_model = FactorModel(fit.right @ root[at], root[: at.start].sum(axis=0), noise)
        effects = self.features.recipe @ prior.coefficients
        row_prior = RowPrior(effects[:, : at.start].sum(axis=1), effects[:, at], fit.right)
        return LowRankFit(fit.offsets, matrix, row_model, row_prior)


def _update(first: int, precision: Array, noise: float, *arrays: Array) -> Array:
    """`kernels.update_posteriors` on the threads; returns the sum of the second moments.

    ``precision`` is the prior's, for the coefficients from ``first`` on. The others stay at 1.
    """
    prior, free = FIXED * np.eye(arrays[1].shape[1]), slice(first, first + len(precision))
    prior[free, free] = precision
    prior = prior[np.tri(len(prior), dtype=bool)]

    def task(share: slice) -> Array:
        total, space = np.zeros(len(prior)), kernels.workspace(arrays[1].shape[1])
        kernels.update_posteriors(prior, noise, space, total, *(array[share] for array in arrays))
        return total

    return add_up(*map_blocks(task, split(len(arrays[0]), arrays[0].size * len(precision))))


def _infer_rows(
    precision: Array,
    noise: float,
    columns: tuple[Array, ...],
    part: Powers,
    prior_means: Array,
    weights: Array,
) -> tuple:
    """A block's means, variances and errors, its total second moments, and the columns' sums.

    The rows' second moments are used as they are made, since all of them would outgrow the data.
    """
    height, width = part.shape
    means, variances, errors = prior_means.copy(), np.zeros(prior_means.shape), np.empty(height)
    step = max(CACHED_NUMBERS // columns[0].shape[1], 2 * width)

    def infer(rows: slice) -> tuple[Array, ...]:
        maps, weight = [part.power(k, rows) for k in range(3)], weights[rows, None]
        moments, targets, squares = (m.matmat(b) for m, b in zip(maps, columns, strict=True))
        errors[rows], targets = squares[:, 0], targets.astype(moments.dtype, copy=False)
        arrays = moments, targets, weights[rows], means[rows], variances[rows], errors[rows]
        total = _update(0, precision, noise, *arrays)
        blocks = moments, means[rows] * weight, weight
        return total, *(m.rmatmat(block) for m, block in zip(maps, blocks, strict=True))

    sums = sum_over_runs(infer, height, step, height * columns[0].size)
    return [means], [variances], [errors], *sums
