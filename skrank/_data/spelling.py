"""One value in its several types and spellings, as a CSV file or a typist leaves it."""

from contextlib import suppress
from datetime import datetime
from typing import Any

SAMPLE = 1000  # distinct values that are enough to tell what a column holds


def folded(cell: Any) -> Any:
    """Text without its case and outer spaces. Anything else is returned as it is."""
    return cell.strip().casefold() if isinstance(cell, str) else cell


def as_text(cell: Any) -> str:
    """A value as it was written, before a hole in its column made a float of a whole number."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def parsed(text: str) -> Any:
    """The number, time or boolean that text spells, or else the text, folded."""
    parsers: Any = int, float, datetime.fromisoformat
    for parse in parsers:
        with suppress(ValueError):
            return parse(text.strip())
    return {"true": True, "false": False}.get(folded(text), folded(text))
