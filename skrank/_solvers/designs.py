"""The matrix of measurement vectors, however it is held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from .arrays import Array, adjoint
from .threads import map_blocks, split

CHUNK_ENTRIES = 2**16  # a chunk of rows that stays in the processor's cache


class Design(ABC):
    """``scale · X``, for an X whose rows are the measurement vectors. X is never copied."""

    def __init__(self, matrix: Any, scale: float = 1.0) -> None:
        self.matrix, self.scale = matrix, scale
        self.shape: tuple[int, int] = matrix.shape
        self.dtype = complex if np.issubdtype(matrix.dtype, np.complexfloating) else float

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """``scale · X @ block``, in double precision."""

    @abstractmethod
    def apply_adjoint(self, block: Array) -> Array:
        """``scale · Xᴴ @ block``, in double precision."""


class DenseDesign(Design):
    """An array of any numeric dtype, widened a chunk at a time and split over the threads."""

    def chunks(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        height = max(16, CHUNK_ENTRIES // self.shape[1])
        for start in range(rows.start, rows.stop, height):
            part = slice(start, min(start + height, rows.stop))
            yield part, self.matrix[part].astype(self.dtype, copy=False)

    def shares(self, width: int) -> list[slice]:
        return split(self.shape[0], self.matrix.size * max(width, 2) / 4)

    def apply(self, block: Array) -> Array:
        block = self.scale * block
        out = np.empty((self.shape[0], block.shape[1]), np.result_type(self.dtype, block))

        def fill(rows: slice) -> None:
            for part, chunk in self.chunks(rows):
                np.matmul(chunk, block, out=out[part])

        map_blocks(fill, self.shares(block.shape[1]))
        return out

    def apply_adjoint(self, block: Array) -> Array:
        def total(rows: slice) -> Any:
            return sum(adjoint(block[part]) @ chunk for part, chunk in self.chunks(rows))

        return adjoint(self.scale * np.sum(map_blocks(total, self.shares(block.shape[1])), axis=0))


class OperatorDesign(Design):
    """A SciPy sparse matrix or ``LinearOperator``."""

    def apply(self, block: Array) -> Array:
        return np.asarray(self.matrix @ (self.scale * block))

    def apply_adjoint(self, block: Array) -> Array:
        if hasattr(self.matrix, "rmatmat"):
            return self.scale * np.asarray(self.matrix.rmatmat(block))
        return self.scale * np.asarray(self.matrix.T @ block.conj()).conj()
