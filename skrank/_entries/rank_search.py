"""Growing the variational model, for as long as held-out entries gain from more factors.

A factor's *strength* is its size on the entries, over that of the top direction of pure noise.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners
from skrank._data.entries import EntryData, Observations
from skrank._fitting.selection import FIRST_RANK, USED_SHARE, Trial, search_rank, simplest
from skrank._solvers.datafits.entries import MANY_ENTRIES
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading

from .convex_path import GAIN, PathPoint
from .fixed_rank import descend, noise_penalty
from .holdout import Split
from .sums import ScaledBlocks, is_dense, row_sums
from .variational import Posterior, VariationalModel

FIRST_CAP = 16  # finding this many directions costs little more than finding one
SEARCH_TOLERANCE = 2e-3
SIGNIFICANT = 1.05  # the strength of a residual's direction that noise does not explain
DYING = 0.15  # the strength of a fitted factor that inference is removing
CLEAR, GAP_RATIO = 1.5, 2.2  # a gap follows a factor this strong, and this many times a weaker one
UNMASKING = 5  # if the noise fell this many times, factors may have died that would now live
SPARE, SPARE_STRENGTH = 2, 0.4  # factors tried beyond a gap, and what they start from
LIGHT_PENALTY = 0.25  # as a share of the noise's spectral norm
MOMENT_NUMBERS = 2e7  # that the columns' second moments may hold, however few the entries


class Stage(NamedTuple):
    """A fit, and what it leaves."""

    posterior: Posterior
    weakest: float  # the strength of its last factor, or 0
    lower_quartile: float  # of its factors' strengths
    residual_norm: float
    residual_strength: float
    atoms: LowRank | None  # the residual's leading ones, where they start the next stage


def determined_rank(observed: EntryData) -> int:
    """Beyond this, even the priors leave the factors undetermined."""
    return max(min(2 * observed.count // sum(observed.shape), *observed.shape), 1)


def affordable_rank(model: VariationalModel) -> float:
    """Beyond this, the columns' second moments would outgrow the data."""
    if model.can_share:
        return np.inf
    observed = model.observed
    return max(int(np.sqrt(2 * max(observed.count, MOMENT_NUMBERS) / observed.shape[1])), 1)


def search_factors(
    model: VariationalModel, split: Split, limit: int, rng: np.random.Generator, first: int = 0
) -> list[Trial[Stage]]:
    """The offsets alone, and then fits of growing rank. The ``first`` cap may be given."""

    def grow(last: Trial[Stage], cap: int) -> Trial[Stage]:
        if last.rank and last.model.lower_quartile < SPARE_STRENGTH:  # more would be weaker still
            return last
        while True:
            fit, tolerance = _with_more_factors(model, last.model, cap, cap < limit, rng)
            if fit.rank == last.rank:
                return last
            fit = model.infer(fit, tolerance, test=split.test)
            trial = _pruned(model, fit, split.test, cap, rng)
            # Strong factors hide weak ones until they are fitted.
            hidden = (
                trial.model.residual_strength > SIGNIFICANT or trial.noise < last.noise / UNMASKING
            )
            gap = is_large_table(model.observed) and trial.model.weakest > CLEAR
            finished = (gap or trial.rank < fit.rank) and not hidden
            if finished or not last.rank < trial.rank < cap or not trial.improves_on(last):
                return trial
            last = trial

    # On a large dense table, a pass costs little more for twice the directions.
    large = is_dense(model.observed) and min(model.observed.shape) > 2 * FIRST_CAP**2
    first = first or min(2 * FIRST_CAP if large else FIRST_CAP, limit)
    start = Posterior.of_offsets(split.train, split.offsets, split.task.center)
    zero = replace(_pruned(model, start, split.test, first, rng), kind="offsets")
    return search_rank(grow, zero, limit, first)


def is_large_table(observed: EntryData) -> bool:
    """Whether the test of a residual is so sharp that a gap needs no spare factors."""
    return is_dense(observed) and observed.count >= MANY_ENTRIES


