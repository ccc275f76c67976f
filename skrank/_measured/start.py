"""First guesses at a signal from its intensities, and the loss that is easiest from afar."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from skrank._backend.arrays import TINY, Array, gaussian, typical_size
from skrank._fitting.noise import BIWEIGHT_CUT
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg.linear_maps import Congruent
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading_vector
from skrank._solvers.terms.losses import Biweight, Nonconvex, ResidualLoss, Squared

from .trials import CROWDED, Fitter, degrees_of_freedom

LANCZOS_STEPS = 12  # for a start, which needs only a rough vector
SOFTENING = 0.1  # of the typical intensity, which keeps the square root's slope finite
CEILING = 12  # times the median: a real Gaussian measurement is brighter once in 50
QUICK_ROUNDS = 2  # a descent that ends so soon leaves little doubt that it is the best
FEEDBACK = 0.9  # Fienup's β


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


def on_amplitudes(fitter: Fitter) -> Fitter:
    """If robust, it ignores what is far off: bright errors would at first capture Huber's loss."""
    size, datafit = fitter.size, fitter.datafit
    if (energies := datafit.energies.sides[0]) is not None and energies.any():
        datafit = datafit.changed(partial(_evened, mean=energies.sum() / datafit.count))
    return replace(
        fitter,
        datafit=datafit,
        family=lambda s: OnRoots(Biweight(BIWEIGHT_CUT * s) if fitter.robust else Squared(), size),
        intercept=False,  # the rough one will do
        link=partial(_roots, softening=SOFTENING * size),
        precision=1e-3 if fitter.robust else fitter.precision / 2,
        least_scale=1e-3 * np.sqrt(size),
    )


def _per_length(rows: LocalRows) -> LocalRows:
    """With the intensities that X would give if every row had unit length."""
    targets, loss = np.maximum(rows.targets, 0), rows.loss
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


def spectral(fitter: Fitter) -> LowRank:
    """The direction that the dim measurements avoid and the bright ones share.

    The weights are bounded, so that neither a gross error nor a heavy tail can steer it (after
    Luo, Alghamdi and Lu, whose optimal weight is ``1 − 1/y``).
    """
    datafit = fitter.datafit.changed(_per_length)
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
    wanted = np.abs(fitter.targets)
    size: Any = typical_size if fitter.robust else np.mean
    measured = size(np.abs(fitter.datafit.sample(atom)))
    return atom.scaled(size(wanted) / measured) if measured else fitter.datafit.zero()


def from_guess(fitter: Fitter, guess: Array, rank: int) -> LowRank:
    if fitter.datafit.dtype is complex:
        return _sized(fitter, guess[:, None])
    turned = guess * np.exp(-0.5j * np.angle(guess @ guess))  # the most real of its phases
    return _sized(fitter, np.column_stack([turned.real, turned.imag])[:, :rank])


def with_spare_ranks(fitter: Fitter, matrix: LowRank, ranks: int) -> LowRank:
    """Half of this matrix, and half of a random one whose measurements are as large."""
    spare = gaussian(fitter.rng, (matrix.shape[0], ranks), fitter.datafit.dtype)
    other = LowRank.from_factors(spare, spare)
    if not matrix.rank:
        return _sized(fitter, spare)
    return matrix.plus(other.scaled(matrix.trace_norm / other.trace_norm)).scaled(0.5).svd()


def without_rim(matrix: LowRank, windows: csr_array) -> LowRank:
    """With the entries that get less than the mean light faded, to grow back from the others."""
    light = windows.power(2).sum(axis=0)
    factor = matrix.factors()[1] * np.where(light < 0.99 * light.mean(), 0.01, 1)[:, None]
    return LowRank.from_factors(factor, factor)


def projections(fitter: Fitter, nonnegative: bool) -> Callable[[int], LowRank] | None:
    """A source of starts by the Douglas-Rachford iteration, if the columns of X are orthogonal.

    From a random field z, with ``m = √y·z/|z|`` and x the allowed signal whose field is nearest
    to ``(1 + β)m − z``, a step adds ``Xx − βm`` to z. This is Fienup's hybrid input-output, which
    does not rest at a local minimum as a descent does.
    """
    rows: Any = fitter.datafit
    form = getattr(rows.measurement, "whole", rows.measurement) if rows.in_memory else None
    if not isinstance(form, Quadratic):
        return None
    design, dtype = form.design, rows.dtype

    def back(field: Array) -> Array:
        return design.apply_adjoint(field) if dtype is complex else design.apply_adjoint(field).real

    probe = fitter.rng.choice([-1.0, 1.0], (design.shape[1], 1))
    energies, image = (back(design.apply(vector)) for vector in (np.ones_like(probe), probe))
    if not np.linalg.norm(image - energies * probe) < 0.2 * np.linalg.norm(image):
        return None
    energies = np.maximum(energies.real, 0.5 * np.mean(energies.real))
    amplitudes = np.sqrt(np.maximum(rows.targets, 0, dtype=float))[:, None]
    unknown: Any = [] if rows.loss.weights is None else np.flatnonzero(rows.loss.weights == 0)

    def nearest(field: Array) -> Array:
        signal = back(field) / energies
        return np.maximum(signal, 0) if nonnegative else signal

    turns = count()

    def project(steps: int) -> LowRank:
        guess = fitter.rng.random(probe.shape).astype(dtype)
        if dtype is complex and next(turns) % 2:  # a real field would otherwise stay real
            guess *= np.exp(1j * fitter.rng.random(probe.shape))
        field = design.apply(guess)
        field *= np.linalg.norm(amplitudes) / np.linalg.norm(field)
        best, least = guess, np.inf
        for _ in range(steps):
            fitted = field * (amplitudes / (np.abs(field) + TINY))
            fitted[unknown] = field[unknown]
            signal = nearest((1 + FEEDBACK) * fitted - field)
            image = design.apply(signal)
            if (distance := float(np.linalg.norm(image - fitted))) < least:
                best, least = signal, distance
            if least < fitter.precision * np.linalg.norm(amplitudes):
                break
            field += image - FEEDBACK * fitted
        return LowRank.from_factors(best, best)

    return project


def synchronised(matrix: LowRank, windows: csr_array) -> LowRank:
    """The signal that follows the leading vector of a PSD matrix on each patch, as an atom.

    ``windows`` has a row of nonnegative weights for each pattern. Only entries that share a patch
    are measured together, so a fit can be of rank one on every patch while its direction turns from
    one to the next. Its own leading vector would then have the wrong sign in places.
    """
    factor, squares, cells = matrix.factors()[1], windows.power(2), windows.tocoo()
    products = (factor.conj()[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
    grams = (squares @ products).reshape(-1, matrix.rank, matrix.rank)
    directions = np.linalg.eigh(grams)[1][:, :, -1]
    values = cells.data * np.einsum("ij,ij->i", factor[cells.col], directions[cells.row])
    patches = csr_array((values, (cells.row, cells.col)), windows.shape)
    total = _agreeing_phases(patches @ patches.conj().T) @ patches.multiply(windows)
    signal = (total / np.maximum(squares.sum(axis=0), TINY))[:, None]
    return LowRank.from_factors(signal, signal)


def _agreeing_phases(overlaps: csr_array) -> Array:
    """For each patch, the phase that aligns it with its neighbour along the strongest overlaps."""
    tree = minimum_spanning_tree(-abs(overlaps))
    phases = np.ones(overlaps.shape[0], overlaps.dtype)
    for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for child in order[1:]:
            overlap = overlaps[parents[child], child]
            phases[child] = phases[parents[child]] * overlap / abs(overlap)
    return phases
