"""Older formats of `TraceNormRanker`."""

from typing import Any


def _from_format_2(state: dict[str, Any]) -> None:
    names = "encoder", "power", "unit", "tie_break"
    state["_fields"] = {name: state.pop("_" + name) for name in names}


MIGRATIONS: dict[int, Any] = {2: _from_format_2}
