"""Saved estimators: the number of their format, and bringing older ones up to it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

from sklearn.base import BaseEstimator

FORMAT = 2  # format 1 carries no number
Migration: TypeAlias = Callable[[dict[str, Any]], None]


def regularisation_params(state: Mapping[str, Any]) -> dict[str, Any]:
    """The bound or penalty in ``convex_params_``, which format 1 lacks."""
    name = "trace_bound" if state["alpha"] is None else "alpha"
    return {name: state[name + "_"]}


class VersionedState(BaseEstimator):
    """An estimator that opens whatever an earlier release saved."""

    # For each old format, what changes a fitted state of that format, in place, into the next.
    _migrations: ClassVar[Mapping[int, Migration]] = {}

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
        for number in range(first, FORMAT):
            if "components_" in state and number in self._migrations:
                self._migrations[number](state)
        super().__setstate__(state)
