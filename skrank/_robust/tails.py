"""Residuals with heavy tails, such as the edges in a photograph leave.

A cutoff from their median takes the tails for gross errors, and the refit then abandons whole
regions. Huber's loss does not, but it can fit true gross errors. Held-out cells tell which is so.
"""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import SubspaceFista

from .inlier_fit import RobustFit
from .patterns import EntryErrors, Pattern
from .sampling import with_holes

HEAVY = 1.25  # tails that widen the cutoff by less are as good as normal
REACH, WIDENINGS = 2, 6  # how many cutoffs far a tail counts, and how often that is renewed
WORTHWHILE = 1.1  # the gain in the training loss, beyond a fit to noise's, that earns a test
HELD_OUT = 0.1  # the largest share of the cells to hide
HUBER_STEPS = 12  # from the refit, more hardly change the error
LEAST_FREEDOM = 0.25  # the share of the cells that is taken to be left over by any fit


def allow_for_tails(pattern: Pattern, fit: RobustFit) -> RobustFit:
    """A fit with a wider cutoff, if the cells that this admits prove to be predictable."""
    if not isinstance(pattern, EntryErrors) or fit.exact or not fit.matrix.rank:
        return fit
    if _widened(pattern, fit.matrix).cutoff < HEAVY * fit.cutoff:
        return fit
    rng, freedom = np.random.default_rng(0), _freedom(pattern, fit.matrix)
    wider = _widened(pattern, _huber(pattern, pattern.table, fit, rng))
    cap = REACH * wider.cutoff
    losses = fit.losses(pattern, cap)
    if not _is_below(wider.losses(pattern, cap), losses, freedom / WORTHWHILE):
        return fit

    cells = pattern.cells
    hidden = rng.random(len(losses)) < HELD_OUT * pattern.count / len(losses)
    places = cells.rows[hidden] * pattern.table.shape[1] + cells.columns[hidden]
    blind = replace(fit, matrix=_huber(pattern, with_holes(pattern.table, places), fit, rng))
    # The plain fit has seen these cells, and its loss is too low by their share in it.
    if not _is_below(blind.losses(pattern, cap)[hidden], losses[hidden], 1 / freedom):
        return fit
    sweep = pattern.regression_sweep(wider.matrix)  # ends the pull of the true gross errors
    return _widened(pattern, sweep(wider.matrix, wider.scale, wider.cutoff))


def _freedom(pattern: Pattern, matrix: LowRank) -> float:
    return max(1 - pattern.fitted_share(matrix.rank), LEAST_FREEDOM)


def _widened(pattern: Pattern, matrix: LowRank) -> RobustFit:
    """With the cutoff for the root mean square of the residuals in and near it."""
    fit, sizes = RobustFit.at(pattern, matrix), pattern.sizes(matrix)
    scale = fit.scale
    for _ in range(WIDENINGS):
        kept = sizes[sizes <= REACH * pattern.cutoff(scale)]
        scale = max(scale, np.sqrt(kept @ kept / (_freedom(pattern, matrix) * max(len(kept), 1))))
    return replace(fit, cutoff=pattern.cutoff(float(scale)))


def _huber(pattern: Pattern, table: Blocks, fit: RobustFit, rng: np.random.Generator) -> LowRank:
    fista = SubspaceFista(table, fit.matrix, fit.matrix.rank, rng, fit.matrix.right)
    fista.settle(pattern.clipping(fit.cutoff), lambda values: values, HUBER_STEPS)
    return fista.matrix


def _is_below(first: Array, second: Array, factor: float) -> bool:
    """Whether the first losses sum to under ``factor`` times the second, gross errors aside."""
    counted = np.minimum(first, second) < 1
    return bool(first[counted].sum() < factor * second[counted].sum())
