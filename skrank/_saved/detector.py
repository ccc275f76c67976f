"""Older formats of `LowRankOutlierDetector`."""

from typing import Any


def _from_format_2(state: dict[str, Any]) -> None:
    state["_fields"] = {"gaussian": state.pop("_row_model"), "known": state.pop("_known")}


MIGRATIONS: dict[int, Any] = {2: _from_format_2}
