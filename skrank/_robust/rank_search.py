"""Choosing the rank and the noise level from cheap fits, and the penalty that they call for."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import MEDIAN_SIZE, robust_scale
from skrank._fitting.run import Run
from skrank._fitting.selection import NOISE_MARGIN, Trial, as_path
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import (
    SPARE,
    SubspaceFista,
    subspace_iteration,
    with_spare,
)
from skrank._solvers.terms.regularizers import TracePenalty

from .inlier_fit import SEPARATED, SLOWEST_ROW, STALLED, RobustFit, fit_inliers
from .patterns import Pattern

FIRST_WIDTH = 32  # directions: below it, a pass costs more in reading the table than in arithmetic
POWER_STEPS = 5  # the most that a direction worth having needs, to rise out of the noise
NEAR_EDGE = 0.95  # after two, a significant one is beyond this share of the noise's edge
DWARFED = 4.5  # the growth without the clip from which a direction consists of gross errors
CROWD = 5  # nearly significant directions, which noise alone does not give
THIN = 2 / 3  # a table is thin if a smaller share of its cells are inliers
SPARSE = 0.1  # the largest share of a square table that correlated gross errors are taken to fill
WEAK = 1.5  # times the least significant value: uneven noise alone can give as much
STAGE = 0.25  # directions weaker than this share of the first wait for a lower threshold
CLEAR_GAP = 2  # between singular values, which no further power step would move
QUICK = 0.5  # steps that shrink this fast reach the optimum for less than a gap costs
MAX_STEPS = 60


class Candidates(NamedTuple):
    atoms: LowRank  # a fit's own, then those of its clipped residual
    accepted: int  # how many of the latter are significant
    correlation: float
    masked: bool = False  # by correlated errors
    beyond_doubt: bool = False  # widespread, and followed by a clear gap


class NearOptimum(NamedTuple):
    """The penalties of a convex problem whose optimum has the selected rank, and a start."""

    threshold: float  # on S
    alpha: float  # on L
    matrix: LowRank  # near that optimum
    atoms: LowRank  # before they were shrunk, with the next few


def search(
    pattern: Pattern, run: Run, start: LowRank, gives_up: Callable[[RobustFit], bool] | None = None
) -> RobustFit:
    """Add significant directions to the start and refit, until none is left or the rank is capped.

    Where the user gave the rank, every direction up to it counts as significant. Uneven noise has
    weak directions without end, so before it takes any that are, it asks whether it ``gives_up``.
    """
    given, cap = run.parameters["rank"], run.parameters["max_rank"]
    limit, width = min(pattern.rank_limit, given or cap or pattern.rank_limit), FIRST_WIDTH
    fit = RobustFit.at(pattern, pattern.zero)
    if start.rank:
        fit = fit_inliers(pattern, start.select(slice(limit)))
    while (rank := fit.matrix.rank) < limit:
        basis = with_spare(fit.matrix.right, min(rank + width, limit + 1), run.rng)
        found = _candidates(pattern, fit, basis, limit, bool(given))
        larger = fit
        weak = found.correlation < WEAK and not found.beyond_doubt
        if found.accepted and not (rank and weak and gives_up and gives_up(fit)):
            rough = _descend(pattern, fit, found.atoms, rank + found.accepted, run.rng)
            larger = fit_inliers(pattern, rough)
        if (gain := larger.matrix.rank - rank) <= 0 or fit.improves_on(pattern, larger):
            basis = found.atoms.right[:, : rank + SPARE]
            fit = replace(fit, basis=basis, correlation=found.correlation)
            break
        fit, width = larger, max(0 if found.beyond_doubt else 2 * gain, 2 * SPARE)
    return fit if fit.matrix.rank else fit_inliers(pattern, pattern.zero)


def padded(pattern: Pattern, fit: RobustFit, rank: int, rng: np.random.Generator) -> RobustFit:
    """Raised to this rank by the clipped residual's directions, which a fit would drop as noise."""
    basis, clipping = with_spare(fit.matrix.right, rank + SPARE, rng), pattern.clipping(fit.cutoff)
    for _ in range(2):
        atoms = subspace_iteration(pattern.table, fit.matrix, clipping, basis).atoms
        basis = atoms.right
    return replace(fit, matrix=atoms.select(slice(rank)))


