"""Scorers for searches over the settings of a solver."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator

from skrank._fitting.base import TraceNormEstimator

__all__ = ["neg_solve_time"]

UNCONVERGED = 1e9  # seconds: more than any solve takes, even in a mean over many folds


def neg_solve_time(estimator: Any, X: Any = None, y: Any = None) -> float:
    """Minus the seconds that the convex solve took: a scorer for ``scoring=`` in a search.

    Use it for ``solver``, ``beta``, ``gap_estimate`` and the other settings that change the speed
    and not the answer. Fix the bound with ``trace_ratio`` or ``trace_bound``, since an automatic
    fit hands the solver a start that is already optimal.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator with a ``trace_bound``, or a pipeline or other composite that holds
        some, whose times add up.
    X, y : ignored
        The time is that of the fit.

    Returns
    -------
    float
        A fit that did not converge gets -1e9 or less, and the less the wider its relative gap.
    """
    fits = {id(fit): fit for fit in _fits_within(estimator)}.values()
    if not fits:
        raise ValueError(
            f"This {type(estimator).__name__} holds no fitted estimator of skrank with a "
            "trace_bound, so it has no solve to time. Fit it first, or use another scorer."
        )
    return -float(sum(map(_seconds, fits)))


def _seconds(fit: TraceNormEstimator) -> float:
    if fit.converged_:
        return fit.history_["time"][-1]
    return UNCONVERGED * (1 + fit.dual_gap_ / max(fit.dual_gap_, abs(fit.objective_), 1e-300))


def _fits_within(value: Any) -> Iterator[TraceNormEstimator]:
    if isinstance(value, TraceNormEstimator):
        if hasattr(value, "history_"):
            yield value
    elif isinstance(value, BaseEstimator | list | tuple):
        for part in vars(value).values() if isinstance(value, BaseEstimator) else value:
            yield from _fits_within(part)
