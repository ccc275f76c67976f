"""A first guess at a signal from its intensities."""

import numpy as np

from .._solvers import lapack
from .._solvers.arrays import Array, adjoint, gaussian, inner, typical_size
from .._solvers.designs import Design
from .._solvers.low_rank import LowRank
from .._solvers.misfit import ArrayMisfit
from .descent import Descent
from .noise import Amplitude

LANCZOS_STEPS, ROUND_STEPS, MAX_ROUNDS = 14, 5, 60


def spectral_start(design: Design, misfit: ArrayMisfit, rng: np.random.Generator) -> LowRank:
    """The direction that the dim measurements avoid and the bright ones share.

    The weights are bounded, so that neither a gross error nor a heavy tail can steer it (after
    Luo, Alghamdi and Lu, whose optimal weight is ``1 − 1/y``).
    """
    positive = np.maximum(misfit.targets, 0)
    size = typical_size(positive)
    if not size:
        return misfit.zero()
    weights = np.ones(len(positive)) if misfit.loss.weights is None else misfit.loss.weights
    brightness = positive / (positive + 0.5 * size)
    slope = weights * (brightness - np.average(brightness, weights=weights))
    energies = design.column_energies
    whiten: Array = np.ones((design.shape[1], 1))
    if energies is not None:
        whiten[:, 0] = np.divide(1, np.sqrt(energies), where=energies > 0, out=0 * energies)

    operator = misfit.measurement.adjoint(slope)
    steps = min(LANCZOS_STEPS, design.shape[1])
    basis, images = (np.zeros((steps, design.shape[1]), design.dtype).T for _ in range(2))
    vector = gaussian(rng, whiten.shape, design.dtype)
    for step in range(steps):
        vector = lapack.orthonormalize(vector, basis[:, :step])
        if not vector.shape[1]:
            basis, images = basis[:, :step], images[:, :step]
            break
        basis[:, step : step + 1] = vector
        images[:, step : step + 1] = vector = whiten * operator.matmat(whiten * vector)
    direction = whiten * (basis @ lapack.eigh(adjoint(basis) @ images)[1][:, :1])
    atom = LowRank.from_factors(direction, direction)
    measured = typical_size(misfit.measurement.measure(atom))
    return atom.scaled(size / measured) if measured else misfit.zero()


def fit_amplitudes(misfit: ArrayMisfit, matrix: LowRank, precision: float) -> LowRank:
    """Descend on the square roots of the intensities, until they match or stop improving."""
    if not matrix.rank:
        return matrix
    size = typical_size(misfit.targets)
    descent = Descent(misfit.with_loss(Amplitude(misfit.targets, 0.1 * size)), matrix, 8 * size)
    # An error d in an amplitude is one of 2d·√y in the intensity.
    goal = (
        0.1
        * precision**2
        * inner(misfit.targets, misfit.targets)
        / (8 * np.abs(misfit.targets).mean())
    )
    for _ in range(MAX_ROUNDS):
        before = descent.value
        descent.advance(ROUND_STEPS, goal)
        if descent.stuck or not goal < descent.value < 0.995 * before:
            break
    return descent.matrix