def topped_up(
    model: VariationalModel, fit: Posterior, rank: int, rng: np.random.Generator
) -> Posterior:
    """With the residual's leading directions added, at a dying factor's size, up to this rank."""
    if fit.rank >= rank:
        return fit
    atoms = _residual_atoms(model, fit, rank - fit.rank, rng, even=False)[0]
    sizes = (
        DYING * _noise_edge(model, fit) / np.sqrt(_energies(model, fit, atoms.left, atoms.right))
    )
    return fit.plus(*atoms.with_values(sizes).factors()).canonical()


def _with_more_factors(
    model: VariationalModel, stage: Stage, cap: int, can_grow: bool, rng: np.random.Generator
) -> tuple[Posterior, float]:
    """With the residual's leading directions added, and the tolerance to which to fit them.

    A direction of strength s starts at √(s² − 1), which leaves out the noise's part (Gavish and
    Donoho). After a clear drop in the strengths only a few spare ones are added, and otherwise the
    cap is filled. If all that it lets in are strong, and it ``can_grow``, one sweep will do.
    """
    fit = stage.posterior
    atoms, wanted = stage.atoms, cap - fit.rank
    if atoms is None or atoms.rank < wanted:
        atoms = _residual_atoms(model, fit, wanted, rng, even=not is_dense(model.observed))[0]
    atoms = atoms.select(slice(wanted))
    squares, edge = _energies(model, fit, atoms.left, atoms.right), _noise_edge(model, fit)
    strengths = atoms.values / np.sqrt(squares) / edge
    order = np.argsort(-strengths)
    atoms, squares, strengths = atoms.select(order), squares[order], strengths[order]
    strong = int(np.sum(strengths > SIGNIFICANT))
    last, following = np.append(stage.weakest, strengths)[strong], np.append(strengths, 0)[strong]
    clear, all_found = last > max(CLEAR * following, SIGNIFICANT), strong < atoms.rank
    count = min(strong + SPARE if clear else cap, int(np.sum(strengths > DYING)))
    tolerance = SEARCH_TOLERANCE if all_found or not can_grow else np.inf
    if is_large_table(model.observed) and (gap := _last_gap(strengths)):
        # These are nearly the factors already, so they start at the noise that they leave.
        gain = edge**2 * np.sum(strengths[:gap] ** 2) / model.observed.count
        fit = replace(fit, noise=max(fit.noise - gain, fit.noise / UNMASKING**2))
        count, clear, tolerance = gap, True, 5 * SEARCH_TOLERANCE
    sizes = edge * np.sqrt(np.maximum(strengths**2 - 1, SPARE_STRENGTH**2) / squares)
    new = atoms.select(slice(count)).with_values(sizes[:count])
    if fit.rank or clear or not (all_found and count):
        return fit.plus(*new.factors()), tolerance
    return _penalised_start(model, fit, new), tolerance


def _penalised_start(model: VariationalModel, fit: Posterior, atoms: LowRank) -> Posterior:
    """With ``atoms`` refined under a light trace penalty.

    Where they are barely above the noise, inference would otherwise take the signal for noise, and
    let the factors die before it had found their directions.
    """
    observed = model.observed
    datafit = fit.offsets.removed_from(observed).datafit()
    alpha = LIGHT_PENALTY * noise_penalty(observed, fit.noise)
    matrix = descend(observed, datafit, PathPoint(atoms, alpha))
    noise = 2 * datafit.evaluate(matrix).terms.loss / observed.count
    return replace(fit.plus(*matrix.factors()), noise=noise)


