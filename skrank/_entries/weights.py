"""The weights of observed entries, and repeated entries as weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from skrank._data.entries import EntryData, Observations
from skrank._data.units import working_unit

EVEN = 0.9  # the least effective share of the entries that even weights leave


def in_working_unit(observed: EntryData) -> tuple[EntryData, float]:
    """The entries with weights of moderate size, and what those were divided by."""
    heaviest = observed.blocks.gather(lambda p: 1.0 if p.weights is None else p.weights.max())
    unit = working_unit(float(max(heaviest)))
    return (observed if unit == 1 else observed.map(partial(_divide, unit))), unit


def unweighted(observed: EntryData) -> EntryData:
    return observed.map(partial(replace, weights=None))


def is_uneven(observed: EntryData) -> bool:
    squares = observed.blocks.sum(
        lambda part: len(part.values) if part.weights is None else part.weights @ part.weights
    )
    return observed.total_weight**2 < EVEN * observed.count * squares


def _divide(unit: float, part: Observations) -> Observations:
    weights = np.ones(len(part.values)) if part.weights is None else part.weights
    return replace(part, weights=weights / unit)
