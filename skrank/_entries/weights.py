"""The weights of observed entries, and repeated entries as weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._data.units import working_unit

EVEN = 0.9  # the least effective share of the entries that even weights leave


def in_working_unit(observed: EntryData) -> tuple[EntryData, float]:
    """The entries with weights of moderate size, and what those were divided by."""
    unit = working_unit(max(observed.blocks.gather(_heaviest)))
    return (observed if unit == 1 else observed.map(partial(_divide, unit))), unit


def unweighted(observed: EntryData) -> EntryData:
    return observed.map(partial(replace, weights=None))


def is_uneven(observed: EntryData) -> bool:
    return observed.total_weight**2 < EVEN * observed.count * observed.blocks.sum(_sum_of_squares)


def _heaviest(part: Observations) -> float:
    return 1.0 if part.weights is None else float(part.weights.max())


def _divide(unit: float, part: Observations) -> Observations:
    weights = np.ones(len(part.values)) if part.weights is None else part.weights
    return replace(part, weights=weights / unit)


def _sum_of_squares(part: Observations) -> float:
    return len(part.values) if part.weights is None else float(part.weights @ part.weights)


def merge_repeats(observed: Observations) -> tuple[Observations, Array, Array]:
    """One weighted mean for each position.

    Also returns the columns of the entries that this moved, and by how much, times the root of
    their weight: the squares add up to the part of the loss that no matrix can remove.
    """
    first = np.ones(len(observed.values) + 1, bool)
    np.not_equal(observed.indices[1:], observed.indices[:-1], out=first[1:-1])
    first[observed.indptr] = True
    if first.all():
        return observed, np.zeros(0, int), np.zeros(0)
    starts = np.flatnonzero(first)
    indptr, counts, starts = np.searchsorted(starts, observed.indptr), np.diff(starts), starts[:-1]
    values = np.asarray(observed.values, float)
    weights = np.ones(len(values)) if observed.weights is None else observed.weights
    totals = np.add.reduceat(weights, starts)
    moves = values - np.repeat(values[starts], counts)  # equal repeats keep their exact value
    shifts = np.add.reduceat(weights * moves, starts) / totals
    moves -= np.repeat(shifts, counts)
    moved, means = moves != 0, values[starts] + shifts
    merged = Observations(observed.shape, indptr, observed.indices[starts], means, totals)
    return merged, observed.indices[moved], (np.sqrt(weights) * moves)[moved]
