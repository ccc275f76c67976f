"""Matrix-free measurements, which cross-validation can split by rows."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skrank._backend.arrays import Array
from skrank._solvers.datafits.diffraction import workspace

__all__ = [
    "CodedDiffraction",
    "OversampledFourier",
    "Ptychography",
    "RowSubset",
    "ShortTimeFourier",
]


def _finite(values: Any, name: str) -> Array:
    hidden, array = np.ma.is_masked(values), np.asarray(values)
    if hidden or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers: no text, NaN, infinity or holes.")
    return array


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
        if isinstance(self.operator, _Patterns):
            count, size = self.operator.pattern_shape[0], self.operator.shape[0]
            return self.operator._energies(
                np.bincount(self.rows // (size // count), minlength=count)
            )
        whole = getattr(self.operator, "column_energies", lambda: None)()
        return None if whole is None else whole * (len(self.rows) / self.operator.shape[0])

    def patch_weights(self) -> scipy.sparse.csr_array | None:
        """Those of the whole operator, if each of its patterns sees only a patch of the signal."""
        return self.operator.patch_weights() if isinstance(self.operator, _Windowed) else None


class _Patterns(_Splittable):
    """A stack of Fourier transforms, in each of which all rows weigh a column alike."""

    pattern_shape: tuple[int, ...]

    def _energies(self, counts: Array) -> Array:
        """Each column's squared norm, over so many rows of each pattern."""
        raise NotImplementedError

    def column_energies(self) -> Array:
        """The squared norm of each column."""
        count = self.pattern_shape[0]
        return self._energies(np.full(count, self.shape[0] // count))


class CodedDiffraction(_Patterns):
    """The Fourier transforms of an image seen through several masks.

    It maps a flattened image to ``scipy.fft.fftn(masks * image)`` over the image axes,
    flattened. ``operator[rows]`` selects measurements.

    Parameters
    ----------
    masks : array of shape (n_patterns, ...)
        Real or complex. The image may have any number of axes.

    Attributes
    ----------
    pattern_shape : tuple
        The shape of the stacked patterns, which is that of the masks.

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
        masks = _finite(masks, "masks")
        if masks.ndim < 2 or not masks.size:
            raise ValueError(
                f"masks has shape {masks.shape}, but must be (n_patterns, *image_shape) and not "
                "empty. For a single pattern, pass masks[None]."
            )
        self.masks, self.pattern_shape = masks, masks.shape
        super().__init__(np.dtype(complex), (masks.size, masks[0].size))

    def _energies(self, counts: Array) -> Array:
        total = np.zeros(self.shape[1])
        for mask, count in zip(self.masks, counts, strict=True):
            total += count * np.abs(mask.ravel()).astype(float) ** 2
        return total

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


class OversampledFourier(_Patterns):
    """The one diffraction pattern of an isolated object, sampled finely enough to determine it.

    It maps the pixels within a support, in the order of ``image[support]``, to
    ``scipy.fft.fftn(image, shape)``, flattened. ``operator[rows]`` selects measurements.

    Parameters
    ----------
    support : array of bool
        Where the image may differ from 0. It sits in the first corner of the grid.
    shape : tuple of int
        The grid of the transform. Along each axis it should be at least twice the object's extent.

    Attributes
    ----------
    pattern_shape : tuple
        ``(1, *shape)``. The pattern may also be given without its first axis.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank.operators import OversampledFourier
    >>> image = np.triu(np.arange(1.0, 10).reshape(3, 3))
    >>> X = OversampledFourier(image > 0, (6, 6))
    >>> X.shape
    (36, 6)
    >>> np.allclose(X @ image[image > 0], np.fft.fft2(image, (6, 6)).ravel())
    True
    """

    def __init__(self, support: Any, shape: Any) -> None:
        support, sides = _finite(support, "support"), np.atleast_1d(_finite(shape, "shape"))
        if not (support.ndim and support.any() and np.isin(support, (0, 1)).all()):
            raise ValueError("support must be an array of True and False, with at least one True.")
        if sides.shape != (support.ndim,) or (sides < support.shape).any() or (sides % 1).any():
            raise ValueError(
                f"support has shape {support.shape}, which must fit in the whole numbers "
                f"shape={shape}, axis for axis."
            )
        self.support, self.pattern_shape = support.astype(bool), (1, *sides.astype(int).tolist())
        super().__init__(np.dtype(complex), (int(sides.prod()), int(self.support.sum())))

    def _energies(self, counts: Array) -> Array:
        return np.full(self.shape[1], float(counts[0]))

    def _matmat(self, block: Array) -> Array:
        images = np.zeros((block.shape[1], *self.support.shape), np.result_type(block, float))
        images[:, self.support] = np.asarray(block).T
        patterns = scipy.fft.fftn(images, self.pattern_shape[1:])
        return patterns.reshape(len(images), self.shape[0]).T

    def _rmatmat(self, block: Array) -> Array:
        grid = self.pattern_shape[1:]
        images = scipy.fft.ifftn(np.asarray(block).T.reshape(-1, *grid), grid, norm="forward")
        return images[(slice(None), *map(slice, self.support.shape))][:, self.support].T


class _Windowed(_Patterns):
    """The transforms of ``window`` times the entries at each stack of ``indices``.

    An index of -1 stands for a zero. Each patch is padded to ``size`` before its transform, of
    whose last axis the first ``kept`` bins are measured.
    """

    def __init__(
        self, window: Array, indices: Array, length: int, size: tuple[int, ...], kept: int
    ) -> None:
        values = np.where(indices < 0, 0, window.astype(np.result_type(window, float))).ravel()
        rows = values, np.maximum(indices, 0).ravel(), np.arange(values.size + 1)
        self._cut = scipy.sparse.csr_array(rows, (values.size, length))
        self._paste = self._cut.conj().T
        self._patches, self._size = indices.shape, size
        self.pattern_shape = (len(indices), *size[:-1], kept)
        super().__init__(np.dtype(complex), (int(np.prod(self.pattern_shape)), length))

    def _energies(self, counts: Array) -> Array:
        return np.repeat(counts, np.prod(self._patches[1:])) @ abs(self._cut).power(2)

    def patch_weights(self) -> scipy.sparse.csr_array:
        """For each pattern, the modulus of the weight that it gives to each entry of the signal."""
        cut, count = abs(self._cut).tocoo(), self.pattern_shape[0]
        cells = np.array([cut.row // (cut.shape[0] // count), cut.col], np.int32)  # as csgraph asks
        return scipy.sparse.csr_array((cut.data, tuple(cells)), (count, self.shape[1]))

    def _matmat(self, block: Array) -> Array:
        out, axes = (
            np.empty((block.shape[1], *self.pattern_shape), complex),
            range(-len(self._size), 0),
        )
        for column, patterns in zip(np.asarray(block).T, out, strict=True):
            patches = (self._cut @ column).reshape(self._patches)
            whole = scipy.fft.fftn(patches, self._size, axes, overwrite_x=True)
            patterns[...] = whole[..., : self.pattern_shape[-1]]
        return out.reshape(len(out), self.shape[0]).T

    def _rmatmat(self, block: Array) -> Array:
        out, axes = np.empty((block.shape[1], self.shape[1]), complex), range(-len(self._size), 0)
        for column, signal in zip(np.asarray(block).T, out, strict=True):
            whole = scipy.fft.ifftn(column.reshape(self.pattern_shape), self._size, axes, "forward")
            signal[...] = self._paste @ whole[tuple(map(slice, self._patches))].ravel()
        return out.T


class Ptychography(_Windowed):
    """The diffraction patterns of a known probe, as it scans an image.

    It maps a flattened image to ``scipy.fft.fftn(probe * patch)`` for the patch at each position,
    flattened. ``operator[rows]`` selects measurements.

    Parameters
    ----------
    probe : array
        The illumination, real or complex, with as many axes as the image.
    positions : array of int, of shape (n_patterns, n_axes)
        The pixel under the probe's first corner.
    image_shape : tuple of int
    periodic : bool, default=False
        Let the probe wrap around the edges. Otherwise it must stay within the image.

    Attributes
    ----------
    pattern_shape : tuple
        The shape of the stacked patterns: ``(n_patterns, *probe.shape)``.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank.operators import Ptychography
    >>> probe, image = np.random.default_rng(0).random((2, 4, 4)), np.arange(36.0).reshape(6, 6)
    >>> X = Ptychography(probe[0], [(0, 0), (1, 2)], image.shape)
    >>> patterns = (X @ image.ravel()).reshape(X.pattern_shape)
    >>> np.allclose(patterns[1], np.fft.fft2(probe[0] * image[1:5, 2:6]))
    True
    """

    def __init__(
        self, probe: Any, positions: Any, image_shape: Any, *, periodic: bool = False
    ) -> None:
        probe, positions = _finite(probe, "probe"), _finite(positions, "positions")
        sides = np.atleast_1d(image_shape)
        if not probe.size or sides.shape != (probe.ndim,) or (sides < probe.shape).any():
            raise ValueError(
                f"The probe has shape {probe.shape}, which must fit in image_shape={image_shape}, "
                "axis for axis."
            )
        positions = positions[:, None] if positions.ndim == probe.ndim == 1 else positions
        if positions.shape[1:] != sides.shape or not len(positions):
            raise ValueError(
                f"positions has shape {positions.shape}, but must be (n_patterns, {probe.ndim})."
            )
        if np.iscomplexobj(positions) or (positions % 1).any() or (sides % 1).any():
            raise ValueError("positions and image_shape must count whole pixels. Round them.")
        positions, sides = positions.astype(int), sides.astype(int)
        outside = ((positions < 0) | (positions + probe.shape > sides)).any(axis=1)
        if outside.any() and not periodic:
            raise ValueError(
                f"At position {positions[outside.argmax()].tolist()} the probe leaves the image. "
                "Positions are of its first corner. Enlarge image_shape, or set periodic=True."
            )
        self.probe, self.positions, self.image_shape = probe, positions, tuple(sides.tolist())
        corners = positions.T.reshape(probe.ndim, -1, *[1] * probe.ndim)
        pixels = tuple(corners + np.indices(probe.shape)[:, None])
        indices = np.ravel_multi_index(pixels, self.image_shape, mode="wrap")
        super().__init__(probe, indices, int(sides.prod()), probe.shape, probe.shape[-1])


class ShortTimeFourier(_Windowed):
    """The short-time Fourier transform, whose intensities are a spectrogram.

    Frames start at the multiples of ``hop``, before the signal too, so that its ends are covered as
    often as its middle; beyond them it is 0. ``operator[rows]`` selects measurements.

    Parameters
    ----------
    window : array of shape (width,)
    hop : int
        The number of samples from one frame to the next.
    length : int
        The number of samples in the signal.
    n_fft : int, default=width
        The length to which each frame is padded.
    onesided : bool, default=False
        Keep only the ``n_fft // 2 + 1`` bins that a real signal needs. Fit those with
        ``signal_type="real"``.

    Attributes
    ----------
    starts : ndarray of int
        The first sample of each frame.
    pattern_shape : tuple
        The shape of the spectrogram: ``(n_frames, n_bins)``.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank.operators import ShortTimeFourier
    >>> window, signal = np.hanning(8), np.cos(np.arange(20.0))
    >>> X = ShortTimeFourier(window, hop=4, length=20, onesided=True)
    >>> X.starts
    array([-4,  0,  4,  8, 12, 16])
    >>> np.allclose((X @ signal).reshape(X.pattern_shape)[2], np.fft.rfft(window * signal[4:12]))
    True
    """

    def __init__(
        self,
        window: Any,
        hop: int,
        length: int,
        *,
        n_fft: int | None = None,
        onesided: bool = False,
    ) -> None:
        window = _finite(window, "window")
        if window.ndim != 1 or not window.size:
            raise ValueError(f"window has shape {window.shape}, but must be a vector of weights.")
        n_fft = len(window) if n_fft is None else n_fft
        for name, value, least in (
            ("hop", hop, 1),
            ("length", length, 1),
            ("n_fft", n_fft, len(window)),
        ):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(
                    f"{name}={value!r} is not valid. Use a whole number, at least {least}."
                )
        self.window, self.starts = window, np.arange(-((len(window) - 1) // hop) * hop, length, hop)
        indices = self.starts[:, None] + np.arange(len(window))
        indices[indices >= length] = -1
        super().__init__(window, indices, length, (n_fft,), n_fft // 2 + 1 if onesided else n_fft)
