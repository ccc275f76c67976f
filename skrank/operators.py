"""Matrix-free measurements, which cross-validation can split by rows."""

from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skrank._backend.arrays import Array
from skrank._solvers.datafits.diffraction import workspace

__all__ = ["CodedDiffraction", "RowSubset"]


def _energies(masks: Array, counts: Array) -> Array:
    """Each column's squared norm, over so many rows of each pattern: they all weigh it alike."""
    total = np.zeros(masks[0].size)
    for mask, count in zip(masks, counts, strict=True):
        total += count * np.abs(mask.ravel()).astype(float) ** 2
    return total


class _Splittable(LinearOperator):
    """An operator that takes ``operator[rows]``, as scikit-learn's splitters ask of it."""

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "RowSubset":
        if isinstance(key, tuple):
            key, *others = key
            whole = (k is Ellipsis or (isinstance(k, slice) and k == slice(None)) for k in others)
            if len(others) > 1 or not all(whole):
                raise IndexError("Only the rows of an operator can be selected: operator[rows].")
        return RowSubset(self, key)


class RowSubset(_Splittable):
    """Some rows of an operator. With all of them, it lets any operator be cross-validated.

    Parameters
    ----------
    operator : LinearOperator of shape (m, n)
    rows : array of int or bool, or slice, default=all
        The rows to keep. A product costs as much as one with the whole operator.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> from skrank.operators import RowSubset
    >>> X = RowSubset(aslinearoperator(np.diag([1.0, 2.0, 3.0])))
    >>> X[[2, 0]] @ np.ones(3)
    array([3., 1.])
    """

    def __init__(self, operator: Any, rows: Any = slice(None)) -> None:
        operator = aslinearoperator(operator)
        rows = np.atleast_1d(np.arange(operator.shape[0])[rows])
        if rows.ndim != 1:
            raise IndexError(f"rows must be one-dimensional, not of shape {rows.shape}.")
        if isinstance(operator, RowSubset):
            operator, rows = operator.operator, operator.rows[rows]
        self.operator: Any = operator
        self.rows: Array = rows
        self._repeats = len(np.unique(rows)) < len(rows)
        super().__init__(operator.dtype, (len(rows), operator.shape[1]))

    def _matmat(self, block: Array) -> Array:
        return self.operator.matmat(block)[self.rows]

    def _rmatmat(self, block: Array) -> Array:
        whole = np.zeros((self.operator.shape[0], block.shape[1]), block.dtype)
        if self._repeats:
            np.add.at(whole, self.rows, block)
        else:
            whole[self.rows] = block
        return self.operator.rmatmat(whole)

    def column_energies(self) -> Array | None:
        """Roughly, the squared norm of each column, if the operator knows its own."""
        if type(self.operator) is CodedDiffraction:
            masks = self.operator.masks
            return _energies(masks, np.bincount(self.rows // self.shape[1], minlength=len(masks)))
        whole = getattr(self.operator, "column_energies", lambda: None)()
        return None if whole is None else whole * (len(self.rows) / self.operator.shape[0])


class CodedDiffraction(_Splittable):
    """The Fourier transforms of an image seen through several masks.

    It maps a flattened image to ``scipy.fft.fftn(masks * image)`` over the image axes,
    flattened. ``operator[rows]`` selects measurements.

    Parameters
    ----------
    masks : array of shape (n_patterns, ...)
        Real or complex. The image may have any number of axes.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank.operators import CodedDiffraction
    >>> rng = np.random.default_rng(0)
    >>> masks, image = rng.choice([1, -1, 1j, -1j], (6, 8, 8)), rng.random((8, 8))
    >>> X = CodedDiffraction(masks)
    >>> X.shape
    (384, 64)
    >>> np.allclose(X @ image.ravel(), np.fft.fft2(masks * image).ravel())
    True
    """

    def __init__(self, masks: Any) -> None:
        hidden, masks = np.ma.is_masked(masks), np.asarray(masks)
        if masks.ndim < 2 or not masks.size:
            raise ValueError(
                f"masks has shape {masks.shape}, but must be (n_patterns, *image_shape) and not "
                "empty. For a single pattern, pass masks[None]."
            )
        if hidden or masks.dtype.kind not in "biufc" or not np.isfinite(masks).all():
            raise ValueError("masks must hold finite numbers: no text, NaN, infinity or holes.")
        self.masks = masks
        super().__init__(np.dtype(complex), (masks.size, masks[0].size))

    def column_energies(self) -> Array:
        """The squared norm of each column. The columns are orthogonal."""
        return _energies(self.masks, np.full(len(self.masks), self.shape[1]))

    # One pattern at a time, so that each stays in the cache from the mask to the transform.

    def _matmat(self, block: Array) -> Array:
        out = np.empty((block.shape[1], *self.masks.shape), complex)
        work = workspace(self.masks.shape[1:])
        for column, patterns in zip(np.asarray(block).T, out, strict=True):
            image = np.ascontiguousarray(column, complex).reshape(work.shape)
            for mask, pattern in zip(self.masks, patterns, strict=True):
                pattern[...] = scipy.fft.fftn(np.multiply(mask, image, out=work), overwrite_x=True)
        return out.reshape(len(out), self.shape[0]).T

    def _rmatmat(self, block: Array) -> Array:
        out = np.zeros((block.shape[1], *self.masks.shape[1:]), complex)
        work = workspace(self.masks.shape[1:])
        for column, image in zip(np.asarray(block).T, out, strict=True):
            # Conjugating the data twice spares a conjugated copy of the masks.
            for mask, pattern in zip(self.masks, column.reshape(self.masks.shape), strict=True):
                back = scipy.fft.fftn(np.conjugate(pattern, out=work), overwrite_x=True)
                image += np.multiply(back, mask, out=back)
        return np.conjugate(out, out=out).reshape(len(out), self.shape[1]).T
