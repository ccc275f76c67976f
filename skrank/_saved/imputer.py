"""Older formats of `TraceNormMatrixCompletion`."""

from typing import Any

import numpy as np

from .convex import regularisation_params
from .tables import encoding_fields


def _from_format_1(state: dict[str, Any]) -> None:
    state["convex_params_"] = regularisation_params(state)
    state.update(categories_=[None] * state["n_features_in_"], _ordered=[], _indicated=np.arange(0))
    state.update(_mixture=None, _predictive=None)


def _from_format_2(state: dict[str, Any]) -> None:
    names = [
        "limits",
        "indicated",
        "means",
        "unit",
        "row_offsets",
        "row_coordinates",
        "predictive",
    ]
    fields = {name: state.pop("_" + name) for name in names}
    fields["encoding"] = encoding_fields(state["categories_"], state.pop("_ordered"))
    fields["row_model"] = row_model_fields(state.pop("_row_model"))
    mixture = state.pop("_mixture")
    fields["mixture"] = mixture and dict(zip(("members", "scores"), mixture, strict=True))
    state["_fields"] = fields


def row_model_fields(saved: tuple) -> dict[str, Any]:
    return dict(zip(("loadings", "level", "noise", "row_ridge"), saved, strict=True))


MIGRATIONS: dict[int, Any] = {1: _from_format_1, 2: _from_format_2}
