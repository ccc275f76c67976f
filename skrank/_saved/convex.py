"""What the migrations of the estimators with a bound share."""

from typing import Any


def regularisation_params(state: dict[str, Any]) -> dict[str, Any]:
    """The bound or penalty in ``convex_params_``, which format 1 lacks."""
    name = "trace_bound" if state["alpha"] is None else "alpha"
    return {name: state[name + "_"]}
