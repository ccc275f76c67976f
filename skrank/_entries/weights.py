"""The weights of observed entries, and repeated entries as weights."""

from dataclasses import replace
from functools import partial

import numpy as np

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
