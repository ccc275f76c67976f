"""scikit-learn's callbacks, which exist from its version 1.9 on."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

try:
    from sklearn import callback
except ImportError:
    callback = None

Stage: TypeAlias = Callable[[str], AbstractContextManager[None]]

if TYPE_CHECKING or callback is None:

    class CallbackSupport:
        """Stands in for the mixin that adds ``set_callbacks``."""

else:
    CallbackSupport = callback.CallbackSupportMixin


@contextmanager
def fit_task(estimator: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> Iterator[Stage]:
    """Report a fit, and yield the means to report its stages.

    Single iterations are not reported: scikit-learn's cost is quadratic in the number of tasks.
    """
    if callback is None:
        yield lambda name: nullcontext()
        return
    # scikit-learn calls data that are callable, as an operator is.
    data = {"estimator": estimator, "X": lambda: X, "y": lambda: y}
    if (weights := fit_params.get("sample_weight")) is not None:
        data["metadata"] = {"sample_weight": weights}

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        task = root.subcontext(task_name=name)
        task.call_on_fit_task_begin(**data)
        yield
        task.call_on_fit_task_end(**data)

    try:
        root = estimator._init_callback_context(max_subtasks=None)
        root.call_on_fit_task_begin(**data)
        yield stage
        root.call_on_fit_task_end(**data, reconstruction_attributes={})
    finally:
        # The decorator is the public way to tear callbacks down.
        callback.with_callbacks(lambda _: None)(estimator)
