"""Adding rows to a fitted array in time that does not grow with its length."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import derived, keep


def with_rows(owner: Any, name: str, rows: Array, values: Array) -> Array:
    """The attribute ``name`` with these rows set or appended.

    The result is a view of a longer buffer, which the next call writes into. The first call
    copies, since the array may be shared or mapped from a file.
    """
    current = getattr(owner, name)
    buffers: dict[str, tuple[Array, Array]] = derived(owner, "buffers", None, dict)
    length = max(len(current), int(rows.max()) + 1)
    view, buffer = buffers.get(name, (None, current))
    if view is not current or len(buffer) < length:
        buffer = np.empty((length + length // 8, *current.shape[1:]), current.dtype)
        buffer[: len(current)] = current
    buffer[rows] = values
    buffers[name] = buffer[:length], buffer
    return buffers[name][0]


def release_buffers(owner: Any) -> None:
    """Make the next `with_rows` copy, so that the arrays can be shared as they are."""
    keep(owner, "buffers", None, {})
