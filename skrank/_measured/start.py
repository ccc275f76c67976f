"""Finding one signal from its intensities: first guesses, and descent on the amplitudes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, gaussian, typical_size
from skrank._fitting.noise import BIWEIGHT_CUT
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.linalg.linear_maps import Congruent
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading_vector
from skrank._solvers.terms.losses import Biweight, Nonconvex, ResidualLoss, Squared

from .data import background
from .patches import synchronised
from .trials import (
    CROWDED,
    MAX_ROUNDS,
    ROUGH,
    WIDE_ROUNDS,
    Fit,
    Fitter,
    degrees_of_freedom,
    unfitted_share,
)

LANCZOS_STEPS = 12  # for a start, which needs only a rough vector
SOFTENING = 0.1  # of the typical intensity, which keeps the square root's slope finite
CEILING = 12  # times the median: a real Gaussian measurement is brighter once in 50
LIFTED_RANK, LIFTED_ROUNDS, LIFTS = 8, 40, 4  # to leave a local minimum, and how often to try
QUICK_ROUNDS = 2  # a descent that ends so soon leaves little doubt that it is the best
CHEAP_COUNT = 2**14  # measurements, up to which a fit with spare ranks takes about a second


def find_signal(
    fitter: Fitter, guess: Array | None, quadratic: bool, windows: Any
) -> tuple[Fit, Fit]:
    """The best fit of rank one, and one of a few ranks if that was needed on the way.

    ``windows`` says what each pattern sees of the signal, or is None if each sees all of it.
    """
    easier = _on_amplitudes(fitter) if quadratic else fitter
    if guess is not None:
        if fitter.datafit.dtype is not complex:  # the most real of its phases
            guess = (guess * np.exp(-0.5j * np.angle(guess @ guess))).real
        start = _sized(fitter, guess[:, None])
    elif quadratic:
        start = _spectral_start(fitter)
    else:
        start = fitter.widened(fitter.assess(fitter.datafit.zero()), 1)
    fit = wide = _descend(fitter, easier, start)
    for _ in range(LIFTS if min(fit.model.shape) > 1 else 0):
        if fit.exact or not _may_be_stuck(fitter, fit):
            break
        # With spare ranks there are few local minima. They are then taken away by halves.
        spare = gaussian(fitter.rng, (fit.model.shape[0], LIFTED_RANK - 1), fitter.datafit.dtype)
        before, matrix = fit, fit.model.plus(_sized(fitter, spare)).scaled(0.5).svd()
        while matrix.rank > 1:
            # Where few residuals are left free, the noise is overrated and would end this early.
            patience = ROUGH * unfitted_share(fitter.datafit, matrix.rank) ** 2
            matrix = easier.converge(matrix, patience, LIFTED_ROUNDS).model
            wide = fitter.assess(matrix) if 1 < matrix.rank <= LIFTED_RANK // 2 else wide
            if windows is not None and matrix.rank:
                fit = fitter.better(fit, _descend(fitter, easier, synchronised(matrix, windows)))
                if fit.exact:
                    return fit, wide
            matrix = matrix.select(slice(max(matrix.rank // 2, 1)))
        found = _descend(fitter, easier, matrix)
        fit = fitter.better(fit, found)
        if fit is before and fitter.better(found, before) is found:
            break  # the same fit again, so it is the model that falls short
    return fit, wide


def _descend(fitter: Fitter, easier: Fitter, start: LowRank) -> Fit:
    rough = easier.converge(start)
    fit = fitter.converge(rough.model)
    if fit.loss < fitter.precision * fitter.baseline(fit.scale):  # it may be on its way to 0
        fit = fitter.converge(easier.converge(fit.model, ROUGH**2, 4 * MAX_ROUNDS).model, ROUGH**2)
    return replace(fit, rounds=rough.rounds)


def _may_be_stuck(fitter: Fitter, fit: Fit) -> bool:
    """Whether a second rank stands out, or there is reason to think that it could not."""
    real, cheap = fitter.datafit.dtype is not complex, fitter.datafit.count <= CHEAP_COUNT
    # It needs measurements to spare, and it barely mends the wrong sign in part of a real signal.
    crowded = fit.parameters > CROWDED * fitter.datafit.count
    slow, signs = fit.rounds > 2 * QUICK_ROUNDS, real and cheap and not fitter.robust
    if not fit.rank or slow + crowded + signs >= 2:
        return True
    rounds = min(max(fit.rounds - QUICK_ROUNDS, 0), WIDE_ROUNDS)
    return fitter.beats(fitter.converge(fitter.widened(fit, 1), rounds=rounds), fit)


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


def _evened(rows: LocalRows, mean: float) -> LocalRows:
    """With less weight on the long rows of X, a few of which would otherwise decide the fit."""
    if (energies := rows.measurement.row_energies()) is None:
        return rows
    weights = 1.0 if rows.loss.weights is None else rows.loss.weights
    return replace(rows, loss=rows.loss.weighted_by(weights * mean / np.maximum(energies, mean)))


def _on_amplitudes(fitter: Fitter) -> Fitter:
    """If robust, it ignores what is far off: bright errors would at first capture Huber's loss."""
    size, datafit = fitter.size, fitter.datafit
    if (energies := datafit.energies.sides[0]) is not None and energies.any():
        datafit = datafit.changed(partial(_evened, mean=energies.sum() / datafit.count))
    return replace(
        fitter,
        datafit=datafit,
        family=lambda s: OnRoots(Biweight(BIWEIGHT_CUT * s) if fitter.robust else Squared(), size),
        link=partial(_roots, softening=SOFTENING * size),
        precision=1e-3 if fitter.robust else fitter.precision / 2,
        least_scale=1e-3 * np.sqrt(size),
    )


