"""Fits along a warm-started path of bounds or penalties."""

from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from skrank._fitting.base import TraceNormEstimator

Estimator = TypeVar("Estimator", bound=TraceNormEstimator)

UNSET = {"trace_bound": "auto", "alpha": None, "trace_ratio": None, "rank": None}
RATIOS = np.array([0.25, 0.5, 1, 1.5, 2])  # the best bound usually lies between 1 and 1.5


def trace_norm_path(
    estimator: Estimator,
    X: Any,
    y: Any = None,
    *,
    trace_bounds: Any = None,
    alphas: Any = None,
    **fit_params: Any,
) -> list[Estimator]:
    """Fit copies of an estimator along a path, each starting from the one before.

    Parameters
    ----------
    estimator : estimator
        Any of this package that has a ``trace_bound``. It is not changed, and its own bound or
        penalty is not used.
    X, y : array-like
        As for its ``fit``.
    trace_bounds, alphas : sequence of float, default=None
        The bounds, or the penalties, in any order. With neither, the five bounds that
        ``trace_ratio`` 0.25, 0.5, 1, 1.5 and 2 stand for, in the form that it chooses.
    **fit_params : dict
        Passed to ``fit``, such as ``sample_weight``.

    Returns
    -------
    list of estimators
        One certified fit for each value, the most regularised first.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import TraceNormMatrixCompletion, trace_norm_path
    >>> plain = TraceNormMatrixCompletion(center=None, scale=False)
    >>> path = trace_norm_path(plain, np.diag([3.0, 2.0, 1.0]), alphas=[0.5, 1.5, 2.5])
    >>> [(fit.alpha, fit.rank_) for fit in path]
    [(2.5, 1), (1.5, 2), (0.5, 3)]
    """
    if not isinstance(estimator, TraceNormEstimator):
        raise TypeError(
            f"Expected an estimator of skrank with a trace_bound, got {type(estimator).__name__}."
        )
    if trace_bounds is not None and alphas is not None:
        raise ValueError("Give trace_bounds or alphas, not both: they are two forms of one path.")
    given = estimator.get_params()  # phase retrieval has no rank
    walker = clone(estimator).set_params(**{k: v for k, v in UNSET.items() if k in given})
    if alphas is not None:
        name, values = "alpha", _sorted(alphas, "alphas")[::-1]
    elif trace_bounds is not None:
        name, values = "trace_bound", _sorted(trace_bounds, "trace_bounds")
    else:
        signal = clone(walker).set_params(trace_ratio=1, refit=False).fit(X, y, **fit_params)
        walker.set_params(**signal.convex_params_)
        name, values = "trace_bound", np.unique(signal.trace_bound_ * RATIOS)
    fits = []
    for value in values.tolist():
        walker.set_params(warm_start=True, **{name: value}).fit(X, y, **fit_params)
        fits.append(deepcopy(walker).set_params(warm_start=estimator.warm_start))
    return fits


def _sorted(given: Any, name: str) -> Any:
    values = np.asarray(given)
    numeric = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (numeric and np.isfinite(values).all() and values.min() >= 0):
        raise ValueError(
            f"{name}={given!r} is not valid. Use a list of finite numbers, at least 0."
        )
    return np.sort(values.astype(float))
