"""Older formats of `RankOnePhaseRecovery` and `HuberMatrixSensing`."""

from typing import Any

from .convex import regularisation_params


def _from_format_1(state: dict[str, Any]) -> None:
    params = regularisation_params(state)
    if "huber_threshold_" in state:
        params["huber_threshold"] = state["huber_threshold_"]
    state.update(intercept_=0.0, convex_params_=params)


MIGRATIONS: dict[int, Any] = {1: _from_format_1}