def _above(rows: LocalRows, floor: float) -> LocalRows:
    """With the intensities above the background, as if every row of X had unit length."""
    targets, loss = np.maximum(rows.targets - floor, 0), rows.loss
    if (energies := rows.measurement.row_energies()) is not None:
        inverse = np.divide(1, energies, out=np.zeros_like(energies), where=energies > 0)
        targets = targets * inverse
        loss = loss.weighted_by(inverse if loss.weights is None else inverse * loss.weights)
    return replace(rows, targets=targets, loss=loss)


class _Brightness(Nonconvex, ResidualLoss):
    """Its slope at W = 0 is how bright each measurement is, between bounds, less ``centre``."""

    def __init__(self, size: float, ceiling: float, centre: float = 0.0) -> None:
        self._size, self._ceiling, self._centre = size, ceiling, centre

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        brightness = residual / (residual - 0.5 * self._size) - self._centre
        return 0.0, self._weighted(brightness * (-residual <= self._ceiling))


def _floor(fitter: Fitter) -> float:
    return float(background(fitter.targets)) if fitter.intercept else 0.0


def _spectral_start(fitter: Fitter) -> LowRank:
    """The direction that the dim measurements avoid and the bright ones share.

    The weights are bounded, so that neither a gross error nor a heavy tail can steer it (after
    Luo, Alghamdi and Lu, whose optimal weight is ``1 − 1/y``).
    """
    datafit = fitter.datafit.changed(partial(_above, floor=_floor(fitter)))
    intensities = fitter.on(datafit).targets
    if not (size := typical_size(intensities)):
        return datafit.zero()
    ceiling = (CEILING / 2 if datafit.dtype is complex else CEILING) if fitter.robust else np.inf
    believed = intensities[intensities <= ceiling * size]
    centre = float(_Brightness(size, np.inf).of_residual(-believed)[1].mean())
    loss = _Brightness(size, ceiling * size, centre)
    operator = datafit.with_loss(loss).evaluate(datafit.zero()).gradient
    whiten = np.ones((datafit.shape[1], 1))
    whiten = whiten / np.sqrt(datafit.factor_curvatures(whiten, whiten, 1.0)[1])
    crowding = min(degrees_of_freedom(datafit, 1) / datafit.count, 0.7) / CROWDED
    steps = round(LANCZOS_STEPS * max(crowding, 1) ** 2)  # few measurements leave a narrow gap
    direction = leading_vector(Congruent(operator, whiten), steps, fitter.rng)
    return _sized(fitter, whiten * direction)


def _sized(fitter: Fitter, direction: Array) -> LowRank:
    """The multiple of this signal whose measurements are as large as the data."""
    atom = LowRank.from_factors(direction, direction)
    wanted = np.abs(fitter.targets - _floor(fitter))
    size: Any = typical_size if fitter.robust else np.mean
    measured = size(np.abs(fitter.datafit.sample(atom)))
    return atom.scaled(size(wanted) / measured) if measured else fitter.datafit.zero()