def is_cut_short(pattern: Pattern, fit: RobustFit, run: Run) -> bool:
    """Whether correlated errors, or the user's rank, ended the search before the noise did."""
    rank = fit.matrix.rank
    basis = with_spare(fit.matrix.right if fit.basis is None else fit.basis, rank + SPARE, run.rng)
    found = _candidates(pattern, fit, basis, rank + SPARE, False)
    capped = rank == (run.parameters["rank"] or run.parameters["max_rank"])
    return found.masked or (capped and found.accepted > 0)


def _candidates(
    pattern: Pattern, fit: RobustFit, basis: Array, limit: int, given: bool
) -> Candidates:
    """Each direction is judged against the noise that it and the stronger ones would leave."""
    threshold = pattern.threshold_factor / pattern.cutoff_factor * fit.cutoff
    clipping, rank = pattern.clipping(threshold), fit.matrix.rank
    limit = min(limit, basis.shape[1] - (basis.shape[1] < len(basis)))  # the last has no next one
    thin = pattern.curvature(fit.matrix, fit.cutoff) < THIN
    for step in range(POWER_STEPS):
        atoms, squares, _ = subspace_iteration(
            pattern.table, fit.matrix, clipping, basis, accuracy=threshold
        )
        if not len(values := atoms.values[rank:limit]):
            return Candidates(atoms, 0, 1.0)
        basis, strengths = atoms.right, pattern.strengths(values, squares, rank)
        # In a crowd of directions, the weaker ones are the noise that hides the stronger.
        crowded = bool(np.count_nonzero(strengths > NEAR_EDGE) >= CROWD)
        edge = pattern.edge(squares, rank)
        # So are the holes and errors of a thin table, which echo each unfitted direction.
        if thin and np.count_nonzero(values > edge) > 1:
            crowded, edge = True, NEAR_EDGE**2 * edge
        significant = (strengths > 1) | crowded & (values > edge) | given
        kept = significant & (values >= STAGE * values[0])
        count = _up_to_last(kept)
        if 0 < count < len(values) and values[count - 1] > CLEAR_GAP * values[count]:
            if values[count - 1] > pattern.pursuit_ratio * threshold:
                return Candidates(atoms, count, 1.0, beyond_doubt=True)
            break
        if step and (count or values[0] < NEAR_EDGE * pattern.edge(squares, rank)):
            break
    masked = False
    if count:
        beyond, masked = _beyond_errors(pattern, fit, values, basis, threshold)
        kept &= beyond
    return Candidates(atoms, _up_to_last(kept), max(float(strengths[0]), 1.0), masked)


def _beyond_errors(
    pattern: Pattern, fit: RobustFit, values: Array, basis: Array, threshold: float
) -> tuple[Array, bool]:
    """Which of these singular values of the clipped residual are not owed to the gross errors.

    Also whether correlated errors mask the others. The signal's values hardly change without the
    clip. Those of errors grow, or vanish if the errors are far outside the data's range.
    """
    rank, shape = fit.matrix.rank, pattern.table.shape
    if (sweep := pattern.unclipped(fit.matrix, fit.cutoff, basis)) is None:
        return np.ones(len(values), bool), False
    atoms = sweep.atoms.select(slice(rank, None))
    wide = np.append(atoms.values, np.zeros(len(values) + 1))[: len(values) + 1]
    errors = wide * (pattern.strengths(wide, sweep.squares, rank) > 1) / DWARFED
    # One that grows must be as widespread as component pursuit asks. One that vanishes must wait.
    beyond = values > np.minimum(errors[:-1], pattern.pursuit_ratio * threshold)
    lasts = CLEAR_GAP * wide[:-1] > values
    beyond &= lasts | ~lasts[0]

    # Errors that share a sign, or a row or column, make one direction. If the second grows too,
    # they are correlated, like people who linger in a video, and a faint direction would take them
    # in. Too many are signal, as a photograph's edges are; a narrow table takes them in sooner.
    longest = max((side**2 @ atoms.values**2).max() for side in (atoms.left, atoms.right)) ** 0.5
    sparse = np.mean(pattern.sizes(fit.matrix) > fit.cutoff) < SPARSE * (shape[0] / shape[1]) ** 0.5
    masked = bool(sparse and errors[1] > values[:2].min() and wide[1] > NOISE_MARGIN * longest)
    before_gap = np.arange(len(values)) < _up_to_last(values[:-1] > CLEAR_GAP * values[1:])
    return beyond & (before_gap | (values > masked * errors[1])), masked


