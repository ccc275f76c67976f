"""The columns of a table, as formats 1 and 2 knew them."""

from typing import Any


def encoding_fields(categories: list[Any], ordered: list[int]) -> dict[str, Any]:
    """The saved form of an `Encoding`, from each column's levels or None."""
    levels = {j: found for j, found in enumerate(categories) if found is not None}
    unknown_then: dict[str, Any] = {"ids": {}, "passed": [], "centroids": {}}
    return {"width": len(categories), "levels": levels, "ordered": list(ordered), **unknown_then}
