"""What a family of estimators gives the driver: three steps, and the model that they end in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank

from .run import Choice, Run

Given = ParamSpec("Given")
Fitted = TypeVar("Fitted")


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """All that a fit keeps beside its certificate, in the user's units.

    It answers for new data, and is what is saved. Fields that end in an underscore become the
    estimator's attributes.
    """

    rank_: int
    components_: Array
    singular_values_: Array
    refit_: str | None
    convex_params_: dict[str, Any] = field(default_factory=dict)  # those that the solution gives


class Family(NamedTuple):
    """The steps of a fit that depend on the kind of data.

    ``read(estimator, X, y, **fit_params)`` returns the data in one checked form, and records the
    features on the estimator. The other two take their parameters from the `Run` alone.
    """

    read: Callable[..., Any]
    select: Callable[[Any, Run], Choice]
    refit: Callable[[Any, Run, Choice, Result], FittedModel]


@dataclass(frozen=True)
class Refit(Generic[Given, Fitted]):
    """One row of a family's table of refits, whose key is the name that ``refit_`` shows."""

    applies: Callable[Given, Any]
    fit: Callable[Given, Fitted]


def first_refit(refits: Mapping[Any, Refit[..., Fitted]], *given: Any) -> tuple[Any, Fitted]:
    """The name and the result of the first refit in the table that applies."""
    name = next(name for name, refit in refits.items() if refit.applies(*given))
    return name, refits[name].fit(*given)


def with_fixed_signs(matrix: LowRank) -> LowRank:
    """The same matrix, with the largest entry of each right vector real and positive."""
    largest = matrix.right[np.abs(matrix.right).argmax(axis=0), np.arange(matrix.rank)]
    phases = np.abs(largest) / largest
    right = matrix.right * phases
    left = right if matrix.hermitian else matrix.left * phases
    return LowRank(left, matrix.values, right, matrix.orthonormal)


def factor_fields(matrix: LowRank) -> dict[str, Any]:
    """The fields of a `FittedModel` that describe this orthonormal matrix."""
    components = np.ascontiguousarray(matrix.right.T)
    return {"rank_": matrix.rank, "components_": components, "singular_values_": matrix.values}
