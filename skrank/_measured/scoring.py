"""D² on the absolute error, for rows in memory or on Dask workers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import d2_absolute_error_score

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks

from .data import Rows

QUANTILES = 1000  # that stand for one block's y


def d2_score(rows: Rows | Blocks, predict: Callable[[Any], Array]) -> float:
    if isinstance(rows, Rows):
        predicted = predict(rows.matrix)
        return float(d2_absolute_error_score(rows.y, predicted, sample_weight=rows.weights))
    # The error about a value is least at the median, so a close estimate of it is enough.
    values, weights = np.hstack(rows.gather(_sketch))
    median = _quantiles(values, weights, np.array([0.5]))[0]
    ours, constant = rows.sum(partial(_errors, predict=predict, median=median))
    return float(1 - ours / constant) if constant else float(not ours)


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, levels * totals[-1])]]


def _sketch(rows: Rows) -> Array:
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    values = _quantiles(rows.y, weights, (np.arange(QUANTILES) + 0.5) / QUANTILES)
    return np.array([values, np.full(QUANTILES, weights.sum())])


def _errors(rows: Rows, predict: Callable[[Any], Array], median: float) -> tuple[float, float]:
    weights = 1.0 if rows.weights is None else rows.weights
    ours, constant = (weights * np.abs(rows.y - guess) for guess in (predict(rows.matrix), median))
    return float(ours.sum()), float(constant.sum())
