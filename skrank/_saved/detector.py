"""Older formats of `LowRankOutlierDetector`."""

from typing import Any

import numpy as np

from .tables import encoding_fields


def _from_format_2(state: dict[str, Any]) -> None:
    """It had one mode, and read every column as numbers."""
    gaussian, known = state.pop("_row_model"), state.pop("_known")
    state["categorical_features"] = None
    state["_fields"] = {
        "encoding": encoding_fields([None] * len(known), []),
        "known": known,
        "knees": np.zeros(known.sum()),
        "whole": np.zeros_like(known),
        "ranges": np.array([[-np.inf], [np.inf]]),
        "least_spreads": np.zeros(known.sum()),
        "modes": [{"marginal": gaussian, "conditional": gaussian, "effects": []}],
        "categories": [],
    }


MIGRATIONS: dict[int, Any] = {2: _from_format_2}
