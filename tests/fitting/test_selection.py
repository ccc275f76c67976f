"""The shared selection procedure, and what every automatic fit reports of it."""

import numpy as np
import pytest
from sklearn.base import clone

from skrank._fitting.selection import Trial, search_rank, simplest
from tests.fitted import outputs, problems

NOISE = np.random.default_rng(0).exponential(size=(2, 400))


def judged(rank, losses):
    return Trial("factors", rank, None, 1.0, losses)


def test_the_simplest_trial_that_chance_could_explain_is_kept():
    differences = NOISE[1] - NOISE[1].mean()  # their standard error is about 0.05
    trials = [
        judged(0, NOISE[0] + 1),
        judged(1, NOISE[0]),
        judged(2, NOISE[0] + differences - 0.02),
    ]
    assert simplest(trials).rank == 1
    assert simplest([*trials, judged(3, NOISE[0] + differences - 0.2)]).rank == 3


@pytest.mark.parametrize(("planted", "limit", "rooms"), [(9, 99, [4, 8, 16]), (9, 6, [4, 6])])
def test_the_search_doubles_its_room_until_factors_go_unused(planted, limit, rooms):
    asked = []

    def grow(last, room):
        asked.append(room)
        return judged(min(room, planted), NOISE[0] + max(planted - room, 0))

    assert search_rank(grow, judged(0, NOISE[0] + planted), limit)[-1].rank == min(planted, limit)
    assert asked == rooms


@pytest.mark.parametrize("name", problems())
def test_convex_params_repeat_the_fit(name):
    model, data = problems()[name]
    refitted = model.alpha is None
    model.fit(*data)
    again = clone(model).set_params(**model.convex_params_, refit=refitted).fit(*data)
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-3)
    found = outputs(again, data)
    for method, values in outputs(model, data).items():
        np.testing.assert_allclose(found[method], values, atol=0.01 * np.abs(values).max())


@pytest.mark.parametrize("name", [n for n, (model, _) in problems().items() if model.alpha is None])
def test_every_path_has_the_same_columns(name):
    model, data = problems(120)[name]
    path = model.fit(*data).path_
    assert {"kind", "rank", "alpha", "trace_bound", "error", "chosen"} <= set(path)
    assert len({len(column) for column in path.values()}) == 1 and path["chosen"].sum() == 1
