"""Regression on the columns of a table: reduced-rank ridge regression, despite gross errors.

Everything is in closed form along the principal axes of X, where the fit of each axis is the
least-squares one times ``e / (e + λ)``, for the axis's energy e. Errors are resisted by repeating
that fit on pseudo-observations: the fitted values plus the residuals, clipped or ignored.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners, typical_size
from skrank._fitting.noise import HUBER_THRESHOLD, MEDIAN_SIZE
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .noise_law import resolution
from .trials import ROUNDING, Fitter, degrees_of_freedom

GROSS_CUT = 7.0  # standard deviations of the other residuals: beyond the tails of skewed outputs
MAX_SWEEPS = 100
LEAVE_ONE_OUT_WORK = 2e7  # rows times columns times outputs; with more, single rows hardly matter


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Arrays have an entry, or a column, for each output."""

    coefficients: Array
    intercepts: Array
    errors: Array  # at the sampled rows
    freedom: Any = 0.0  # the effective number of coefficients
    rank: int = 0
    limits: Any = np.inf  # at which residuals are clipped
    cuts: Any = np.inf  # beyond which they are ignored
    sentinels: Any = ()  # values of y that are ignored wherever they stand
    intercept_variance: float = 0.0  # of a single output, in units of its noise's

    @property
    def matrix(self) -> LowRank:
        left, values, right = lapack.svd(self.coefficients)
        return LowRank(left, values, right, True).select(slice(self.rank)).scaled(1.0)

    @property
    def inliers(self) -> Array:
        return np.abs(self.errors) <= self.cuts

    @property
    def resists(self) -> bool:
        """Whether it differs from least squares."""
        return bool((np.abs(self.errors) > np.minimum(self.limits, self.cuts)).any())


