"""A fitted model as plain values, by field name, so that no pickle names a private class.

A model is a dataclass. Its fields that end in an underscore are the estimator's public attributes,
and the others are kept in the estimator's ``_fields``. Records within it, which are dataclasses or
named tuples, become dicts, and their type hints say how to rebuild them.
"""

import dataclasses
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

Model = TypeVar("Model")


def optional() -> Any:
    """A public field that the estimator lacks while its value is None."""
    return dataclasses.field(default=None, metadata={"optional": True})


def store_model(estimator: Any, model: Any) -> None:
    """Make ``model`` the estimator's fitted state."""
    private = {}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if not field.name.endswith("_"):
            private[field.name] = to_plain(value)
        elif value is None and field.metadata.get("optional"):
            vars(estimator).pop(field.name, None)
        else:
            setattr(estimator, field.name, value)
    estimator._fields = private


def load_model(estimator: Any, kind: type[Model]) -> Model:
    """The model that `store_model` was given."""
    state, hints = vars(estimator), _hints(cast(Any, kind))
    public = {name: state[name] for name in hints if name.endswith("_") and name in state}
    return kind(**public, **{k: from_plain(hints[k], item) for k, item in state["_fields"].items()})


def to_plain(value: Any) -> Any:
    if names := _hints(cast(Any, type(value))):
        return {name: to_plain(getattr(value, name)) for name in names}
    if type(value) is dict:
        return {key: to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(hint: Any, value: Any) -> Any:
    """The inverse of `to_plain`. Of a union's records, it takes the one with these field names."""
    if type(value) not in (dict, list, tuple):
        return value
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not type(None)]
        names = value.keys() if type(value) is dict else None
        exact = (option for option in options if _hints(option).keys() == names)
        return from_plain(next(exact, options[0]), value)
    if hints := _hints(hint):
        return hint(**{name: from_plain(hints[name], item) for name, item in value.items()})
    if origin is dict:
        return {key: from_plain(arguments[1], item) for key, item in value.items()}
    if origin is list or (origin is tuple and arguments[-1] is ...):
        return origin(from_plain(arguments[0], item) for item in value)
    return value


@cache
def _hints(kind: Any) -> dict[str, Any]:
    """The type of each field of a record, and nothing for any other type."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = list(getattr(kind, "_fields", ()))
    hints = get_type_hints(kind) if names else {}
    return {name: hints[name] for name in names}
