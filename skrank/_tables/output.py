"""A completed table, in the container that ``set_output`` asks for."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn import get_config

from skrank._backend.arrays import Array

from .encoding import Completed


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

    def _present(
        self, table: Completed, names: Callable[[], Array], X: Any, levels: dict[int, Array]
    ) -> Any:
        build = FRAMES.get(self._container or get_config()["transform_output"])
        return build(table, names(), X, levels) if build else as_numpy(table)


def as_numpy(table: Completed) -> Array:
    """An array of floats, or of objects if some level is not a number that a float can hold."""
    levels = {level for values in table.categories.values() for level in values.tolist()}
    plain = all(isinstance(level, Real | np.bool_) and float(level) == level for level in levels)
    dated = any(values.dtype.kind in "mM" for values in table.categories.values())
    array = table.numbers if plain and not dated else table.numbers.astype(object)
    for j, values in table.categories.items():
        array[:, j] = list(values)
    return array


def as_pandas(table: Completed, names: Array, X: Any, levels: dict[int, Array]) -> Any:
    """With the index of a pandas ``X``, and its dtypes in the categorical columns."""
    import pandas as pd

    given = isinstance(X, pd.DataFrame)
    frame = pd.DataFrame(table.numbers, X.index if given else None, names, copy=False)
    for j, values in table.categories.items():
        column, dtype = pd.Series(values.tolist(), frame.index), X.dtypes.iloc[j] if given else None
        if isinstance(dtype, pd.CategoricalDtype):
            categories = _including(list(dtype.categories), levels[j], values)
            column = column.astype(pd.CategoricalDtype(categories, dtype.ordered))
        elif given:
            with suppress(TypeError, ValueError):  # an empty column's dtype may be a wrong guess
                cast = column.astype(dtype)
                column = cast if cast.tolist() == column.tolist() else column
        frame.isetitem(j, column)
    return frame


def as_polars(table: Completed, names: Array, X: Any, levels: dict[int, Array]) -> Any:
    """With the dtypes of ``X`` in the categorical columns, if it is a polars frame."""
    import polars as pl

    frame = pl.DataFrame(table.numbers, list(names), orient="row")
    for j, values in table.categories.items():
        column = pl.Series(names[j], values.tolist(), strict=False)
        if isinstance(X, pl.DataFrame):
            dtype = X.dtypes[j]
            if isinstance(dtype, pl.Enum):
                dtype = pl.Enum(_including(dtype.categories.to_list(), levels[j], values))
            with suppress(pl.exceptions.PolarsError):
                cast = column.cast(dtype)
                column = cast if cast.to_list() == column.to_list() else column
        frame = frame.with_columns(column)
    return frame


FRAMES = {"pandas": as_pandas, "polars": as_polars}


def _including(categories: list[Any], trained: Array, values: Array) -> list[Any]:
    """A dtype's categories, or if they lack a filled level, the training levels and then those."""
    if set(values.tolist()) <= set(categories):
        return categories
    return list(dict.fromkeys([*trained.tolist(), *categories]))
