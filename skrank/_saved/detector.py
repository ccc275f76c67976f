"""Older formats of `LowRankOutlierDetector`."""

from typing import Any

MIGRATIONS: dict[int, Any] = {}
