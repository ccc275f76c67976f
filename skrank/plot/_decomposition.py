"""The picture of a robust PCA."""

from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.frames import column_names
from skrank._data.tables import read_table

from ._common import fitted, name_ticks, subplots


class DecompositionDisplay:
    """A matrix, or one of its rows as an image, beside its low-rank and sparse parts.

    Missing entries are drawn in gold. Of a colour image's sparse part, each pixel shows its
    largest channel.

    Parameters
    ----------
    data, low_rank, sparse : ndarray
        Three images of one shape, which ends in 3 if they are in colour.
    column_labels : sequence of str, default=None
        The names of a table's columns.
    unit : str, default=""
        The label of the colour bars.

    Attributes
    ----------
    images_, colorbars_, ax_, figure_
        What Matplotlib drew. There are three images and three axes.
    """

    def __init__(
        self,
        data: Array,
        low_rank: Array,
        sparse: Array,
        *,
        column_labels: Any = None,
        unit: str = "",
    ) -> None:
        self.data, self.low_rank, self.sparse = data, low_rank, sparse
        self.column_labels, self.unit = column_labels, unit

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        image_shape: tuple[int, ...] | None = None,
        row: int = 0,
        **options: Any,
    ) -> Self:
        """Plot a fitted `skrank.RobustPCA`'s decomposition of ``X``.

        Columns in unlike units are standardised. With ``image_shape``, which is (height, width)
        or (height, width, 3), show only ``row``, reshaped. ``options`` go to `plot`.
        """
        decompose = fitted(estimator, "decompose", "Pass a fitted RobustPCA.")
        X = X if image_shape is None else getattr(X, "iloc", X)[row : row + 1 or None]
        data, low_rank, sparse = read_table(X), *map(np.asarray, decompose(X))
        if image_shape is not None:
            parts = (part.reshape(image_shape) for part in (data, low_rank, sparse))
            return cls(*parts).plot(**options)
        clean, unit = np.where(np.isnan(data) | (sparse != 0), low_rank, data), ""
        sizes = np.sqrt(np.mean(clean**2, axis=0))
        if estimator.convex_params_.get(
            "scale", estimator.scale
        ) is not False or sizes.max() > 5 * np.median(sizes):
            centres, spreads = clean.mean(axis=0), clean.std(axis=0)
            spreads[np.ptp(clean, axis=0) == 0] = 1
            data, low_rank = (data - centres) / spreads, (low_rank - centres) / spreads
            sparse, unit = sparse / spreads, "Standard deviations of the column"
        return cls(data, low_rank, sparse, column_labels=column_names(X), unit=unit).plot(**options)

    def plot(self, ax: Any = None, **image_options: Any) -> Self:
        """Draw on three axes. ``image_options`` style the first two, which share their colours."""
        named = self.column_labels is not None
        self.ax_ = subplots(3, figsize=(11, 4.4 if named else 3.2)) if ax is None else np.ravel(ax)
        if len(self.ax_) != 3:
            raise ValueError(f"ax must hold three axes, not {len(self.ax_)}.")
        self.figure_ = self.ax_[0].figure
        height, width = self.data.shape[:2]
        layout = {"aspect": "equal" if 0.5 <= height / width <= 2 and not named else "auto"}
        layout |= {"interpolation": "nearest"} if width <= 100 else {}  # columns must not blur
        # The gross errors must not set the colours, or they would wash out everything else.
        shared = {"vmin": self.low_rank.min(), "vmax": self.low_rank.max(), "cmap": "gray"}
        shared |= image_options
        channels = np.atleast_3d(self.sparse)
        highest, lowest = channels.max(axis=2), channels.min(axis=2)
        sparse = np.where(highest > -lowest, highest, lowest)
        errors = np.abs(sparse[np.abs(sparse) > 0])
        reach = np.percentile(errors, 95) if errors.size else 1.0
        panels = [
            ("Data", _drawable(self.data, shared), shared),
            ("Low rank", _drawable(self.low_rank, shared), shared),
            ("Sparse", sparse, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
        ]
        self.images_ = []
        for axes, (title, image, style) in zip(self.ax_, panels, strict=True):
            self.images_.append(axes.imshow(image, **(layout | style)))
            axes.set_facecolor("gold")  # shows through holes, which white would pass off as errors
            axes.set(title=title, xticks=[], yticks=[])
            if named:
                name_ticks(axes.xaxis, self.column_labels, np.nansum(abs(sparse), axis=0), 20)
                axes.tick_params("x", labelrotation=90, labelsize="small")
        self.colorbars_ = [
            self.figure_.colorbar(image, cax=image.axes.inset_axes([1.03, 0, 0.05, 1]))
            for image in self.images_[2 if panels[0][1].ndim == 3 else 1 :]
        ]
        self.colorbars_[-1].set_label(self.unit)
        return self


def _drawable(image: Array, style: dict[str, Any]) -> Array:
    """Matplotlib takes colours from 0 to 1, and a fourth channel that is 0 at the holes."""
    if image.ndim == 2 or image.shape[2] == 1:
        return image.reshape(image.shape[:2])
    colours = (image[..., :3] - style["vmin"]) / (style["vmax"] - style["vmin"] or 1)
    return np.dstack([np.nan_to_num(colours).clip(0, 1), ~np.isnan(colours).any(axis=2)])
