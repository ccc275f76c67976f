"""Checks of constructor arguments, whose errors say what would be accepted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from skrank._solvers.registry import METHODS


@dataclass(frozen=True)
class Rule:
    description: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
        )


def one_of(*choices: str | None) -> Rule:
    return Rule(
        " or ".join(map(repr, choices)),
        lambda value: (value is None or isinstance(value, str)) and value in choices,
    )


def number(description: str, condition: Callable[[Any], bool], kind: type = Real) -> Rule:
    def accepts(value: Any) -> bool:
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        return is_number and bool(abs(value) < np.inf and condition(value))

    return Rule(description, accepts)


AUTO, NONE = one_of("auto"), one_of(None)
FLAG = Rule("True or False", lambda value: isinstance(value, bool | np.bool_))
POSITIVE = number("a finite number above 0", lambda value: value > 0)
NON_NEGATIVE = number("a finite number, at least 0", lambda value: value >= 0)
COUNT = number("a whole number, at least 1", lambda value: value >= 1, Integral)

SHARED_RULES = {
    "trace_bound": AUTO | NON_NEGATIVE,
    "alpha": NONE | NON_NEGATIVE,
    "trace_ratio": NONE | NON_NEGATIVE,
    "rank": NONE | COUNT,
    "refit": AUTO | FLAG,
    "solver": Rule("the name of a solver", lambda value: isinstance(value, str)),
    "beta": AUTO | POSITIVE,
    "gap_estimate": AUTO | POSITIVE,
    "step": one_of("line_search", "quadratic_bound", "fixed", "theorem"),
    "init": one_of("auto", "spectral")
    | Rule("a matrix", lambda value: not isinstance(value, str) and np.ndim(value) == 2),
    "svd_rank": AUTO | COUNT,
    "batch_size": AUTO | COUNT,
    "max_rank": NONE | COUNT,
    "tol": NON_NEGATIVE,
    "max_iter": COUNT,
    "warm_start": FLAG,
    "random_state": NONE
    | number("a whole number, at least 0", lambda value: value >= 0, Integral)
    | Rule(
        "a NumPy Generator or RandomState",
        lambda value: isinstance(value, np.random.Generator | np.random.RandomState),
    ),
    "n_jobs": NONE | number("a whole number other than 0", lambda value: value != 0, Integral),
    "verbose": FLAG | number("a whole number, at least 0", lambda value: value >= 0, Integral),
}


def check_parameters(parameters: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    for name, value in parameters.items():
        if name in rules and not rules[name].accepts(value):
            raise ValueError(f"{name}={value!r} is not valid. Use {rules[name].description}.")


def check_regularisation(parameters: Mapping[str, Any]) -> None:
    """Refuse settings of an estimator with a bound that contradict each other."""
    forms = "trace_bound", "alpha", "trace_ratio", "rank"
    stated = [
        f"{name}={parameters[name]}" for name in forms if given(parameters.get(name)) is not None
    ]
    if len(stated) > 1:
        raise ValueError(
            f"Both {stated[0]} and {stated[1]} were given. They are forms of one regularisation: "
            "set only one, and leave trace_bound='auto' and the others None."
        )
    if rank := parameters.get("rank"):
        if not parameters["refit"]:
            raise ValueError(
                f"rank={rank} is the rank of the refit, and refit=False. Set refit='auto', or cap "
                "the rank of the convex fit with max_rank."
            )
        if rank > (parameters["max_rank"] or rank):
            raise ValueError(
                f"rank={rank} is above max_rank={parameters['max_rank']}. Set only one."
            )
    if parameters["solver"] not in (solvers := ["auto", *METHODS]):
        names = ", ".join(map(repr, solvers))
        raise ValueError(
            f"solver={parameters['solver']!r} is not a solver. The solvers are {names}."
        )


def given(value: Any, unit: float = 1) -> Any:
    """A numeric parameter in the solver's units, or None if it was left automatic."""
    if value is None or isinstance(value, str):
        return None
    return value if unit == 1 and isinstance(value, Integral) else float(value) / unit
