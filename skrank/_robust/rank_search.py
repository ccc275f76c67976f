"""Choosing the rank and the noise level from cheap fits, and the penalty that they call for."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import MEDIAN_SIZE, robust_scale
from skrank._fitting.run import Run
from skrank._fitting.selection import Trial, as_path, search_rank
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import (
    SPARE,
    SubspaceFista,
    subspace_iteration,
    with_spare,
)
from skrank._solvers.terms.regularizers import TracePenalty

from .inlier_fit import SEPARATED, SLOWEST_LINE, RobustFit, fit_inliers
from .patterns import Pattern

FIRST_ROOM = 32  # below it, a pass costs more in reading the table than in arithmetic
POWER_STEPS = 5  # the most that a direction worth having needs, to rise out of the noise
NEAR_EDGE = 0.95  # after two, one that will stand out is beyond this share of the noise's edge
MOSTLY = 0.5  # the share of a direction beyond which it consists of gross errors
STAGE = 0.25  # directions weaker than this share of the first wait for a lower threshold
CLEAR_GAP = 2  # between singular values, which no further power step would move
STALLED = 0.95  # a step that leaves this share of the residual's scale has reached the noise
QUICK = 0.5  # steps that shrink this fast reach the optimum for less than a gap costs
PATH_BELOW, PATH_ABOVE = 5, 2  # how many other ranks ``path_`` shows
MAX_STEPS = 60


class Candidates(NamedTuple):
    atoms: LowRank  # a fit's own, then those of its clipped residual
    accepted: int  # how many of the latter stand out
    correlation: float
    beyond_doubt: bool = False  # widespread, and followed by a clear gap


class NearOptimum(NamedTuple):
    """The penalties of a convex problem whose optimum has the selected rank, and a start."""

    threshold: float  # on S
    alpha: float  # on L
    matrix: LowRank  # near that optimum
    atoms: LowRank  # before they were shrunk, with the next few


def search(pattern: Pattern, max_rank: int | None, rng: np.random.Generator) -> RobustFit:
    """The fit of the highest rank whose directions stand out from the noise and the errors."""
    start = _trial(pattern, RobustFit.at(pattern, pattern.zero))
    limit = min(pattern.rank_limit, max_rank or pattern.rank_limit)
    found = search_rank(partial(_grow, pattern, rng), start, limit, FIRST_ROOM)[-1].model
    return found if found.matrix.rank else fit_inliers(pattern, pattern.zero)


def _trial(pattern: Pattern, found: RobustFit) -> Trial[RobustFit]:
    rank, noise = found.matrix.rank, pattern.noise_factor * found.scale
    cells, share = pattern.table.size * pattern.observed, pattern.fitted_share(rank)
    loss = 0.5 * cells * (1 - share) * noise**2
    return Trial("robust", rank, found, noise, loss=loss, parameters=int(share * cells))


def _grow(
    pattern: Pattern, rng: np.random.Generator, last: Trial[RobustFit], room: int
) -> Trial[RobustFit]:
    """Add directions and refit, until there is no room or none stands out."""
    found, width = last.model, room + 1
    while found.basis is None and (rank := found.matrix.rank) < room:
        fit = found
        basis = with_spare(fit.matrix.right, width, rng)
        candidates = _candidates(pattern, fit, basis, room)
        found = replace(
            fit, basis=candidates.atoms.right[:, : rank + SPARE], correlation=candidates.correlation
        )
        if (start := _above_errors(pattern, fit, candidates, rng)) is not None:
            larger = fit_inliers(pattern, start)
            if (gain := larger.matrix.rank - rank) > 0 and not fit.improves_on(pattern, larger):
                expected = 0 if candidates.beyond_doubt else 2 * gain  # of further directions
                found, width = larger, rank + gain + max(expected, 2 * SPARE)
    return _trial(pattern, found)


def _candidates(pattern: Pattern, fit: RobustFit, basis: Array, room: int) -> Candidates:
    """Each direction is judged against the noise that it and the stronger ones would leave."""
    threshold = pattern.threshold_factor / pattern.cutoff_factor * fit.cutoff
    clipping, rank = pattern.clipping(threshold), fit.matrix.rank
    room = min(room, basis.shape[1] - (basis.shape[1] < len(basis)))  # the last has no next one
    for step in range(POWER_STEPS):
        atoms, squares, _ = subspace_iteration(
            pattern.table, fit.matrix, clipping, basis, accuracy=threshold
        )
        if not len(values := atoms.values[rank:room]):
            return Candidates(atoms, 0, 1.0)
        basis, strengths = atoms.right, pattern.strengths(values, squares, rank)
        stand_out = (strengths > 1) & (values >= STAGE * values[0])
        count = _up_to_last(stand_out)
        if 0 < count < len(values) and values[count - 1] > CLEAR_GAP * values[count]:
            if values[count - 1] > pattern.pursuit_ratio * threshold:
                return Candidates(atoms, count, 1.0, beyond_doubt=True)
            break
        if step and (count or values[0] < NEAR_EDGE * pattern.edge(squares, rank)):
            break
    if count:  # one that is mostly gross errors must be as widespread as component pursuit asks
        signs = pattern.error_spectrum(fit.matrix, fit.cutoff, basis)[0][: len(values)]
        stand_out &= values > threshold * np.minimum(signs / MOSTLY, pattern.pursuit_ratio)
    return Candidates(atoms, _up_to_last(stand_out), max(float(strengths[0]), 1.0))


def _above_errors(
    pattern: Pattern, fit: RobustFit, candidates: Candidates, rng: np.random.Generator
) -> LowRank | None:
    """A rough fit with the candidates that are stronger than the errors which it leaves, if any.

    Correlated errors, like people who linger in a video, have directions with a multiple of the
    variance that independent ones could give. The second of them must be cleared by that factor:
    errors that share a sign make one such direction, and only one.
    """
    atoms, count, rank = candidates.atoms, candidates.accepted, fit.matrix.rank
    while count:
        rough = _descend(pattern, fit, atoms, rank + count, rng)
        if candidates.beyond_doubt:
            return rough
        basis = with_spare(rough.right, rough.rank + SPARE, rng)
        signs, strengths = pattern.error_spectrum(rough, fit.cutoff, basis)
        level = fit.cutoff * signs[1] * strengths[1] ** 2
        if atoms.values[rank + count - 1] > level:
            return rough
        count = int(np.count_nonzero(atoms.values[rank:] > level))
    return None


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
        if scale > STALLED * before and level > SLOWEST_LINE * threshold:
            break
        if (threshold := max(SLOWEST_LINE * threshold, level)) < SEPARATED * first:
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
    """The attribute ``path_``: the selected fit cut down to a few ranks, and with two more."""
    rank, atoms = chosen.matrix.rank, chosen.atoms
    higher = np.arange(atoms.rank)[rank:][: PATH_ABOVE + 1]
    ranks = np.union1d(np.linspace(0, rank, PATH_BELOW + 1).astype(int), higher)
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
