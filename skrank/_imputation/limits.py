"""The parameters ``min_value`` and ``max_value``."""

from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.frames import as_frame, column_label

NO_LIMITS = -np.inf, np.inf


def read_limits(
    min_value: Any, max_value: Any, X: Any, numeric: Array, ranges: Callable[[], Array]
) -> Array:
    """The lowest and the highest fill of each column, in two rows.

    ``ranges()`` gives the observed extremes likewise. Only ``numeric`` columns are limited.
    """
    frame = as_frame(X)
    names = None if frame is None else list(frame.columns)
    limits, ranges = np.empty((2, len(numeric))), cache(ranges)
    for side, (name, value) in enumerate((("min_value", min_value), ("max_value", max_value))):
        limits[side] = NO_LIMITS[side]
        for where, limit in _by_position(name, value, names, len(numeric)):
            if limit is None or not numeric[where].any():
                continue
            if isinstance(limit, str) and limit == "observed":
                extremes = ranges()[side, where]
                limit = np.where(np.isfinite(extremes), extremes, NO_LIMITS[side])
            elif not isinstance(limit, Real) or isinstance(limit, bool) or limit != limit:
                raise _invalid(name, value, len(numeric))
            limits[side, where] = limit
        limits[side, ~numeric] = NO_LIMITS[side]
    if (crossed := (limits[0] > limits[1]) | (limits[0] == np.inf) | (limits[1] == -np.inf)).any():
        j = int(crossed.argmax())
        raise ValueError(
            f"min_value must not be above max_value, but in column {column_label(X, j)} they are "
            f"{limits[0, j]:g} and {limits[1, j]:g}."
        )
    return limits


def _by_position(
    name: str, value: Any, names: list[Any] | None, width: int
) -> list[tuple[Any, Any]]:
    """Pairs of some columns and their limit."""
    if not hasattr(value, "keys"):
        limits = np.asarray(value, object)
        if limits.shape not in ((), (width,)):
            raise _invalid(name, value, width)
        return list(enumerate(limits)) if limits.ndim else [(slice(None), limits.item())]
    positions = {label: j for j, label in enumerate(names or range(width))}
    unknown = [label for label in value.keys() if label not in positions]  # noqa: SIM118
    if not unknown:
        return [(positions[label], limit) for label, limit in value.items()]
    # A Series is only a list where it, or X, has no labels.
    unlabelled = names is None or list(value.keys()) == list(range(width))
    if unlabelled and np.shape(value) == (width,):
        return list(enumerate(value))
    raise ValueError(
        f"{name} has a limit for {unknown[0]!r}, which is not a column of X. Use "
        f"{'positions, or pass X as a frame' if names is None else 'the names of its columns'}."
    )


def _invalid(name: str, value: Any, width: int) -> ValueError:
    return ValueError(
        f"{name}={value!r} is not valid. Use a number, 'observed', one for each of {width} "
        "columns, or a dict by column name."
    )
