"""One law for the noise in the measurements, chosen by its likelihood, and the fit under it.

With μ the measurement of the fitted matrix, the error in y is normal with variance ``a + b·μᵏ``, or
that of a Poisson count, except with a probability p, when it is gross and has a wide Cauchy law.
``b = 0`` is even noise, ``k = 2`` is relative noise, and ``p = 0`` is least squares.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from skrank._backend.arrays import TINY, Array, typical_size
from skrank._fitting.noise import MEDIAN_SIZE
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Squared

from .trials import CLOSE, ROUNDING, Fit, Fitter, degrees_of_freedom

LAW_SAMPLE = 4000  # residuals, which settle so few parameters
EM_STEPS = 10  # for the law at one fit, and at most for the fit under its law
SETTLED = 0.1  # the gain in the score, for each parameter, below which EM stops
LOOSE = 0.25  # the errors' spread, as a share of the fitted measurements'
RARE = 1e-3  # gross errors expected in data that show none, so that a lone wild value is rejected


class NoiseLaw(NamedTuple):
    constant: Any  # a
    slope: Any  # b
    share: Any  # p
    power: Any  # k: 1 or 2, and immaterial where b is 0
    width: float  # of the gross errors
    tolerated: float  # the size up to which no error is gross
    step: float = 0.0  # what one count adds to y, if the inliers are Poisson
    score: float = np.inf  # the length, in nats, of a description of the fit and the residuals

    def variances(self, measured: Array) -> Array:
        means = np.maximum(measured, 0)
        return self.constant + self.slope * means * np.where(self.power > 1, means, 1)

    def log_densities(self, measured: Array, errors: Array) -> tuple[Array, Array]:
        """Of each error and its being an inlier, and of each error and its being gross."""
        errors = np.clip(errors, -self.width / ROUNDING**2, self.width / ROUNDING**2)
        variances = self.variances(measured)
        if self.step:
            rates = variances / self.step**2
            counts = np.round(rates + errors / self.step)
            inlier = counts * np.log(rates) - rates - gammaln(counts + 1) - np.log(self.step)
        else:
            inlier = -0.5 * (errors**2 / variances + np.log(2 * np.pi * variances))
        gross = -np.log(np.pi * self.width * (1 + (errors / self.width) ** 2))
        return inlier + np.log1p(-self.share), gross + np.log(self.share)

    def inlier_probabilities(self, measured: Array, errors: Array) -> Array:
        inlier, gross = self.log_densities(measured, errors)
        return np.where(np.abs(errors) <= self.tolerated, 1.0, expit(inlier - gross))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit, the weighted loss that it minimises, and the law of its errors."""

    fitter: Fitter
    fit: Fit
    law: NoiseLaw
    measured: Array  # at the sampled rows
    errors: Array
    gross: bool = False  # whether the fit ignores some measurements

    @property
    def score(self) -> float:
        return -np.inf if self.exact else self.law.score

    @property
    def exact(self) -> bool:
        return self.fit.exact and not self.gross

    @property
    def is_loose(self) -> bool:
        """Whether the errors are so large that many gross ones could be passing for noise."""
        return bool(not self.law.step and self.errors.std() > LOOSE * self.measured.std())

    @property
    def factor_variance(self) -> float:
        """The squared error in a row of the factor of a PSD matrix, if X's column has norm 1."""
        means, variances = np.maximum(self.measured, 0), self.law.variances(self.measured)
        # Dim measurements leave some combinations of rows far less certain than each one alone.
        errors = variances / (means + np.sqrt(variances)), variances.mean() / (means.mean() + TINY)
        share = 1 if self.fitter.datafit.dtype is complex else 1 / 4
        return float(share * self.fit.rank**2 * max(errors[0].mean(), errors[1]))

    @property
    def inliers(self) -> Array:
        return self.law.inlier_probabilities(self.measured, self.errors) > 0.5


