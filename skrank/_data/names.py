"""The columns that an estimator was fitted on, and the check that new rows have the same.

scikit-learn's own check skips names that are not text, and before 1.9 those of newer polars frames.
The messages are its own, which its estimator checks ask for.
"""

from typing import Any

import numpy as np

from skrank._backend.warnings import warn

from .frames import column_names


def check_features(estimator: Any, X: Any, shape: tuple[int, ...], *, reset: bool) -> None:
    """Record, or check, the number and names of the features. Names are compared as text."""
    given, state, owner = column_names(X) or [], vars(estimator), type(estimator).__name__
    names, is_text = list(map(str, given)), any(isinstance(name, str) for name in given)
    if reset:
        state.pop("feature_names_in_", None)
        state.update(n_features_in_=shape[1], _other_names=[] if is_text else names)
        if is_text:
            estimator.feature_names_in_ = np.array(names, object)
        return
    was_text = "feature_names_in_" in state
    fitted = list(state["feature_names_in_"]) if was_text else state.get("_other_names", [])
    both_named = (was_text or _are_names(fitted)) and (is_text or _are_names(names))
    if both_named or (names and set(names) == set(fitted)):
        if names != fitted:
            raise ValueError(_difference(fitted, names))
    elif is_text:
        warn(f"X has feature names, but {owner} was fitted without feature names")
    elif was_text:
        warn(f"X does not have valid feature names, but {owner} was fitted with feature names")
    if shape[1] != (width := estimator.n_features_in_):
        raise ValueError(
            f"X has {shape[1]} features, but {owner} is expecting {width} features as input."
        )


def _are_names(labels: list[str]) -> bool:
    """Whether they are more than the positions that pandas gives to columns without names."""
    return any(label != str(j) for j, label in enumerate(labels))


def _difference(fitted: list[str], names: list[str]) -> str:
    lines = []
    for title, odd in (
        ("unseen at fit time", sorted(set(names) - set(fitted))),
        ("seen at fit time, yet now missing", sorted(set(fitted) - set(names))),
    ):
        shown = odd if len(odd) <= 5 else [*odd[:5], "..."]
        lines += [f"Feature names {title}:", *(f"- {name}" for name in shown)] if odd else []
    lines = lines or ["Feature names must be in the same order as they were in fit."]
    return "\n".join(
        ["The feature names should match those that were passed during fit.", *lines, ""]
    )
