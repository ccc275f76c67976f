"""A fitted model answers from its fit alone, whatever parameters or other threads do later."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_equal

from tests.fitted import outputs, problems, variants

LIVE = {"clip", "handle_unknown", "n_jobs"}
PROBLEMS = problems() | {
    name: problem for name, problem in variants().items() if not name.startswith("robust")
}


class Unreadable:
    def refuse(self, *_):
        raise AssertionError("A fitted model read one of its parameters.")

    __bool__ = __eq__ = __ne__ = __lt__ = __gt__ = __float__ = __index__ = __iter__ = refuse
    __hash__ = object.__hash__


def answers(model, data):
    X, found = data[0], outputs(model, data)
    calls = {
        "embed": (X,),
        "decompose": (X,),
        "cell_scores": (X,),
        "decision_function": (X,),
        "predict_interval": (X,),
        "sample": (X, 2, 0),
        "predict_entries": ([0, 1], [1, 0]),
        "get_feature_names_out": (),
    }
    if hasattr(model, "recommend"):
        calls = {
            "predict": ([X[0], ["new", X[0, 1]], [X[0, 0], "new"]],),
            "recommend_many": ([X[0, 0], "new"], 1),
            "similar_items": (X[0, 1],),
        }
        model = deepcopy(model).add_users(*(part[:5] for part in data))
    for name, arguments in calls.items():
        if hasattr(model, name):
            found[f"{name} again"] = getattr(model, name)(*arguments)
    if hasattr(model, "inverse_transform"):
        found["inverse"] = model.inverse_transform(found["transform"])
    return found


@pytest.mark.parametrize("name", PROBLEMS)
def test_parameters_that_change_after_the_fit_change_nothing(name):
    model, data = PROBLEMS[name]
    wanted = answers(model.fit(*data), data)
    for value in (Unreadable(), None, True):  # `is None` and `is True` cannot be intercepted
        model.set_params(**dict.fromkeys(model.get_params().keys() - LIVE, value))
        assert_equal(answers(model, data), wanted)


@pytest.mark.parametrize("name", problems())
def test_threads_may_share_a_fitted_model(name):
    model, data = problems()[name]
    wanted = outputs(deepcopy(model.fit(*data)), data)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: outputs(model, data), range(8)):
            for method, values in wanted.items():
                np.testing.assert_allclose(found[method], values, rtol=1e-9)
