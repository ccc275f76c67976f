"""Pictures of the cells and the rows that the outlier detector flags."""

from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.frames import column_names
from skrank._detection.gaussian_rows import Distances, GaussianRows
from skrank._detection.model import DetectorModel
from skrank._saved.fields import load_model

from ._common import annotate_apart, fitted, name_ticks, subplots


def _row_labels(X: Any, count: int) -> Array:
    """A pandas frame's index, or else the rows' positions."""
    return np.array([str(label) for label in (X.index if hasattr(X, "iloc") else range(count))])


class CellMapDisplay:
    """A map of the flagged cells: red above what their row predicts, blue below, grey if missing.

    Parameters
    ----------
    scores : ndarray of shape (n_rows, n_columns)
        Signed, standardised distances, with NaN at holes.
    row_labels, column_labels : sequence of str
        The names of the rows and columns.

    Attributes
    ----------
    image_, colorbar_, ax_, figure_
        What Matplotlib drew.
    """

    MOST_LABELS = 80  # along one side; beyond that, those of the worst cells come first

    def __init__(self, scores: Array, row_labels: Any, column_labels: Any) -> None:
        self.scores, self.row_labels, self.column_labels = scores, row_labels, column_labels

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, max_rows: int | None = 30, **options: Any
    ) -> Self:
        """Plot a fitted `skrank.LowRankOutlierDetector`'s ``cell_scores`` of ``X``.

        Of more than ``max_rows`` rows, those with the worst cells are shown, in their own order.
        ``options`` go to `plot`.
        """
        method = fitted(estimator, "cell_scores", "Pass a fitted LowRankOutlierDetector.")
        scores = np.asarray(method(X))
        worst = np.nan_to_num(np.abs(scores)).max(axis=1)
        shown = np.sort(np.argsort(-worst, kind="stable")[:max_rows])
        known = getattr(estimator, "feature_names_in_", range(scores.shape[1]))
        columns = [str(label) for label in column_names(X) or known]
        return cls(scores[shown], _row_labels(X, len(scores))[shown], columns).plot(**options)

    def plot(self, ax: Any = None, *, threshold: float = 3.0, **image_options: Any) -> Self:
        """Colour the cells whose score is beyond ``±threshold``, and leave the others white."""
        height, width = np.minimum(self.scores.shape, self.MOST_LABELS)
        size = max(3 + 0.2 * width, 4), 2 + 0.2 * height
        self.ax_ = ax = subplots(figsize=size) if ax is None else ax
        self.figure_ = ax.figure
        flagged = np.where(np.abs(self.scores) <= threshold, 0.0, self.scores)
        style = {"cmap": "bwr", "vmin": -3 * threshold, "vmax": 3 * threshold, "aspect": "auto"}
        self.image_ = ax.imshow(flagged, **(style | {"interpolation": "nearest"} | image_options))
        ax.set_facecolor("0.7")
        sizes = np.nan_to_num(np.abs(self.scores))
        name_ticks(ax.yaxis, list(self.row_labels), sizes.max(axis=1), self.MOST_LABELS)
        name_ticks(ax.xaxis, list(self.column_labels), sizes.max(axis=0), self.MOST_LABELS)
        ax.tick_params("x", labelrotation=90)
        label = "Standardised deviation"
        self.colorbar_ = self.figure_.colorbar(self.image_, ax=ax, label=label, extend="both")
        return self


class DistanceDisplay:
    """Each row's distance from the subspace against its distance within it.

    Rows high up break the relations between the columns. Rows far to the right obey them, but are
    extreme. Typical rows lie near (1, 1). The dashed line is the cutoff for a row without holes. A
    row within it may still be flagged for the level of a category.

    Parameters
    ----------
    distances : ndarray of shape (n_rows, 2)
        Within the subspace, and from it.
    flagged : ndarray of bool
        Which rows are outliers.
    labels : sequence of str
        The names of the rows.
    cutoffs : sequence of ndarray of shape (n_points, 2), default=()
        The curves beyond which a row is an outlier: one for each cluster of the detector's rows.

    Attributes
    ----------
    inliers_, outliers_, cutoffs_, ax_, figure_
        What Matplotlib drew.
    """

    def __init__(self, distances: Array, flagged: Array, labels: Any, cutoffs: Any = ()) -> None:
        self.distances, self.flagged, self.labels = distances, flagged, labels
        self.cutoffs = cutoffs

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, **options: Any) -> Self:
        """Plot the rows of ``X`` by a fitted `skrank.LowRankOutlierDetector`.

        ``options`` go to `plot`.
        """
        found = fitted(estimator, "distances", "Pass a fitted LowRankOutlierDetector.")(X)
        flagged = np.asarray(estimator.predict(X)) < 0
        modes = load_model(estimator, DetectorModel).modes
        cutoffs = [_cutoff(mode.conditional, estimator.offset_) for mode in modes]
        return cls(np.asarray(found), flagged, _row_labels(X, len(found)), cutoffs).plot(**options)

    def plot(self, ax: Any = None, *, n_labels: int = 5, **scatter_options: Any) -> Self:
        """Draw the rows, and name the ``n_labels`` farthest outliers."""
        self.ax_ = ax = subplots() if ax is None else ax
        self.figure_, points = ax.figure, np.nan_to_num(self.distances)
        has_data = ~np.isnan(self.distances).all(axis=1)
        self.inliers_, self.outliers_ = (
            ax.scatter(*points[rows].T, **{"s": 14, "c": colour, "label": name, **scatter_options})
            for rows, colour, name in (
                (~self.flagged & has_data, "tab:gray", "inlier"),
                (self.flagged, "tab:red", "outlier"),
            )
        )
        self.cutoffs_ = [
            ax.plot(*curve.T, "k--", linewidth=1, label=None if k else "cutoff")[0]
            for k, curve in enumerate(self.cutoffs)
        ]
        for set_scale, largest in zip((ax.set_xscale, ax.set_yscale), points.max(0), strict=True):
            if largest > 30:  # or one gross error would press all the other rows into a corner
                set_scale("symlog", linthresh=3)
        ax.set(xlabel="Distance within the subspace", ylabel="Distance from the subspace")
        ax.update_datalim([(0, 0)])  # with a margin, which rows at 0 need
        ax.autoscale_view()
        ax.legend()
        farthest = np.argsort(-np.hypot(*points.T))
        named = farthest[self.flagged[farthest]][:n_labels]
        annotate_apart(ax, [self.labels[row] for row in named], points[named], n_labels)
        return self


def _cutoff(gaussian: GaussianRows, offset: float) -> Array:
    """The distances at which a complete row scores ``offset``, by bisection along rays from 0.

    Where only one distance is tested, as at rank 0, the curve is a straight line.
    """
    freedom = gaussian.distances(gaussian.mean[None]).freedom
    angles = np.linspace(0, np.pi / 2, 60)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    if not freedom.all():
        rays = np.where(freedom > 0, 1, rays)
    log_radii = np.zeros((len(rays), 1))
    for step in 2.0 ** -np.arange(-3, 20):
        squares = freedom * (rays * np.exp(log_radii)) ** 2
        scores = Distances(squares, np.broadcast_to(freedom, rays.shape)).log_p_values()
        log_radii += np.where(scores > offset, step, -step)[:, None]
    return rays * np.exp(log_radii)