class RidgeRegression:
    """``fitter`` holds the data, whose ``energies`` are along the principal axes."""

    def __init__(self, fitter: Fitter, limit: int, exact_rank: bool) -> None:
        self._datafit, self._limit, self._exact_rank = fitter.datafit, limit, exact_rank
        self._centred, self._y = fitter.intercept, fitter.targets.reshape(len(fitter.targets), -1)
        energies, axes = self._datafit.energies.sides[0], cast(Any, self._datafit.axes)[0]
        seen = cast(Array, energies) > 0
        self._energies, self._axes = cast(Array, energies)[seen, None], axes[:, seen]
        self._rows = self._datafit.count // self._y.shape[1]
        self._means = self._datafit.stacked(_column_sums).sum(axis=0) / self._rows * self._centred
        self._sizes = np.array([typical_size(y - np.median(y)) or fitter.size for y in self._y.T])
        self._untied = self._y != np.median(self._y, axis=0)  # a mass of zeros shows no tail
        distinct = self._y[np.unique(fitter.positions, return_index=True)[1]]
        self._least = np.maximum([resolution(y) / 2 for y in distinct.T], ROUNDING * self._sizes)

    def fit(self, robust: bool, threshold: float | None) -> LinearFit:
        return self._swept(self._resistant(robust, threshold), last=True)

    def _resistant(self, robust: bool, threshold: float | None) -> LinearFit:
        """Least squares without the gross errors, or Huber's loss where that predicts better."""
        middle = np.median(self._y, axis=0) * self._centred
        zero = LinearFit(np.zeros((len(self._means), len(middle))), middle, self._y - middle)
        if not robust:
            return zero
        huber = self._converged(zero, threshold)
        # A code for "missing" is gross even where a rare feature could explain it.
        values, which, counts = np.unique(self._y, return_inverse=True, return_counts=True)
        gross = np.bincount(which.ravel(), ~huber.inliers.ravel())
        zero = replace(
            zero, sentinels=values[(gross > 0.9 * counts) & (gross > 0.01 * self._y.size + 2)]
        )
        # What is far from the median may be the effect of a rare feature, which least squares sees.
        if not huber.inliers.all() and 2 * len(self._energies) < self._rows:
            huber = min(
                huber, self._converged(self._annealed(zero), threshold), key=self._unexplained
            )
        if threshold:
            return huber
        plain = self._converged(huber, np.inf)
        inliers = plain.inliers & huber.inliers
        (risk, variance), (other_risk, other_variance) = (
            self._risk(fit, inliers) for fit in (huber, plain)
        )
        # Its gain must be clear, and more so where few rows to a coefficient can mislead about it.
        margin = 0.2 + 6 * np.mean(huber.freedom) / self._rows
        return huber if risk < other_risk and variance < other_variance - margin else plain

    def _annealed(self, fit: LinearFit) -> LinearFit:
        """From least squares to Huber's fit, unshrunk and of full rank, by falling thresholds."""
        errors = np.abs(fit.errors) * ~np.isin(self._y, fit.sentinels)
        limits = np.minimum(errors.max(axis=0), self._sizes / np.sqrt(ROUNDING))
        for _ in range(MAX_SWEEPS):
            scores, intercepts, _ = self._least_squares(replace(fit, limits=limits))
            fit = self._moved(fit, self._axes @ (scores / np.sqrt(self._energies)), intercepts)
            if (limits <= (scales := self._scales(fit))).all():
                break
            limits = np.maximum(limits / 1.2, scales / 2)
        return fit

    def _unexplained(self, fit: LinearFit) -> float:
        """How many numbers state the fit and its gross errors."""
        gross = (1 - fit.inliers.mean()) * self._datafit.count
        return gross + degrees_of_freedom(self._datafit, fit.rank)

    def _risk(self, fit: LinearFit, inliers: Array) -> tuple[float, float]:
        """Mean logarithms of Mallows's estimate of the test error, and of the fit's variance."""
        errors, pseudo = fit.errors * inliers, _influence(fit.errors, fit, _gains(fit)) * inliers
        optimism = 2 * fit.freedom / max(self._rows - np.max(fit.freedom), 1)
        risks = column_inners(errors, errors + optimism * pseudo), column_inners(pseudo, pseudo)
        return cast(Any, tuple(np.log(part + self._least**2).mean() for part in risks))

    def _scales(self, fit: LinearFit) -> Array:
        """Robust standard deviations of the errors that held-out rows would have."""
        unfitted = np.maximum(1 - fit.freedom / self._rows, 0.05)
        scales = np.median(np.abs(fit.errors), axis=0) / MEDIAN_SIZE / unfitted
        return np.maximum(scales, self._least)

    def _converged(self, fit: LinearFit, threshold: float | None) -> LinearFit:
        for _ in range(MAX_SWEEPS):
            scales = self._scales(fit)
            limits = HUBER_THRESHOLD * scales if threshold is None else threshold
            cuts = np.maximum(0.7 * GROSS_CUT * scales, 0 if threshold == np.inf else limits)
            for _ in range(5):  # the cut creeps along a tail, and stops at a gap
                inside = (np.abs(fit.errors) <= cuts) & self._untied
                squares = ((fit.errors * inside) ** 2).sum(axis=0) / np.maximum(
                    inside.sum(axis=0), 1
                )
                cuts = np.maximum(cuts, GROSS_CUT * np.sqrt(squares))
            before, fit = fit, self._swept(replace(fit, limits=limits, cuts=cuts))
            moved = np.sqrt(np.mean((fit.errors - before.errors) ** 2, axis=0))
            if (moved < 0.03 * scales / np.sqrt(self._rows)).all():
                break
        return fit

    def _least_squares(self, fit: LinearFit) -> tuple[Array, Array, Array]:
        """Of this fit's pseudo-observations: the coordinates along the normalised axes, the means,
        and the products of the residuals."""
        light, roots = replace(fit, errors=fit.errors[:0]), np.sqrt(self._energies)
        sums = self._datafit.stacked(partial(_pseudo_moments, light, _gains(fit))).sum(axis=0)
        products, totals, squares = np.split(sums, [len(self._means), len(self._means) + 1])
        shifts = totals[0] / self._rows * self._centred
        steps = self._axes.T @ (products - self._means[:, None] * totals) / roots
        return (
            roots * (self._axes.T @ fit.coefficients) + steps,
            fit.intercepts + shifts + self._means @ fit.coefficients,
            squares - self._rows * np.outer(shifts, shifts) - steps.T @ steps,
        )

    def _moved(self, fit: LinearFit, coefficients: Array, means: Array) -> LinearFit:
        intercepts = means - self._means @ coefficients
        errors = self._y - intercepts - self._datafit.stacked(partial(_fitted, coefficients))
        return replace(fit, coefficients=coefficients, intercepts=intercepts, errors=errors)

    def _swept(self, fit: LinearFit, last: bool = False) -> LinearFit:
        """The reduced-rank ridge regression of the pseudo-observations that this fit gives."""
        (scores, means, squares), roots = self._least_squares(fit), np.sqrt(self._energies)
        # Each output alone gives its noise. In those units, the fitted values give the components.
        factors, variances = self._ridge(scores, np.diagonal(squares))
        noise = np.maximum(np.sqrt(variances), ROUNDING * self._sizes)
        weights = np.sqrt(factors.mean(axis=1, keepdims=True))
        turn = lapack.svd(weights * scores / noise)[2]
        mixing, back = turn / noise[:, None], turn.T * noise
        scores = scores @ mixing
        targets = None
        if last and len(self._y) == self._rows and self._y.size * len(roots) <= LEAVE_ONE_OUT_WORK:
            targets = self._y - fit.errors + _influence(fit.errors, fit, _gains(fit))
            targets = (targets - self._centred * targets.mean(axis=0)) @ mixing
        factors, variances = self._ridge(scores, column_inners(mixing, squares @ mixing), targets)
        rank = min(self._limit, len(back))
        if not self._exact_rank:  # the top singular value of noise, among the components left
            shares, left = factors / factors.max(axis=0), len(noise) - np.arange(len(back))
            edges = (np.sqrt(shares.sum(axis=0)) + np.sqrt(left)) ** 2 * np.maximum(variances, 1e-2)
            significant = column_inners(shares * scores, scores) > edges
            rank = min(rank, np.flatnonzero(significant).max(initial=-1) + 1)
        coefficients = self._axes @ ((factors * scores)[:, :rank] / roots) @ back[:rank]
        leverage = (self._means @ self._axes) ** 2 @ (factors / self._energies)[:, 0]
        return replace(
            self._moved(fit, coefficients, means),
            freedom=turn[:, :rank] ** 2 @ factors.sum(axis=0)[:rank] + self._centred,
            rank=int(rank),
            intercept_variance=1 / self._rows + leverage,
        )

    def _ridge(
        self, scores: Array, squares: Array, targets: Array | None = None
    ) -> tuple[Array, Array]:
        """For each column, the factors ``e / (e + λ)`` and the noise's variance at the best λ.

        ``scores`` are its coordinates along the axes, and ``squares`` what those leave of it. λ has
        the highest marginal likelihood or, given the centred ``targets`` of all the rows, the least
        leave-one-out error, which also sees how far a few rows lie from the others.
        """
        energies, rows = self._energies, max(self._rows - self._centred, 1)
        penalties = np.geomspace(1e3 * energies.max(), ROUNDING * energies.min(), 100)
        lost = penalties / (energies + penalties)
        left = np.maximum(squares, 0)[:, None] + (scores**2).T @ lost + TINY
        best = (rows * np.log(left) - np.log(lost).sum(axis=0)).argmin(axis=1)
        variances = left[np.arange(len(best)), best] / rows
        if targets is not None:
            images = self._datafit.stacked(partial(_fitted, self._axes)) - self._means @ self._axes
            images /= np.sqrt(energies.T)
            spare = np.maximum(1 - self._centred / self._rows - images**2 @ (1 - lost), 1e-6)
            crowded = len(energies) > 0.75 * rows  # near an exact fit, its errors mislead
            for k, column in enumerate(targets.T):
                errors = (column[:, None] - images @ ((1 - lost) * scores[:, [k]])) / spare
                found = column_inners(errors, errors).argmin()
                best[k] = min(found, best[k]) if crowded else found
        return 1 - lost[:, best], variances


