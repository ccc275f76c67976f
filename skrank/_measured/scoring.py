"""D² on the absolute error, for rows in memory or on Dask workers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._fitting.noise import weighted_quantiles

from .read import Rows

QUANTILES = 1000  # that stand for one block's y


def d2_score(rows: Blocks, predict: Callable[[Any], Array]) -> float:
    """The mean over the outputs."""
    # The error about a value is least at the median, so a close estimate of it is enough.
    sketches = rows.gather(partial(_sketch, whole=len(rows) == 1))
    values, weights = map(np.concatenate, zip(*sketches, strict=True))
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be non-zero.")
    median = np.array([weighted_quantiles(column, weights) for column in values.T])
    ours, constant = rows.sum(partial(_errors, predict=predict, median=median))
    return float(np.mean(np.where(constant, 1 - ours / np.where(constant, constant, 1), ours == 0)))


def _table(rows: Rows) -> tuple[Array, Array]:
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    return rows.counted.reshape(len(weights), -1), weights


def _sketch(rows: Rows, whole: bool) -> tuple[Array, Array]:
    y, weights = _table(rows)
    if whole:
        return y, weights
    levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
    values = np.column_stack([weighted_quantiles(column, weights, levels) for column in y.T])
    return values, np.full(QUANTILES, weights.sum())


def _errors(rows: Rows, predict: Callable[[Any], Array], median: Array) -> tuple[Array, Array]:
    y, weights = _table(rows)
    return weights @ np.abs(y - predict(rows.matrix).reshape(y.shape)), weights @ np.abs(y - median)
