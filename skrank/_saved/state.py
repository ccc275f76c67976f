"""The number of the saved format, and bringing older ones up to it."""

import inspect
from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator

from . import detector, imputer, ranker, recommender, regressors, robust_pca

FORMAT = 3  # format 1 carries no number

# By class and by old format, what changes a fitted state, in place, into the next format.
MIGRATIONS: dict[str, dict[int, Callable[[dict[str, Any]], None]]] = {
    "TraceNormMatrixCompletion": imputer.MIGRATIONS,
    "TraceNormRecommender": recommender.MIGRATIONS,
    "TraceNormRanker": ranker.MIGRATIONS,
    "RobustPCA": robust_pca.MIGRATIONS,
    "LowRankOutlierDetector": detector.MIGRATIONS,
    "RankOnePhaseRecovery": regressors.MIGRATIONS,
    "HuberMatrixSensing": regressors.MIGRATIONS,
}


class VersionedState(BaseEstimator):
    """An estimator that opens whatever an earlier release saved."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()
        state = {p.name: p.default for p in parameters if p.default is not p.empty} | saved
        if (first := state.pop("_format", 1)) > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved by a later version of skrank, in format "
                f"{first}; this version reads up to {FORMAT}. Upgrade skrank."
            )
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("skrank."))
        migrations = MIGRATIONS[ours.__name__] if "components_" in state else {}
        if "objective_" in state:
            state.setdefault("beta_", float("nan"))  # formats 1 and 2 did not record it
        for number in range(first, FORMAT):
            if number in migrations:
                migrations[number](state)
        super().__setstate__(state)