def _pruned(
    model: VariationalModel, fit: Posterior, test: EntryData, cap: int, rng: np.random.Generator
) -> Trial[Stage]:
    """Without the dying factors, nor those that held-out entries show to be of no use.

    Beyond a gap in the strengths, the burden of proof is on the factors.
    """
    strengths = np.sqrt(_energies(model, fit, fit.left, fit.right)) / _noise_edge(model, fit)
    order = np.argsort(-strengths)[: np.sum(strengths > DYING)]
    fit, strengths = fit.select(order), np.append(0.0, strengths[order])
    task = partial(_truncation_losses, fit.offsets.columns, fit.right)
    losses = np.hstack(test.blocks.gather(task, fit.offsets.rows, fit.left))
    losses *= test.count / test.total_weight
    trials = [Trial("variational", k, fit, fit.noise**0.5, row) for k, row in enumerate(losses)]
    gap = _last_gap(np.append(strengths[1:], 0.0))
    chosen = simplest(trials[gap:]) if gap else trials[-1]
    gains = losses[: chosen.rank + 1] - losses[chosen.rank]
    most = gains.mean(axis=1) + gains.std(axis=1) / np.sqrt(test.count)
    chosen = trials[np.argmax(most <= GAIN * chosen.error)]

    fit = fit.select(slice(chosen.rank))
    quartile = strengths[int(USED_SHARE * chosen.rank)]
    # On a dense table, the atoms that measure this residual also start the next stage.
    count = FIRST_RANK
    if is_dense(model.observed) and (not chosen.rank or chosen.rank > USED_SHARE * cap):
        count = max(count, (2 * cap if chosen.rank else cap) - chosen.rank)
    atoms, residual = _residual_atoms(model, fit, count, rng, even=False)
    # The score test of each atom, which gives less weight to the noisier rows and columns.
    rows, columns = fit.rows.noise[:, None] ** -0.5, fit.columns.noise[:, None] ** -0.5
    left, right = rows * atoms.left[:, :FIRST_RANK], columns * atoms.right[:, :FIRST_RANK]
    scores = -column_inners(rows * left, residual.matmat(columns * right))
    rest = scores / np.sqrt(_energies(model, fit, left, right)) / _noise_edge(model, fit)
    norm, reused = float(atoms.values[0]), atoms if count > FIRST_RANK else None
    stage = Stage(fit, strengths[chosen.rank], quartile, norm, rest.max(), reused)
    return Trial(chosen.kind, chosen.rank, stage, chosen.noise, chosen.held_out)


def _last_gap(strengths: Array) -> int:
    """How many strong factors come before a wide gap to weak ones, or 0."""
    strong, following = strengths[:-1], strengths[1:]
    gaps = (strong > np.maximum(CLEAR, GAP_RATIO * following)) & (following < CLEAR)
    return int(np.flatnonzero(gaps).max(initial=-1)) + 1


def _residual_atoms(
    model: VariationalModel, fit: Posterior, count: int, rng: np.random.Generator, even: bool
) -> tuple[LowRank, LinearMap]:
    """Rough leading atoms of the weighted residual, and the map of the errors that they are from.

    ``even`` scales the rows and columns first, lest the atoms be those of the fullest ones.
    """
    observed, sides = model.observed, (fit.rows.means, fit.columns.means)
    left, right = (side if side.size else np.zeros((len(side), 1)) for side in sides)
    maps = model.powers(fit).map(lambda part, rows: part.residual(rows, right), left)
    rows, columns = (
        (totals + totals.mean()) ** -0.5 if even else np.ones(len(totals))
        for totals in (observed.row_totals, observed.column_totals)
    )
    residual = ScaledBlocks(maps, rows, columns) if even or len(maps) > 1 else maps.gather(copy)[0]
    atoms = leading(residual, count, None, np.inf, rng)[0].select(slice(count))
    values = atoms.values.astype(float)
    return LowRank(-rows[:, None] * atoms.left, values, columns[:, None] * atoms.right), residual


def _energies(model: VariationalModel, fit: Posterior, left: Array, right: Array) -> Array:
    """Each atom's weighted sum of squares on the entries."""
    if not left.shape[1]:
        return np.zeros(0)
    return column_inners(row_sums(model.powers(fit), right**2), left**2) + TINY


def _noise_edge(model: VariationalModel, fit: Posterior) -> float:
    return float(np.sqrt(max(fit.noise, model.least_noise)) * np.sqrt(model.observed.shape).sum())


def _truncation_losses(
    columns: Array, right: Array, part: Observations, rows: Array, left: Array
) -> Array:
    """Row k holds the weighted squared errors with the first k factors."""
    i, j = part.rows, part.indices
    errors = np.empty((left.shape[1] + 1, len(i)))
    errors[0] = rows[i] + columns[j] - part.values
    for k in range(left.shape[1]):
        errors[k + 1] = errors[k] + left[:, k].take(i) * right[:, k].take(j)
    errors *= errors
    return errors if part.weights is None else errors * part.weights
