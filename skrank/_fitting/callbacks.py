"""scikit-learn's callbacks, which exist from its version 1.9 on."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter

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
    begin, end = (data | {"metadata": each} for each in _metadata(estimator, fit_params))

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        task = root.subcontext(task_name=name)
        task.call_on_fit_task_begin(**begin)
        yield
        task.call_on_fit_task_end(**end)

    try:
        root = estimator._init_callback_context(max_subtasks=None)
        root.call_on_fit_task_begin(**begin)
        yield stage
        root.call_on_fit_task_end(**end, reconstruction_attributes={})
    finally:
        # The decorator is the public way to tear callbacks down.
        callback.with_callbacks(lambda _: None)(estimator)


def _metadata(estimator: Any, fit_params: dict[str, Any]) -> list[dict[str, Any]]:
    """The weights, for the two hooks. Under routing, they go only to callbacks that ask."""
    if (weights := fit_params.get("sample_weight")) is None:
        return [{}, {}]
    given = {"sample_weight": weights}
    router = estimator.get_metadata_routing() if get_config()["enable_metadata_routing"] else None
    if not isinstance(router, MetadataRouter):
        return [given, given]
    routed = router.route_params(caller="fit", params=given)["callback"]
    return [routed["on_fit_task_begin"], routed["on_fit_task_end"]]
