"""Finding one signal from its intensities: first guesses, and descent on the amplitudes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, typical_size
from skrank._fitting.noise import BIWEIGHT_CUT
from skrank._solvers.linalg.linear_maps import Congruent
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading_vector
from skrank._solvers.terms.losses import Biweight, Nonconvex, ResidualLoss, Squared

from .data import background
from .specification import LARGE_SIDE
from .trials import Fit, Fitter

LANCZOS_STEPS = 12
SOFTENING = 0.1  # of the typical intensity, which keeps the square root's slope finite
CEILING = 12  # times the median: a real Gaussian measurement is brighter once in 50
SEARCH_RANK = 3  # spare ranks let a fit out of a local minimum


def find_signal(fitter: Fitter, guess: Array | None, quadratic: bool) -> tuple[Fit, Fit]:
    """The best fit of rank one, and the best with a few more ranks if they stand out."""
    start = fitter.datafit.zero() if guess is None else _sized(fitter, guess[:, None])
    if quadratic:
        start = _spectral_start(fitter) if guess is None else start
        start = _on_amplitudes(fitter).converge(start).model
    fit = fitter.converge(start)
    if fit.exact:
        return fit, fit
    if fit.rank and fitter.datafit.shape[0] > LARGE_SIDE:  # each further rank costs a whole fit
        stepped = fitter.assess(fitter.widened(fit, 1), fit.scale)
        if not fitter.beats(stepped, fit):
            return fit, fit
    wide = fitter.search(fit, min(SEARCH_RANK, fitter.datafit.shape[0]))
    single = wide if wide.rank <= 1 else fitter.converge(wide.model.select(slice(1)))
    return fitter.better(single, fit) if fit.rank else single, wide


def _roots(intensities: Array, softening: float) -> Array:
    roots = np.add(intensities, softening)
    return np.sqrt(np.maximum(roots, softening, out=roots), out=roots)


class OnRoots(Nonconvex):
    """A loss on the softened square roots of both sides, which is better conditioned."""

    entrywise, lipschitz = True, False

    def __init__(self, loss: ResidualLoss, size: float, weights: Array | None = None) -> None:
        self.of_residual, self.weights = loss.of_residual, weights
        self._loss, self._softening, self.curvature = loss, SOFTENING * size, 1 / (8 * size)

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        roots, loss = _roots(measured, self._softening), self._loss.weighted_by(self.weights)
        value, slope = loss.value_and_slope(roots, _roots(targets, self._softening))
        roots *= 2
        return value, np.divide(slope, roots, out=roots)


def _on_amplitudes(fitter: Fitter) -> Fitter:
    """If robust, it ignores what is far off: bright errors would at first capture Huber's loss."""
    size = fitter.size
    return replace(
        fitter,
        family=lambda s: OnRoots(Biweight(BIWEIGHT_CUT * s) if fitter.robust else Squared(), size),
        link=partial(_roots, softening=SOFTENING * size),
        precision=1e-3 if fitter.robust else fitter.precision / 2,
        least_scale=1e-3 * np.sqrt(size),
    )


class _Brightness(Nonconvex, ResidualLoss):
    """Its slope at W = 0 is how bright each measurement is, between bounds, less ``centre``."""

    def __init__(self, floor: float, size: float, ceiling: float, centre: float = 0.0) -> None:
        self._floor, self._size, self._ceiling, self._centre = floor, size, ceiling, centre

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        brightness = np.minimum(residual + self._floor, 0)  # minus the intensity, so far
        outliers = brightness < -self._ceiling * self._size
        brightness /= brightness - 0.5 * self._size
        brightness -= self._centre
        brightness[outliers] = 0
        return 0.0, self._weighted(brightness)


def _intensities(fitter: Fitter) -> tuple[float, Array]:
    """The background, and a sample of what lies above it."""
    floor = background(fitter.targets) if fitter.intercept else 0.0
    return floor, np.maximum(fitter.targets - floor, 0)


def _spectral_start(fitter: Fitter) -> LowRank:
    """The direction that the dim measurements avoid and the bright ones share.

    The weights are bounded, so that neither a gross error nor a heavy tail can steer it (after
    Luo, Alghamdi and Lu, whose optimal weight is ``1 − 1/y``).
    """
    datafit, (floor, intensities) = fitter.datafit, _intensities(fitter)
    if not (size := typical_size(intensities)):
        return datafit.zero()
    ceiling = (CEILING / 2 if datafit.dtype is complex else CEILING) if fitter.robust else np.inf
    believed = fitter.targets[intensities <= ceiling * size]
    centre = float(_Brightness(floor, size, ceiling).of_residual(-believed)[1].mean())
    loss = _Brightness(floor, size, ceiling, centre)
    operator = datafit.with_loss(loss).evaluate(datafit.zero()).gradient
    whiten = np.ones((datafit.shape[1], 1))
    whiten = whiten / np.sqrt(datafit.factor_curvatures(whiten, whiten, 1.0)[1])
    direction = leading_vector(Congruent(operator, whiten), LANCZOS_STEPS, fitter.rng)
    return _sized(fitter, whiten * direction)


def _sized(fitter: Fitter, direction: Array) -> LowRank:
    """The multiple of this signal whose measurements are as large as the data."""
    atom = LowRank.from_factors(direction, direction)
    wanted = np.abs(fitter.targets - _intensities(fitter)[0])
    size: Any = typical_size if fitter.robust else np.mean
    measured = size(np.abs(fitter.datafit.sample(atom)))
    return atom.scaled(size(wanted) / measured) if measured else fitter.datafit.zero()
