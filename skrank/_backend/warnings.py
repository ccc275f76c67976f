"""Warnings that point at the caller's line, however deep in the package they arise."""

import inspect
import warnings

INTERNAL = ("skrank", "sklearn")  # scikit-learn wraps transform, and calls fit in pipelines


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in INTERNAL:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
