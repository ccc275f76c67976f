"""What the displays share."""

from itertools import product
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._fitting.base import TraceNormEstimator


def subplots(columns: int = 1, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skrank.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(1, columns, layout="constrained", **options)[1]


def fitted(estimator: Any, attribute: str, remedy: str = "") -> Any:
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        if not (remedy and isinstance(estimator, TraceNormEstimator)):
            remedy = "Pass an estimator of skrank itself: a pipeline's step, or a best_estimator_."
        raise ValueError(f"This {type(estimator).__name__} has no {attribute}. {remedy}")
    return getattr(estimator, attribute)


def name_ticks(axis: Any, labels: Any, importance: Array, most: int) -> None:
    """Name every row or column, or of over ``most``, the most important that do not overlap."""
    step, shown = -(-len(labels) // most), []
    free = np.ones(len(labels), bool)
    for k in np.argsort(-importance, kind="stable").tolist():
        if free[k]:
            shown.append(k)
            free[max(k - step + 1, 0) : k + step] = False
    axis.set_ticks(sorted(shown), [str(labels[k]) for k in sorted(shown)])


def annotate_apart(ax: Any, labels: Any, points: Array, reach: int) -> None:
    """Write each label at the nearest free place, up to ``reach`` lines away, or else not at all.

    The axes' limits and scales must be final.
    """
    ax.figure.canvas.figure.draw_without_rendering()
    taken = [ax.get_legend().get_window_extent()] if ax.get_legend() else []
    for label, point in zip(labels, points, strict=True):
        for lines, up, right in product(range(reach), (1, -1), (1, -1)):
            place = {"ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
            offset = right * (5 + 6 * lines), up * (4 + 14 * lines)
            text = ax.annotate(label, point, offset, textcoords="offset points", **place)
            box = text.get_window_extent().padded(1)
            text.remove()
            if not box.count_overlaps(taken) and ax.bbox.count_contains(box.corners()) == 4:
                leader = {"arrowstyle": "-", "color": "0.6", "shrinkA": 0} if lines else None
                ax.annotate(label, point, offset, "data", "offset points", leader, **place)
                taken.append(box)
                break