def _gains(fit: LinearFit) -> Array:
    """One over the share of residuals that count in full, which makes a sweep Newton's step."""
    whole = np.abs(fit.errors) <= np.minimum(fit.limits, fit.cuts)
    return 1 / np.maximum(whole.mean(axis=0), 0.7)


def _influence(errors: Array, fit: LinearFit, gains: Array) -> Array:
    return gains * np.clip(errors, -fit.limits, fit.limits) * (np.abs(errors) <= fit.cuts)


def _row_weights(rows: LocalRows) -> Array:
    weights = np.ones(len(rows.targets)) if rows.loss.weights is None else rows.loss.weights
    return weights.reshape(len(weights), -1)[:, :1]


def _column_sums(rows: Any) -> Array:
    return rows.measurement.design.apply_adjoint(_row_weights(rows)).T


def _fitted(coefficients: Array, rows: Any) -> Array:
    return rows.measurement.design.apply(coefficients)[rows.sampled]


def _pseudo_moments(fit: LinearFit, gains: Array, rows: Any) -> Array:
    """``[X | 1 | Ψ]ᵀ diag(weights) Ψ`` for this block's pseudo-residuals Ψ, as a stack of one."""
    design, y = rows.measurement.design, rows.targets.reshape(len(rows.targets), -1)
    pseudo = _influence(y - fit.intercepts - design.apply(fit.coefficients), fit, gains)
    pseudo[np.isin(y, fit.sentinels)] = 0
    weighted = _row_weights(rows) * pseudo
    return np.vstack([design.apply_adjoint(weighted), weighted.sum(axis=0), pseudo.T @ weighted])[
        None
    ]
