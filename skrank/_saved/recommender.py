"""Older formats of `TraceNormRecommender`."""

from typing import Any

from .convex import regularisation_params
from .imputer import row_model_fields


def _from_format_1(state: dict[str, Any]) -> None:
    state["_centred"] = state["center"] is not None
    state["convex_params_"] = regularisation_params(state)


def _from_format_2(state: dict[str, Any]) -> None:
    centres, row_model, coordinates, prior, _ = state.pop("_user_model", None) or [None] * 5
    state["_fields"] = {
        "centred": state.pop("_centred"),
        "centres": centres,
        "row_model": row_model and row_model_fields(row_model),
        "coordinates": coordinates,
        "prior": prior,
    }


MIGRATIONS: dict[int, Any] = {1: _from_format_1, 2: _from_format_2}
