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
    """The one model that filled the holes becomes the only member."""
    offsets, scales = state["offsets_"], state["scales_"] * state.pop("_unit")
    encoding = encoding_fields(state["categories_"], state.pop("_ordered"))
    predictive, mixture, width = state.pop("_predictive"), state.pop("_mixture"), len(offsets)
    unknown = [None] * 6 + [np.zeros(width), 0, np.arange(width), np.zeros(width, bool), {}]
    _, _, _, unseen, _, for_draws, counts, _, sources, constant, rank_shares, quantiles = (
        predictive
        or [
            *unknown,
            np.ones((2, 1)),
        ]
    )
    unbounded = np.repeat([[-np.inf], [np.inf]], width, axis=1)
    columns = {
        "centres": offsets,
        "scales": scales,
        "means": state.pop("_means"),
        "spreads": _spreads(state),
        "height": len(state["_row_offsets"]),
        "counts": counts,
        "sources": sources,
        "constant": constant,
        "whole": np.zeros(width, bool),
        "possible": unbounded,
        "limits": state.pop("_limits"),
        "ranges": unbounded,
        "rank_shares": rank_shares,
    }
    member = linear = {
        "kind": state["refit_"],
        "law": row_model_fields(state.pop("_row_model")) | {"unseen": unseen},
        "centres": np.zeros(width),
        "columns": np.arange(width),
        "effects": {},
        "logarithms": None,
        "levels": None,
        "weights": np.ones((3, 1)),
        "calibration": {"quantiles": quantiles, "widths": np.ones(width)},
    }
    if mixture:
        member = linear | {"law": _mixture_fields(mixture)}
    drawing = linear | {"law": _mixture_fields(for_draws)} if for_draws else member
    state["_fields"] = {
        **{name: state.pop("_" + name) for name in ("indicated", "row_offsets", "row_coordinates")},
        "encoding": encoding,
        "lags": 0,
        "checksums": np.arange(0),
        "columns": columns,
        "linear": linear,
        "members": [member] if predictive else [],
        "for_draws": [drawing],
    }


def _mixture_fields(saved: tuple) -> dict[str, Any]:
    names = "sizes", "means", "precisions", "on_scores"
    members = [dict(zip(names, each, strict=True)) for each in saved[0]]
    return {"members": members, "scores": dict(zip(("knots", "limits"), saved[1], strict=True))}


def _spreads(state: dict[str, Any]) -> Any:
    """The columns' training spreads: the scales, or else what the fit and its residuals hold."""
    if state["scale"] and state["center"] != "two_way":
        return state["scales_"]
    rows, loadings = state["_row_offsets"], state["components_"].T * state["singular_values_"]
    residuals = 2 * state["objective_"] / len(loadings)
    variances = (np.sum(loadings**2, axis=1) + residuals) / len(rows) + rows.var()
    return state["scales_"] * np.sqrt(np.where(variances > 0, variances, 1.0))


def row_model_fields(saved: tuple) -> dict[str, Any]:
    return dict(zip(("loadings", "level", "noise", "row_ridge"), saved, strict=True))


MIGRATIONS: dict[int, Any] = {1: _from_format_1, 2: _from_format_2}
