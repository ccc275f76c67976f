"""A completed table, in the container that ``set_output`` asks for."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn import get_config

from skrank._backend.arrays import Array
from skrank._data.frames import as_frame
from skrank._data.id_index import as_objects
from skrank._data.tables import read_columns

from .encoding import Completed
from .series import as_pandas, as_polars
from .table import Table


class OutputMixin:
    """Remembers ``set_output``, whose own frames would give all the columns one dtype."""

    _container: str | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make the methods that return tables return "pandas" or "polars" frames, or "default"."""
        if transform is not None:
            self._container = transform
        return super().set_output(transform=transform)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()  # type: ignore[misc]
        return twin.set_output(transform=self._container)

    def _present(self, result: Completed, names: Callable[[], Array], table: Table) -> Any:
        container = self._container or get_config()["transform_output"]
        if container == "pandas":
            import pandas as pd

            index = table.source.index if isinstance(table.source, pd.DataFrame) else None
            frame = pd.DataFrame(result.numbers, index, names(), copy=False)
            for j, series in _other_columns(as_pandas, result, table).items():
                frame.isetitem(j, series.set_axis(frame.index))
            return frame
        if container == "polars":
            import polars as pl

            labels, others = list(names()), _other_columns(as_polars, result, table)
            numbers = pl.DataFrame(result.numbers, labels, orient="row")
            return numbers.with_columns(series.alias(labels[j]) for j, series in others.items())
        return _as_array(result, table)


def _other_columns(build: Callable[..., Any], result: Completed, table: Table) -> dict[int, Any]:
    """The series that are not floats, which include integers that a float would round."""
    others, columns = dict(result.categories), table.columns
    large = np.flatnonzero(np.abs(result.numbers).max(axis=0) >= 2**53).tolist()
    if large and as_frame(table.source) is not None:
        columns = columns or read_columns(table.source)
        others |= {j: columns[j].values for j in large if columns[j].values.dtype.kind in "iu"}
    levels = table.encoding.categories
    return {j: build(columns[j], cells, levels[j]) for j, cells in others.items()}


def _as_array(result: Completed, table: Table) -> Array:
    """An array of floats, or of objects if some cell is not a number that a float can hold."""
    others = {j: as_objects(cells) for j, cells in result.categories.items()}
    plain = not others.keys() - table.encoding.levels.keys() - table.encoding.centroids.keys()
    plain = plain and all(_is_float(cell) for cells in others.values() for cell in set(cells))
    array = result.numbers if plain else result.numbers.astype(object)
    for j, cells in others.items():
        array[:, j] = cells
    return array


def _is_float(cell: Any) -> bool:
    is_real = isinstance(cell, Real | np.bool_) and not isinstance(cell, np.timedelta64)
    return is_real and float(cell) == cell
