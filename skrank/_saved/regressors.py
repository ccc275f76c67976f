"""Older formats of `RankOnePhaseRecovery` and `HuberMatrixSensing`."""

from typing import Any

from .convex import regularisation_params


def _from_format_1(state: dict[str, Any]) -> None:
    params = regularisation_params(state)
    if "huber_threshold_" in state:
        params["huber_threshold"] = state["huber_threshold_"]
    state.update(fit_intercept=False, intercept_=0.0, convex_params_=params)


def _from_format_2(state: dict[str, Any]) -> None:
    names = "kind", "shape", "hermitian", "real"
    layout = {"real": False} | dict(zip(names, state.pop("_layout_fields"), strict=False))
    state["_fields"] = {"layout": layout}
    if "_left" in state:
        state["_fields"]["left"] = state.pop("_left")
    for name in ("_n_features_out", "_complex_signal"):
        state.pop(name, None)
    state["scale"] = False
    state["refit_"] = _refit_name(state)


def _refit_name(state: dict[str, Any]) -> str | None:
    automatic = state["alpha"] is None and isinstance(state["trace_bound"], str)
    if not (automatic if state["refit"] == "auto" else state["refit"]):
        return None
    path = state.get("path_", {})
    if "kind" in path and "factored" not in path["kind"][path["chosen"]]:
        return "shrunk"
    if state.get("fixed_trace"):
        return "fixed trace"
    return "nonnegative" if state.get("signal_type") == "nonnegative" else "unshrunk"


MIGRATIONS: dict[int, Any] = {1: _from_format_1, 2: _from_format_2}
