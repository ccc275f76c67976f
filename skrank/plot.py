"""Plots of fitted estimators, in the style of scikit-learn's displays. They need Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._data.tables import read_table
from skrank._fitting.base import TraceNormEstimator

__all__ = [
    "CellMapDisplay",
    "ConvergenceDisplay",
    "DecompositionDisplay",
    "DistanceDisplay",
    "PathDisplay",
    "SpectrumDisplay",
]


def _subplots(columns: int = 1, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skrank.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(1, columns, layout="constrained", **options)[1]


def _fitted(estimator: Any, attribute: str, remedy: str = "") -> Any:
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        if not (remedy and isinstance(estimator, TraceNormEstimator)):
            remedy = "Pass an estimator of skrank itself: a pipeline's step, or a best_estimator_."
        raise ValueError(f"This {type(estimator).__name__} has no {attribute}. {remedy}")
    return getattr(estimator, attribute)


class _LineDisplay:
    def _axes(self, ax: Any, **labels: str) -> Any:
        self.ax_ = _subplots() if ax is None else ax
        self.figure_ = self.ax_.figure
        self.ax_.set(**labels)
        return self.ax_

    def _count_along_x(self) -> None:
        self.ax_.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


class ConvergenceDisplay(_LineDisplay):
    """The duality gap along a fit. The last point is the proven gap; the others are estimates.

    Parameters
    ----------
    history : dict of ndarray
        An estimator's ``history_``.
    name : str, default=None
        The curve's label.

    Attributes
    ----------
    line_, ax_, figure_
        What Matplotlib drew.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import TraceNormMatrixCompletion
    >>> model = TraceNormMatrixCompletion(alpha=1.0).fit(np.vander(np.arange(6.0), 3))
    >>> ConvergenceDisplay.from_estimator(model).ax_.get_ylabel()
    'Duality gap'
    """

    def __init__(self, history: Mapping[str, Array], *, name: str | None = None) -> None:
        self.history, self.name = history, name

    @classmethod
    def from_estimator(cls, estimator: Any, *, name: str | None = None, **options: Any) -> Self:
        """Plot a fitted estimator, labelled by its solver. ``options`` go to `plot`."""
        return cls(_fitted(estimator, "history_"), name=name or estimator.solver).plot(**options)

    def plot(self, ax: Any = None, *, x: str = "iteration", **line_options: Any) -> Self:
        """Draw the gap against ``x``, "iteration" or "time". Share ``ax`` to compare fits."""
        if x not in ("iteration", "time"):
            raise ValueError(f"x={x!r} is not valid. Use 'iteration' or 'time'.")
        gaps = self.history["dual_gap"]
        known = np.flatnonzero(~np.isnan(gaps))
        positions = known + 1 if x == "iteration" else self.history["time"][known]
        ax = self._axes(ax, xlabel="Seconds" if x == "time" else "Iteration", ylabel="Duality gap")
        style = {"label": self.name, "marker": "o", "markevery": [-1], **line_options}
        (self.line_,) = ax.plot(positions, gaps[known], **style)
        if (gaps[known] > 0).any():
            ax.set_yscale("log")
        if x == "iteration" and ax.get_xscale() == "linear":
            self._count_along_x()
        if style["label"]:
            ax.legend()
        return self


class SpectrumDisplay(_LineDisplay):
    """The singular values of a fitted model.

    Parameters
    ----------
    singular_values : ndarray
        In descending order.
    name : str, default=None
        The curve's label.

    Attributes
    ----------
    line_, ax_, figure_
        What Matplotlib drew.
    """

    def __init__(self, singular_values: Array, *, name: str | None = None) -> None:
        self.singular_values, self.name = singular_values, name

    @classmethod
    def from_estimator(cls, estimator: Any, *, name: str | None = None, **options: Any) -> Self:
        """Plot a fitted estimator's ``singular_values_``. ``options`` go to `plot`."""
        return cls(_fitted(estimator, "singular_values_"), name=name).plot(**options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the values, on a log scale if they span more than a factor of 30."""
        values = self.singular_values
        ax = self._axes(ax, xlabel="Component", ylabel="Singular value")
        style = {"label": self.name, "marker": "o", **line_options}
        (self.line_,) = ax.plot(np.arange(1, len(values) + 1), values, **style)
        if len(values) and values[0] > 30 * values[-1]:
            ax.set_yscale("log")
        elif ax.get_yscale() == "linear":
            ax.update_datalim([(1, 0)])
            ax.autoscale_view()
        self._count_along_x()
        if style["label"]:
            ax.legend()
        return self


class PathDisplay(_LineDisplay):
    """The error along a path of penalties, with each fit's rank written beside it.

    Parameters
    ----------
    path : dict of ndarray
        ``alpha``, ``rank`` and ``error``, and perhaps ``chosen``, as in an estimator's ``path_``.
    error_name : str, default="Error"
        The label of the vertical axis.

    Attributes
    ----------
    line_, ax_, figure_
        What Matplotlib drew.
    """

    def __init__(self, path: Mapping[str, Array], *, error_name: str = "Error") -> None:
        self.path, self.error_name = path, error_name

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot what ``trace_bound="auto"`` saw. ``options`` go to `plot`."""
        remedy = "Fit it with trace_bound='auto', or give trace_norm_path's result to from_path."
        return cls(_fitted(estimator, "path_", remedy)).plot(**options)

    @classmethod
    def from_path(
        cls, estimators: Sequence[Any], X: Any = None, y: Any = None, **options: Any
    ) -> Self:
        """Plot the result of `skrank.trace_norm_path`: scores on ``X, y``, or else objectives."""
        values = [fit.objective_ if X is None else fit.score(X, y) for fit in estimators]
        path = {
            "alpha": np.array([fit.alpha_ for fit in estimators]),
            "rank": np.array([fit.convex_rank_ for fit in estimators]),
            "error": np.array(values),
        }
        return cls(path, error_name="Objective" if X is None else "Score").plot(**options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the path, the most regularised fit on the left."""
        alphas, errors = self.path["alpha"], self.path["error"]
        ax = self._axes(ax, xlabel="Penalty alpha (labels: rank)", ylabel=self.error_name)
        (self.line_,) = ax.plot(alphas, errors, **{"marker": "o", **line_options})
        for alpha, error, rank in zip(alphas, errors, self.path["rank"], strict=True):
            ax.annotate(str(rank), (alpha, error), xytext=(4, 6), textcoords="offset points")
        if np.any(chosen := self.path.get("chosen", False)):
            ax.axvline(alphas[chosen][0], color="0.5", linestyle=":", label="chosen")
            ax.legend()
        if ax.dataLim.x0 > 0:
            ax.set_xscale("log")
            # A short path would otherwise get crowded labels in powers of ten.
            ax.set_xticks(np.unique(np.geomspace(ax.dataLim.x0, ax.dataLim.x1, 5)))
            ax.xaxis.set_major_formatter("{x:.3g}")
            ax.set_xticks([], minor=True)
        ax.xaxis.set_inverted(True)
        ax.margins(0.1)
        return self


class DecompositionDisplay:
    """A matrix, or one of its rows as an image, beside its low-rank and sparse parts.

    Missing entries are drawn in gold.

    Parameters
    ----------
    data, low_rank, sparse : ndarray
        Three images of one shape.

    Attributes
    ----------
    images_, ax_, figure_
        What Matplotlib drew; the first two have three items.
    """

    def __init__(self, data: Array, low_rank: Array, sparse: Array) -> None:
        self.data, self.low_rank, self.sparse = data, low_rank, sparse

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        image_shape: tuple[int, int] | None = None,
        row: int = 0,
        **options: Any,
    ) -> Self:
        """Plot a fitted `skrank.RobustPCA`'s decomposition of ``X``.

        With ``image_shape``, show only ``row``, reshaped. ``options`` go to `plot`.
        """
        decompose = _fitted(estimator, "decompose", "Pass a fitted RobustPCA.")
        if image_shape is None:
            return cls(read_table(X), *decompose(X)).plot(**options)
        one = getattr(X, "iloc", X)[row : row + 1 or None]
        parts = read_table(one), *decompose(one)
        return cls(*(np.reshape(part, image_shape) for part in parts)).plot(**options)

    def plot(self, ax: Any = None, **image_options: Any) -> Self:
        """Draw on three axes. ``image_options`` style the first two, which share their colours."""
        self.ax_ = _subplots(3, figsize=(10, 3.2)) if ax is None else np.ravel(ax)
        if len(self.ax_) != 3:
            raise ValueError(f"ax must hold three axes, not {len(self.ax_)}.")
        self.figure_ = self.ax_[0].figure
        height, width = self.data.shape
        layout = {"aspect": "equal" if 0.5 <= height / width <= 2 else "auto"}
        # The gross errors must not set the colours, or they would wash out everything else.
        shared = {"vmin": self.low_rank.min(), "vmax": self.low_rank.max(), "cmap": "gray"}
        shared |= image_options
        errors = np.abs(self.sparse[np.abs(self.sparse) > 0])
        reach = np.percentile(errors, 95) if errors.size else 1.0
        panels = [
            ("Data", self.data, shared),
            ("Low rank", self.low_rank, shared),
            ("Sparse", self.sparse, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
        ]
        self.images_ = []
        for axes, (title, image, style) in zip(self.ax_, panels, strict=True):
            self.images_.append(axes.imshow(image, **(layout | style)))
            axes.set_facecolor("gold")  # shows through holes, which white would pass off as errors
            axes.set(title=title, xticks=[], yticks=[])
        return self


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

    MOST_LABELS = 50  # along one side; beyond that only some are written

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
        method = _fitted(estimator, "cell_scores", "Pass a fitted LowRankOutlierDetector.")
        scores = np.asarray(method(X))
        worst = np.nan_to_num(np.abs(scores)).max(axis=1)
        shown = np.sort(np.argsort(-worst, kind="stable")[:max_rows])
        known = getattr(estimator, "feature_names_in_", range(scores.shape[1]))
        columns = [str(label) for label in getattr(X, "columns", known)]
        return cls(scores[shown], _row_labels(X, len(scores))[shown], columns).plot(**options)

    def plot(self, ax: Any = None, *, threshold: float = 3.0, **image_options: Any) -> Self:
        """Colour the cells whose score is beyond ``±threshold``, and leave the others white."""
        height, width = np.minimum(self.scores.shape, self.MOST_LABELS)
        size = max(3 + 0.25 * width, 4), 2 + 0.2 * height
        self.ax_ = ax = _subplots(figsize=size) if ax is None else ax
        self.figure_ = ax.figure
        flagged = np.where(np.abs(self.scores) <= threshold, 0.0, self.scores)
        style = {"cmap": "bwr", "vmin": -3 * threshold, "vmax": 3 * threshold, "aspect": "auto"}
        self.image_ = ax.imshow(flagged, **(style | {"interpolation": "nearest"} | image_options))
        ax.set_facecolor("0.7")
        for axis, labels in ((ax.yaxis, self.row_labels), (ax.xaxis, self.column_labels)):
            step = -(-len(labels) // self.MOST_LABELS)
            axis.set_ticks(range(0, len(labels), step), list(labels)[::step])
        ax.tick_params("x", labelrotation=90)
        label = "Standard deviations from the prediction"
        self.colorbar_ = self.figure_.colorbar(self.image_, ax=ax, label=label, extend="both")
        return self


class DistanceDisplay:
    """Each row's distance from the subspace against its distance within it.

    Rows high up break the relations between the columns. Rows far to the right obey them, but are
    extreme. Typical rows lie near (1, 1).

    Parameters
    ----------
    distances : ndarray of shape (n_rows, 2)
        Within the subspace, and from it.
    flagged : ndarray of bool
        Which rows are outliers.
    labels : sequence of str
        The names of the rows.

    Attributes
    ----------
    inliers_, outliers_, ax_, figure_
        What Matplotlib drew.
    """

    def __init__(self, distances: Array, flagged: Array, labels: Any) -> None:
        self.distances, self.flagged, self.labels = distances, flagged, labels

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, **options: Any) -> Self:
        """Plot the rows of ``X`` by a fitted `skrank.LowRankOutlierDetector`.

        ``options`` go to `plot`.
        """
        found = _fitted(estimator, "distances", "Pass a fitted LowRankOutlierDetector.")(X)
        flagged = np.asarray(estimator.predict(X)) < 0
        return cls(np.asarray(found), flagged, _row_labels(X, len(found))).plot(**options)

    def plot(self, ax: Any = None, *, n_labels: int = 5, **scatter_options: Any) -> Self:
        """Draw the rows, and name the ``n_labels`` farthest outliers."""
        self.ax_ = ax = _subplots() if ax is None else ax
        self.figure_, points = ax.figure, np.nan_to_num(self.distances)
        has_data = ~np.isnan(self.distances).all(axis=1)
        self.inliers_, self.outliers_ = (
            ax.scatter(*points[rows].T, **{"s": 14, "c": colour, "label": name, **scatter_options})
            for rows, colour, name in (
                (~self.flagged & has_data, "tab:gray", "inlier"),
                (self.flagged, "tab:red", "outlier"),
            )
        )
        for row in np.argsort(-np.hypot(*points.T) * self.flagged)[:n_labels]:
            if self.flagged[row]:
                ax.annotate(self.labels[row], points[row], (4, 4), textcoords="offset points")
        for set_scale, largest in zip((ax.set_xscale, ax.set_yscale), points.max(0), strict=True):
            if largest > 30:  # or one gross error would press all the other rows into a corner
                set_scale("symlog", linthresh=3)
        ax.set(xlabel="Distance within the subspace", ylabel="Distance from the subspace")
        ax.update_datalim([(0, 0)])  # with a margin, which rows at 0 need
        ax.autoscale_view()
        ax.legend()
        return self
