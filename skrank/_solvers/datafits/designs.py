"""The matrix of measurement vectors, however it is held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from skrank._backend import skinny
from skrank._backend.arrays import NO_VALUES, Array, adjoint, column_inners
from skrank._backend.caching import cached
from skrank._backend.threads import map_blocks, split

CHUNK_ENTRIES = 2**16  # a chunk of rows that stays in the processor's cache
CROSS_ENTRIES = 2**15  # the same where a copy of it is made

RowTask: TypeAlias = Callable[[slice, Array], float]


class Design(ABC):
    """``scale · X``, for an X whose rows are the measurement vectors. X is never copied.

    Rows whose ``weights`` are 0 do not count toward `column_energies`.
    """

    streams = False  # whether two sweeps cost less than one `sweep_at_once`

    def __init__(self, matrix: Any, scale: float = 1.0, weights: Array | None = None) -> None:
        self.matrix, self.scale = matrix, scale
        self._counted = None if weights is None or weights.all() else weights > 0
        self.shape: tuple[int, int] = matrix.shape
        self.dtype = complex if np.issubdtype(matrix.dtype, np.complexfloating) else float

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """``scale · X @ block``, in double precision."""

    @abstractmethod
    def apply_adjoint(self, block: Array) -> Array:
        """``scale · Xᴴ @ block``, in double precision."""

    @property
    @abstractmethod
    def column_energies(self) -> Array | None:
        """The squared norm of each scaled column, if it can be had cheaply."""

    @abstractmethod
    def row_energies(self) -> Array | None:
        """The squared norm of each scaled row, if it can be had cheaply."""

    def sweep(self, block: Array, task: RowTask, back: bool = True) -> tuple[float, Array]:
        """Hand the rows of ``self @ block`` to ``task``, perhaps in runs and on several threads.

        Returns the sum of its results and, going ``back``, the adjoint applied to what it left in
        those rows.
        """
        return self.sweep_at_once(block, task, back)

    def sweep_at_once(self, block: Array, task: RowTask, back: bool = True) -> tuple[float, Array]:
        """The same for a task that needs all the rows together."""
        images = self.apply(block)
        value = task(slice(0, len(images)), images)
        return value, self.apply_adjoint(images) if back else block[:, :0]

    def in_single_precision(self) -> "Design":
        return self

    def cross(self, weights: Array, other: "Design") -> Array | None:
        """``selfᴴ diag(weights) other``, if there is a quicker way than through products."""
        return None

    def fused_gradient(
        self,
        block: Array,
        weights: Array | None,
        targets: Array = NO_VALUES,
        threshold: float = np.inf,
    ) -> tuple[float, Array] | None:
        """A loss and ``selfᴴ diag(slopes) self @ block``, if one pass over X can give them.

        The slopes are the weights. With targets, they are those of the weighted Huber loss with
        this threshold, whose residuals are the squared lengths of the rows of ``self @ block``,
        less the targets.
        """
        return None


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
        if skinny.suits(self.matrix, block):
            shares = self.shares(block.shape[1])
            parts = map_blocks(lambda rows: skinny.skinny_product(self.matrix[rows], block), shares)
            return parts[0] if len(parts) == 1 else np.hstack([part.T for part in parts]).T
        out = np.empty((self.shape[0], block.shape[1]), np.result_type(self.dtype, block))

        def fill(rows: slice) -> None:
            for part, chunk in self.chunks(rows):
                np.matmul(chunk, block, out=out[part])

        map_blocks(fill, self.shares(block.shape[1]))
        return out

    def apply_adjoint(self, block: Array) -> Array:
        def total(rows: slice) -> Any:
            if skinny.suits(self.matrix, block):
                return skinny.skinny_product(self.matrix[rows].T, block[rows]).T
            return sum(adjoint(block[part]) @ chunk for part, chunk in self.chunks(rows))

        return adjoint(self.scale * np.sum(map_blocks(total, self.shares(block.shape[1])), axis=0))

    def fused_gradient(
        self,
        block: Array,
        weights: Array | None,
        targets: Array = NO_VALUES,
        threshold: float = np.inf,
    ) -> tuple[float, Array] | None:
        if not skinny.suits(self.matrix, block, skinny.MAX_FUSED_WIDTH):
            return None
        block, factors = self.scale * block, NO_VALUES if weights is None else weights

        def one_pass(rows: slice) -> tuple[float, Array]:
            return skinny.fused_gradient(
                self.matrix[rows], block, factors[rows], targets[rows], threshold
            )

        values, products = zip(*map_blocks(one_pass, self.shares(2 * block.shape[1])), strict=True)
        return sum(values), self.scale * np.sum(products, axis=0)

    def _scaled_chunks(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        for part, chunk in self.chunks(rows):
            yield part, chunk if self.scale == 1 else self.scale * chunk

    @cached
    def column_energies(self) -> Array:
        chunks = self._scaled_chunks(slice(0, self.shape[0]))
        kept = (c if self._counted is None else c[self._counted[part]] for part, c in chunks)
        return np.sum([column_inners(chunk, chunk) for chunk in kept], axis=0)

    def row_energies(self) -> Array:
        chunks = self._scaled_chunks(slice(0, self.shape[0]))
        return np.concatenate([column_inners(chunk.T, chunk.T) for _, chunk in chunks])

    def cross(self, weights: Array, other: Design) -> Array:
        height = max(CROSS_ENTRIES // self.shape[1], 3 * other.shape[1])  # well above the product

        def general(rows: slice) -> Iterator[Array]:
            for start in range(rows.start, rows.stop, height):
                part = slice(start, min(start + height, rows.stop))
                chunk = np.multiply(self.matrix[part], self.scale, dtype=self.dtype)
                yield adjoint(chunk) @ (other.matrix[part] * (other.scale * weights[part, None]))

        def symmetric(rows: slice) -> Iterator[Array]:
            """Rows of one sign make a Gram matrix, which takes BLAS half the arithmetic."""
            for sign in (1, -1):
                chosen = rows.start + np.flatnonzero(sign * weights[rows] > 0)
                for part in np.array_split(chosen, len(chosen) // height + 1):
                    chunk = self.matrix[part].astype(self.dtype, copy=False)
                    chunk *= self.scale * np.sqrt(sign * weights[part, None])
                    yield sign * (adjoint(chunk) @ chunk)

        def total(rows: slice) -> Any:
            return sum(symmetric(rows) if other is self else general(rows))

        return np.sum(map_blocks(total, self.shares(other.shape[1])), axis=0)


class OperatorDesign(Design):
    """A SciPy sparse matrix or ``LinearOperator``."""

    def apply(self, block: Array) -> Array:
        image = np.asarray(self.matrix @ (self.scale * block))
        return image.astype(np.result_type(self.dtype, block), copy=False)

    def apply_adjoint(self, block: Array) -> Array:
        if hasattr(self.matrix, "rmatmat"):
            return self.scale * np.asarray(self.matrix.rmatmat(block))
        return self.scale * np.asarray(self.matrix.T @ block.conj()).conj()

    def _squares(self, axis: int) -> Array | None:
        if hasattr(self.matrix, "rmatmat"):
            return None
        sizes = abs(self.matrix.astype(self.dtype, copy=False) * self.scale)
        sizes = sizes[self._counted] if axis == 0 and self._counted is not None else sizes
        return np.asarray(sizes.power(2).sum(axis=axis)).ravel()

    @cached
    def column_energies(self) -> Array | None:
        rows = self.matrix
        splittable = hasattr(rows, "column_energies") and hasattr(rows, "__getitem__")
        if splittable and self._counted is not None:
            rows = rows[self._counted]
        known = getattr(rows, "column_energies", lambda: None)()
        return self._squares(0) if known is None else known * self.scale * self.scale

    def row_energies(self) -> Array | None:
        return self._squares(1)
