"""Older formats of `TraceNormRecommender`."""

from typing import Any

from .convex import regularisation_params


def _from_format_1(state: dict[str, Any]) -> None:
    state["_centred"] = state["center"] is not None
    state["convex_params_"] = regularisation_params(state)


MIGRATIONS: dict[int, Any] = {1: _from_format_1}
