"""Older formats of `TraceNormMatrixCompletion`."""

from typing import Any

import numpy as np

from .convex import regularisation_params


def _from_format_1(state: dict[str, Any]) -> None:
    state["convex_params_"] = regularisation_params(state)
    state.update(categories_=[None] * state["n_features_in_"], _ordered=[], _indicated=np.arange(0))
    state.update(_mixture=None, _predictive=None)


MIGRATIONS: dict[int, Any] = {1: _from_format_1}
