"""A first guess at a signal from its intensities."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array, adjoint, gaussian, typical_size
from skrank._fitting.noise import BIWEIGHT_CUT, robust_scale
from skrank._solvers.datafits.base import ArrayDatafit, Datafit
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.terms.losses import Loss, ResidualLoss, Squared

from .datafits import RowDatafit
from .noise import Amplitude, Biweight, Heuristic, softened_roots

LANCZOS_STEPS, ROUND_STEPS, MAX_ROUNDS = 14, 5, 60
SOFTENING = 0.1
CEILING = 12  # times the median: a real Gaussian measurement is brighter once in 50


class _Brightness(Heuristic, ResidualLoss):
    """Its slope at W = 0 is how bright each measurement is, between bounds, less ``centre``."""

    def __init__(self, size: float, ceiling: float, centre: float = 0.0) -> None:
        self._size, self._ceiling, self._centre = size, ceiling, centre

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        brightness = np.minimum(residual, 0)  # minus the intensity, so far
        outliers = brightness < -self._ceiling * self._size
        brightness /= brightness - 0.5 * self._size
        brightness -= self._centre
        brightness[outliers] = 0
        return 0.0, self._weighted(brightness)


def spectral_start(datafit: Datafit, robust: bool, rng: np.random.Generator) -> LowRank:
    """The direction that the dim measurements avoid and the bright ones share.

    The weights are bounded, so that neither a gross error nor a heavy tail can steer it (after
    Luo, Alghamdi and Lu, whose optimal weight is ``1 − 1/y``).
    """
    zero = datafit.zero()
    sample = datafit.residual_sample(zero)
    size = typical_size(np.minimum(sample, 0))
    if not size:
        return zero
    ceiling = (CEILING / 2 if datafit.dtype is complex else CEILING) if robust else np.inf
    believed = sample[-sample <= ceiling * size]
    centre = float(_Brightness(size, ceiling).of_residual(believed)[1].mean())
    operator = datafit.with_loss(_Brightness(size, ceiling, centre)).evaluate(zero).gradient
    whiten = np.ones((datafit.shape[1], 1))
    whiten = whiten / np.sqrt(datafit.factor_curvatures(whiten, whiten, 1.0)[1])

    steps = min(LANCZOS_STEPS, datafit.shape[1])
    basis = np.zeros((steps, datafit.shape[1]), datafit.dtype).T
    compressed = np.zeros((steps, steps), datafit.dtype)
    vector = gaussian(rng, whiten.shape, datafit.dtype)
    for step in range(steps):
        vector = lapack.orthonormalize(vector, basis[:, :step])
        if not vector.shape[1]:
            basis, compressed = basis[:, :step], compressed[:step, :step]
            break
        basis[:, step : step + 1] = vector
        vector = whiten * operator.matmat(whiten * vector)
        compressed[step, : step + 1] = (adjoint(vector) @ basis[:, : step + 1])[0]
        compressed[:step, step] = compressed[step, :step].conj()
    direction = whiten * (basis @ lapack.eigh(compressed)[1][:, :1])
    atom = LowRank.from_factors(direction, direction)
    # At about the right size, so that the difference of two residuals keeps its digits.
    reach = np.sqrt(datafit.count / (datafit.curvature(atom) or 1.0))
    measured = typical_size(datafit.residual_sample(atom.scaled(size * reach)) - sample)
    return atom.scaled(size * reach * size / measured) if measured else zero


def _on_amplitudes(datafit: ArrayDatafit, softening: float, loss: Loss) -> ArrayDatafit:
    loss = copy(loss)
    loss.weights = datafit.loss.weights
    roots = softened_roots(datafit.targets, softening)
    return replace(datafit.with_loss(Amplitude(softening, loss)), targets=roots)


def _descent(datafit: RowDatafit, matrix: LowRank, size: float, loss: Loss) -> Descent:
    """On the square roots of intensities of this typical size."""
    amplitudes = datafit.changed(partial(_on_amplitudes, softening=SOFTENING * size, loss=loss))
    return Descent.unpenalized(amplitudes, matrix, 8 * size)


def fit_amplitudes(datafit: RowDatafit, matrix: LowRank, precision: float) -> LowRank:
    """Descend on the square roots of the intensities, until they match or stop improving."""
    if not matrix.rank:
        return matrix
    sizes = np.abs(datafit.residual_sample(datafit.zero()))
    descent = _descent(datafit, matrix, typical_size(sizes), Squared())
    # An error d in an amplitude is one of 2d·√y in the intensity.
    goal = 0.1 * precision**2 * datafit.count * np.mean(sizes**2) / (8 * sizes.mean())
    for _ in range(MAX_ROUNDS):
        before = descent.value
        descent.advance(ROUND_STEPS, goal)
        if descent.stuck or not goal < descent.value < 0.995 * before:
            break
    return descent.matrix


def fit_plausible_amplitudes(datafit: RowDatafit, matrix: LowRank) -> LowRank:
    """The same, ignoring what is far off: from afar, bright errors would capture a Huber loss."""
    targets, previous = -datafit.residual_sample(datafit.zero()), np.inf
    size = typical_size(targets)
    roots = partial(softened_roots, softening=SOFTENING * size)
    for _ in range(MAX_ROUNDS if matrix.rank else 0):
        scale = robust_scale(roots(datafit.residual_sample(matrix) + targets) - roots(targets))
        if not 1e-3 * np.sqrt(size) < scale < 0.98 * previous:
            break
        descent = _descent(datafit, matrix, size, Biweight(BIWEIGHT_CUT * scale))
        matrix, previous = descent.advance(2 * ROUND_STEPS).matrix, scale
    return matrix