def resolution(values: Array) -> float:
    """The step between neighbouring values if most are tied, as labels and counts are; else 0."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2 or counts[counts > 1].sum() < len(values) / 2:
        return 0.0
    distances = np.abs(values - levels[counts.argmax()])
    steps = distances[distances > 0], np.diff(levels[counts > 1])
    return float(min(np.quantile(part, 0.25, method="lower") for part in steps if part.size))


def with_noise_law(fitter: Fitter, fit: Fit) -> Estimate:
    """This fit, with the law that describes its errors most briefly."""
    measured, datafit = fitter.datafit.sample(fit.model), fitter.datafit
    intercept = fitter.intercept_of(fit)
    errors = fitter.targets + (fitter.offset - intercept) - measured
    size = min(measured.size, datafit.count, LAW_SAMPLE)
    parameters = degrees_of_freedom(datafit, fit.rank) * size / datafit.count + fitter.intercept
    # Rows repeat in the sample as their weights say, and a fixed draw follows no period in them.
    some = np.random.default_rng(0).permutation(measured.size)[:LAW_SAMPLE]
    values, means, misses = (
        part.ravel()[some].astype(float) for part in (fitter.targets, measured, errors)
    )
    spread = typical_size(values - np.median(values)) or fitter.size
    tied = resolution(fitter.targets.ravel()[np.unique(fitter.positions, return_index=True)[1]])
    law = NoiseLaw(
        max(tied / 2, ROUNDING * spread) ** 2,
        0.0,
        RARE / datafit.count,
        1,
        5 * spread,
        fitter.tolerated,
    )
    laws = _normal_laws(law, means, misses, parameters / size, fitter.intensities)
    if tied and fitter.intensities and intercept >= 0:
        counts = law._replace(constant=tied * (intercept + RARE * tied), slope=tied, step=tied)
        share = 1 - counts._replace(share=0.05).inlier_probabilities(means, misses).mean()
        laws += [(counts, 0), (counts._replace(share=np.clip(share, law.share, 0.5)), 1)]
    scored = (_scored(each, free, means, misses, size, parameters) for each, free in laws)
    return Estimate(fitter, fit, min(scored, key=attrgetter("score")), measured, errors)


def _normal_laws(
    least: NoiseLaw, means: Array, errors: Array, fitted_share: float, uneven: bool
) -> list[tuple[NoiseLaw, int]]:
    """Laws with and without gross errors, and how many free parameters each has.

    k and a/b run over a grid, and EM fits the rest. ``least`` has the least a and p allowed.
    """
    constants, powers = np.ones((1, 1)), np.zeros((1, 1))
    if uneven and (typical := typical_size(means)):
        ratios = np.geomspace(2 * max(means.mean(), typical), typical / 30, 5)
        powers = np.repeat([0, 1, 2], [1, 5, 2])[:, None]
        constants = np.array([1, *ratios, *ratios[2::2]])[:, None] ** powers
    slopes, least = 1.0 * (powers > 0), least._replace(power=powers)
    errors = np.clip(errors, -least.width / ROUNDING**2, least.width / ROUNDING**2)
    squares = errors**2 / least._replace(constant=constants, slope=slopes).variances(means)

    def law(inliers: Array, levels: Array | None = None) -> NoiseLaw:
        kept = inliers.mean(axis=1, keepdims=True)
        if levels is None:  # the fit has used up as many residuals as it has parameters
            free = np.maximum(kept - fitted_share, 1 / len(errors))
            levels = (inliers * squares).mean(axis=1, keepdims=True) / free
        constant, share = np.maximum(levels * constants, least.constant), 1 - kept
        share = np.clip(share, least.share, 0.5)
        return least._replace(constant=constant, slope=levels * slopes, share=share)

    middle = np.quantile(squares, 0.5 + 0.4 * min(fitted_share, 1), axis=1, keepdims=True)
    plain, mixed = law(np.ones_like(squares)), law(np.full((1, 1), 0.9), middle / MEDIAN_SIZE**2)
    for _ in range(EM_STEPS):
        before, mixed = mixed, law(mixed.inlier_probabilities(means, errors))
        if np.allclose(mixed.constant, before.constant, rtol=0.02, atol=0):
            break
    return [
        (
            NoiseLaw._make([*(float(part[k, 0]) for part in each[:4]), *least[4:]]),
            1 + (k > 0) + free,
        )
        for free, each in enumerate((plain, mixed))
        for k in range(len(slopes))
        if powers[k, 0] < 2 or each.slope[k, 0] < LOOSE  # more would excuse any fit
    ]


def _scored(
    law: NoiseLaw, free: int, means: Array, errors: Array, size: int, parameters: float
) -> NoiseLaw:
    """Minus the log-likelihood, and the cost of stating each parameter as finely as it is known.

    So a fit gains nothing by zeroing as many residuals as it has parameters.
    """
    likelihood = np.logaddexp(*law.log_densities(means, errors)).mean()
    digits = max(np.log(law.width) - np.log(law.variances(means)).mean() / 2, 0)
    cost = parameters * (digits + np.log(max(size / max(parameters, 1), 1)) / 2)
    return law._replace(score=float(cost + (free + 0.5) * np.log(size) / 2 - size * likelihood))


def fit_by_em(fitter: Fitter, matrix: LowRank, poisson: Fitter | None = None) -> Estimate:
    """The fit under its own noise law, by EM: least squares with weights P(inlier) / variance.

    ``poisson`` fits the same data under that loss, which then replaces the division.
    """
    plain = replace(fitter, family=lambda _: Squared(), robust=False)
    estimate, last = with_noise_law(fitter, fitter.assess(matrix)), None
    for _ in range(EM_STEPS):
        law, matrix = estimate.law, estimate.fit.model
        counts = poisson is not None and law.step and fitter.equal_weights
        base = poisson if poisson and counts else plain
        shift = estimate.fitter.intercept_of(estimate.fit) - base.offset
        divides = bool(law.slope and fitter.equal_weights and not counts)
        unit = divides and 1 / np.mean(1 / law.variances(estimate.measured))
        datafit = base.datafit.changed(partial(_weighted, law, matrix, shift, unit))
        tally = datafit.stacked(lambda rows: np.array([rows.count]))
        datafit.count, gross = int(tally.sum()), tally.sum() < base.datafit.count
        if gross:  # without noise, the errors to ignore only part from the rest near rounding
            base = replace(base, datafit=datafit, precision=ROUNDING / 100)
        elif divides:
            base = base.on(datafit)
        if base is last or not datafit.count:
            break
        before, last = estimate, base
        estimate = replace(with_noise_law(base, base.converge(matrix, CLOSE)), gross=bool(gross))
        # A change in the weights moves the fit by a small share of the gain that it brings.
        stable = np.allclose(estimate.law[:2], law[:2], rtol=0.1, atol=0)
        if estimate.fit.exact or (
            stable and estimate.score > before.score - SETTLED * estimate.fit.parameters
        ):
            break
    return estimate


def _weighted(
    law: NoiseLaw, matrix: LowRank, intercept: Any, unit: float, rows: LocalRows
) -> LocalRows:
    """Without the gross errors and, unless ``unit`` is 0, weighted by it over each variance."""
    measured = rows.measured(matrix)
    weights = law.inlier_probabilities(measured, rows.targets - intercept - measured)
    weights[weights < 0.05] = 0
    if unit:
        weights *= unit / law.variances(measured)
    weights = weights.astype(rows.targets.dtype)
    given = 1 if rows.loss.weights is None else rows.loss.weights
    return replace(rows, loss=rows.loss.weighted_by(weights * given))
