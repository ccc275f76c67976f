"""Older formats of `RobustPCA`."""

from typing import Any

import numpy as np

from .convex import regularisation_params


def _from_format_1(state: dict[str, Any]) -> None:
    state["n_components_"], state["_basis"] = state["rank_"], state["components_"]
    state["mean_"], state["_projects_cleaned"] = state["center_"], False
    state["scale"] = False  # which it had no parameter for
    state["scale_"] = np.ones(len(state["center_"]))
    state["convex_params_"] = regularisation_params(state)
    takes_bound = state["loss"] == "squared" and state["sparse_norm"] != "elastic_net"
    if takes_bound and state["sparse_alpha"] is None:
        state["convex_params_"]["sparse_bound"] = state["sparse_bound_"]


def _from_format_2(state: dict[str, Any]) -> None:
    rule = state.pop("_row_rule")
    splitter = {"rule": rule, "components": state.pop("_basis")}
    splitter |= {"centre": state["center_"], "scale": state["scale_"]}
    state["_fields"] = {"splitter": splitter, "projects_cleaned": state.pop("_projects_cleaned")}
    state["_fields"]["divisors"] = state["scale_"]
    state["refit_"] = "inliers" if rule["rejects"] else None


MIGRATIONS: dict[int, Any] = {1: _from_format_1, 2: _from_format_2}
