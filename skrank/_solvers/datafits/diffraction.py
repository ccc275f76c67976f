"""A pass to the diffraction patterns of images and back that never holds all the patterns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import scipy.fft

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks, split

from .designs import OperatorDesign, RowTask

CHUNK = 2**15  # measurements that stay in the cache from one transform, through a task, to the next
FFT_WORK = 4  # a measurement's cost, in the multiplications of a compiled loop


def workspace(shape: tuple[int, ...], dtype: Any = complex) -> Array:
    """Images with padded lines: a stride that is a power of two makes the cache thrash."""
    *others, width = shape
    return np.empty((*others, width + 64 // np.dtype(dtype).itemsize), dtype)[..., :width]


@contextmanager
def _unbuffered() -> Iterator[None]:
    """NumPy copies padded lines that are shorter than its buffer, which doubles the time."""
    usual = np.setbufsize(256)
    try:
        yield
    finally:
        np.setbufsize(usual)


class DiffractionDesign(OperatorDesign):
    """A ``CodedDiffraction``. Each thread takes some of its masks."""

    streams = True

    def __init__(self, matrix: Any, scale: float = 1.0, weights: Array | None = None) -> None:
        super().__init__(matrix, scale, weights)
        self._workspaces: dict[int, Array] = {}
        self._masks, self._precision = matrix.masks, cast(type, complex)

    def in_single_precision(self) -> "DiffractionDesign":
        if self.scale != 1:  # the masks may be beyond its range
            return self
        single = DiffractionDesign(self.matrix)
        single._precision = np.complex64
        single._masks = self._masks.astype(np.complex64)
        return single

    def _workspace(self, share: slice, shape: tuple[int, ...]) -> Array:
        """Kept from pass to pass, since new memory is slow on its first use."""
        kept = self._workspaces.get(share.start)
        if kept is None or kept.shape != shape:
            kept = self._workspaces[share.start] = workspace(shape, self._precision)
        return kept

    def sweep(self, block: Array, task: RowTask, back: bool = True) -> tuple[float, Array]:
        masks, count = self._masks, block.shape[1]
        images = np.multiply(block.T, self.scale, dtype=self._precision, order="C")
        images = images.reshape(count, 1, *masks.shape[1:])
        shares = split(len(masks), FFT_WORK * masks.size * count)
        workers = max(1, scipy.fft.get_workers() // len(shares))
        together = max(1, CHUNK // images.size)  # small images go many at a time

        def across_lines(stack: Array) -> Array:
            axes = range(2, stack.ndim - 1)
            return scipy.fft.fftn(stack, axes=axes, overwrite_x=True, workers=workers)

        @_unbuffered()
        def run(share: slice) -> tuple[float, Array]:
            work = self._workspace(share, (count, min(together, len(masks)), *masks.shape[1:]))
            value, total = 0.0, np.zeros((count if back else 0, *masks.shape[1:]), work.dtype)
            for first in range(share.start, share.stop, together):
                some = masks[first : min(first + together, share.stop)]
                stack = across_lines(np.multiply(some, images, out=work[:, : len(some)]))
                lines = stack.reshape(count, -1, masks.shape[-1])
                value += _along_lines(lines, first * self.shape[1], task, back, workers)
                if back:
                    stack = across_lines(lines.reshape(stack.shape))
                    for masked in np.multiply(stack, some, out=stack).swapaxes(0, 1):
                        total += masked
            return value, total

        values, (total, *others) = zip(*map_blocks(run, shares), strict=True)
        for other in others:
            total += other
        total = np.multiply(np.conjugate(total, out=total), self.scale, dtype=complex)
        return sum(values), total.reshape(-1, self.shape[1]).T


def _along_lines(lines: Array, first_row: int, task: RowTask, back: bool, workers: int) -> float:
    """Finish the transform, and run the task. Going ``back``, leave the conjugate of the adjoint.

    Conjugating the data twice spares a conjugated copy of the masks.
    """
    count, length, width = lines.shape
    height, value = max(1, CHUNK // (count * width)), 0.0
    for start in range(0, length, height):
        part = lines[:, start : start + height]
        seen = scipy.fft.fft(part, workers=workers).reshape(count, -1)
        row = first_row + start * width
        value += task(slice(row, row + seen.shape[1]), seen.T)
        if back:
            seen = seen.reshape(part.shape)
            seen = scipy.fft.ifft(seen, norm="forward", overwrite_x=True, workers=workers)
            np.conjugate(seen, out=part)
    return value
