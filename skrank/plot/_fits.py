"""Curves that show how a fit went."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array
from skrank._completion import TraceNormMatrixCompletion
from skrank._ranker import TraceNormRanker
from skrank._recommender import TraceNormRecommender
from skrank._robust_pca import RobustPCA

from ._common import annotate_apart, fitted, subplots


class _LineDisplay:
    def _axes(self, ax: Any, **labels: str) -> Any:
        self.ax_ = subplots() if ax is None else ax
        self.figure_ = self.ax_.figure
        self.ax_.set(**labels)
        return self.ax_

    def _draw(self, x: Array, y: Array, **style: Any) -> None:
        (self.line_,) = self.ax_.plot(x, y, **style)
        if x.dtype.kind == "i" and self.ax_.get_xscale() == "linear":
            self.ax_.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        if style["label"]:
            self.ax_.legend()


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
        return cls(fitted(estimator, "history_"), name=name or estimator.solver).plot(**options)

    def plot(self, ax: Any = None, *, x: str = "iteration", **line_options: Any) -> Self:
        """Draw the gap against ``x``, "iteration" or "time". Share ``ax`` to compare fits."""
        if x not in ("iteration", "time"):
            raise ValueError(f"x={x!r} is not valid. Use 'iteration' or 'time'.")
        gaps = self.history["dual_gap"]
        known = np.flatnonzero(~np.isnan(gaps))
        positions = known + 1 if x == "iteration" else self.history["time"][known]
        ax = self._axes(ax, xlabel="Seconds" if x == "time" else "Iteration", ylabel="Duality gap")
        style = {"label": self.name, "marker": "o", "markevery": [-1], **line_options}
        self._draw(positions, gaps[known], **style)
        if (gaps[known] > 0).any():
            ax.set_yscale("log")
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
        return cls(fitted(estimator, "singular_values_"), name=name).plot(**options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the values, on a log scale if they span more than a factor of 30."""
        values = self.singular_values
        ax = self._axes(ax, xlabel="Component", ylabel="Singular value")
        style = {"label": self.name, "marker": "o", **line_options}
        self._draw(np.arange(1, len(values) + 1), values, **style)
        if len(values) and values[0] > 30 * values[-1]:
            ax.set_yscale("log")
        elif ax.get_yscale() == "linear":
            ax.update_datalim([(1, 0)])
            ax.autoscale_view()
        return self


class PathDisplay(_LineDisplay):
    """The error along a path of penalties: a curve for each kind of model, marked with its ranks.

    Parameters
    ----------
    path : dict of ndarray
        ``alpha``, ``rank`` and ``error``, and perhaps ``kind`` and ``chosen``, as in ``path_``.
    error_name : str, default="Error"
        The label of the vertical axis.

    Attributes
    ----------
    lines_, line_, ax_, figure_
        What Matplotlib drew. ``lines_`` has each kind's curve, and ``line_`` is the first.
    """

    def __init__(self, path: Mapping[str, Array], *, error_name: str = "Error") -> None:
        self.path, self.error_name = path, error_name

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot what ``trace_bound="auto"`` saw. ``options`` go to `plot`."""
        remedy = "Fit it with trace_bound='auto', or give trace_norm_path's result to from_path."
        path = fitted(estimator, "path_", remedy)
        return cls(path, error_name=_error_name(estimator, path)).plot(**options)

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
        """Draw the path, the most regularised fit on the left.

        Where most kinds of model were tried only once, the kinds stand side by side instead.
        """
        errors, ranks = np.asarray(self.path["error"]), np.asarray(self.path["rank"])
        kinds = np.asarray(self.path.get("kind", [""] * len(errors)))
        trials = {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())}
        names = [kind.replace("_", " ") for kind in trials]
        by_kind = len(trials) > 1 and np.median(list(map(len, trials.values()))) < 2
        along = "Kind of model" if by_kind else "Penalty alpha"
        ax = self._axes(ax, xlabel=f"{along} (labels: rank)", ylabel=self.error_name)
        places, self.lines_ = np.array(self.path["alpha"], float), []
        for slot, (own, marker) in enumerate(zip(trials.values(), cycle("osD^v"))):
            own = own[np.argsort(-places[own], kind="stable")]
            if by_kind:
                places[own] = slot + np.linspace(-0.5, 0.5, len(own) + 2)[1:-1]
            style = {"marker": marker, "label": None if by_kind else names[slot], **line_options}
            self.lines_ += ax.plot(places[own], errors[own], **style)
        self.line_ = self.lines_[0]
        if np.any(chosen := self.path.get("chosen", np.zeros(len(errors), bool))):
            ax.scatter(places[chosen], errors[chosen], 150, "none", edgecolors="k", label="chosen")
        if any(ax.get_legend_handles_labels()[1]):
            ax.legend(fontsize="small")
        if by_kind:
            ax.set_xticks(range(len(names)), names, rotation=30, ha="right")
        elif ax.dataLim.x0 > 0:
            ax.set_xscale("log")
            # A short path would otherwise get crowded labels in powers of ten.
            ax.set_xticks(np.unique(np.geomspace(ax.dataLim.x0, ax.dataLim.x1, 5)))
            ax.xaxis.set_major_formatter("{x:.3g}")
            ax.set_xticks([], minor=True)
        ax.xaxis.set_inverted(not by_kind)
        ax.margins(0.1)
        first = np.lexsort((errors, ~chosen))  # where labels would collide, the best fits get them
        annotate_apart(ax, ranks[first].astype(str), np.column_stack([places, errors])[first], 1)
        return self


def _error_name(estimator: Any, path: Mapping[str, Array]) -> str:
    if isinstance(estimator, TraceNormRanker):
        return "1 − held-out NDCG@10"
    if isinstance(estimator, RobustPCA):
        return "Median absolute residual"
    if isinstance(estimator, TraceNormMatrixCompletion | TraceNormRecommender):
        return "Held-out mean squared error"
    return "Noise level" if set(path.get("kind", ())) <= {"factored"} else "Cross-validated error"