def _up_to_last(flags: Array) -> int:
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _descend(
    pattern: Pattern, fit: RobustFit, atoms: LowRank, rank: int, rng: np.random.Generator
) -> LowRank:
    """Fit up to ``rank`` of the atoms, under a threshold that falls with the residual.

    Each step shrinks them by the size of the noise, which removes any that only hold gross errors.
    """
    first = pattern.scale_along(fit.matrix, atoms.select(slice(fit.matrix.rank, rank)))
    basis = np.ascontiguousarray(atoms.right[:, : rank + SPARE])
    fista = SubspaceFista(pattern.table, atoms.select(slice(rank)), rank, rng, basis)

    def shrink(values: Array) -> Array:
        return np.maximum(values - fista.length * _noise_edge(pattern, fista, values), 0)

    threshold, scale = pattern.threshold_factor * first, first
    for _ in range(MAX_STEPS):
        fista.step(pattern.clipping(threshold), shrink)
        before, scale = scale, pattern.scale(fista.atoms.select(slice(fista.matrix.rank)))
        level = pattern.threshold_factor * max(scale, pattern.rounding)
        if scale > STALLED * before and level > SLOWEST_ROW * threshold:
            break
        if (threshold := max(SLOWEST_ROW * threshold, level)) < SEPARATED * first:
            break
    return fista.atoms.select(slice(fista.matrix.rank))


def _noise_edge(pattern: Pattern, fista: SubspaceFista, values: Array) -> float:
    """The top singular value expected of the gradient, apart from its share in these atoms."""
    changes, known = values.copy(), fista.matrix.values[: len(values)]
    changes[: len(known)] -= known
    squares = max(fista.squares - changes @ changes / fista.length**2, 0)
    return pattern.edge(squares, len(values))


def penalties(
    pattern: Pattern,
    fit: RobustFit,
    threshold: float | None,
    factor: float,
    margin: float,
    run: Run,
) -> NearOptimum:
    """The penalty on L that keeps the selected directions, and by ``margin`` keeps out the next.

    It is at least that of principal component pursuit, unless that would cost a direction.
    Unless given, the threshold is ``factor`` times the usual one, and allows for correlated noise,
    which moves a fit as larger noise would.
    """
    rank = fit.matrix.rank
    exact = fit.exact and threshold is None
    if threshold is None:
        usual = pattern.threshold_factor * fit.scale * fit.correlation
        threshold = fit.cutoff if exact else factor * usual
    fista = SubspaceFista(pattern.table, fit.matrix, pattern.table.shape[1], run.rng, fit.basis)
    alpha, clipping = 0.0, pattern.clipping(threshold)
    fista.curvature = pattern.curvature(fit.matrix, threshold)

    def shrink(values: Array) -> Array:
        nonlocal alpha
        slopes = np.append(values / fista.length, np.zeros(rank + 1))
        following = max(slopes[rank], _noise_edge(pattern, fista, values[:rank]))
        halfway = (max(slopes[rank - 1], following) + following) / 2 if rank else np.inf
        alpha = min(max(margin * following, pattern.pursuit_ratio * threshold), halfway)
        return np.maximum(values - fista.length * alpha, 0)

    fista.settle(clipping, shrink, 1 if exact else MAX_STEPS)
    if not exact:
        fista.converge(clipping, TracePenalty(alpha), run.settings.tol, QUICK)
    atoms = fista.atoms  # as a step of unit length would give them:
    excess = np.minimum(atoms.values, fista.length * alpha) * (1 - 1 / fista.length)
    atoms = replace(atoms, values=atoms.values - excess)
    return NearOptimum(threshold, alpha, fit.matrix if exact else fista.matrix, atoms)


def path(pattern: Pattern, chosen: NearOptimum, unit: float) -> dict[str, Array]:
    """The attribute ``path_``: the selected fit, cut to five lower ranks and raised to two more."""
    rank, atoms = chosen.matrix.rank, chosen.atoms
    higher = np.arange(atoms.rank)[rank:][:3]
    ranks = np.union1d(np.linspace(0, rank, 6).astype(int), higher)
    values = np.append(atoms.values, np.zeros(rank + 1))
    alphas = np.where(ranks == rank, chosen.alpha, values[ranks])
    trials = [
        Trial("robust", k, None, MEDIAN_SIZE * robust_scale(pattern.sizes(atoms.select(slice(k)))))
        for k in ranks
    ]
    bounds = np.maximum(values - alphas[:, None], 0).sum(axis=1)
    return as_path(
        trials,
        trials[int(np.searchsorted(ranks, rank))],
        alpha=list(unit * alphas),
        sparse_alpha=[unit * chosen.threshold] * len(ranks),
        trace_bound=list(unit * bounds),
        error=[unit * trial.noise for trial in trials],
    )
