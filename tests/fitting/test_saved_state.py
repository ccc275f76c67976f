"""Fitted estimators survive saving, in this version and from every earlier one."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import skrank
from skrank import RobustPCA
from skrank._saved import state as saved_state
from skrank._saved.state import FORMAT
from tests.fitted import SAVED, automatic_choices, outputs, problems

PLAIN = (np.generic, bool, int, float, complex, str, type(None))


def leaves(value):
    if type(value) is dict:
        value = [*value, *value.values()]
    elif type(value) is np.ndarray and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [value]


@pytest.mark.parametrize("name", problems() | automatic_choices())
def test_pickle_joblib_and_clone(name, tmp_path):
    model, data = (problems() | automatic_choices())[name]
    wanted = outputs(model.fit(*data), data)
    assert all(isinstance(leaf, (*PLAIN, np.ndarray)) for leaf in leaves(vars(model)))
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    for copy in (pickle.loads(pickle.dumps(model)), mapped, clone(model).fit(*data)):
        np.testing.assert_equal(outputs(copy, data), wanted)


@pytest.mark.parametrize("name", problems())
def test_state_is_plain_and_holds_no_training_values(name):
    model, data = problems()[name]
    state = leaves(vars(model.fit(*data)))
    assert {type(leaf) for leaf in state if not isinstance(leaf, PLAIN)} == {np.ndarray}
    kept = [leaf.ravel() for leaf in state if type(leaf) is np.ndarray and leaf.dtype.kind in "fc"]
    for part in data:
        if part.dtype.kind in "fc":
            assert np.isin(part, np.concatenate(kept)).mean() < 0.02


def saved_fits():
    return [
        pytest.param(file, name, id=f"{file.stem}: {name}")
        for file in sorted(SAVED.glob("*.pickle"))
        for name in pickle.loads(file.read_bytes())
    ]


def test_this_version_has_a_fixture_of_every_estimator():
    saved = pickle.loads((SAVED / f"{skrank.__version__}.pickle").read_bytes())
    public = {name for name in skrank.__all__ if hasattr(getattr(skrank, name), "fit")}
    assert {type(model).__name__ for model, _, _ in saved.values()} == public


@pytest.mark.parametrize(("file", "name"), saved_fits())
def test_saved_estimators_of_every_release_still_work(file, name):
    model, data, wanted = pickle.loads(file.read_bytes())[name]
    data = [pd.DataFrame(part) if isinstance(part, dict) else part for part in data]
    for method, values in outputs(model, data).items():
        if method == "score" and hasattr(model, "categories_") and file.stem < "0.3":
            continue  # the imputer's was in the units of X then
        np.testing.assert_allclose(values, wanted[method], rtol=1e-6, atol=1e-8)
    np.testing.assert_equal(outputs(pickle.loads(pickle.dumps(model)), data), outputs(model, data))
    assert repr(clone(model)) == repr(model)
    if hasattr(model, "warm_start"):
        assert model.set_params(warm_start=True).fit(*data).converged_


class Later(RobustPCA):
    """A later version, with one more parameter."""

    def __init__(self, *, alpha=None, added=3):
        self.alpha, self.added = alpha, added


def restored(state):
    model = object.__new__(Later)
    model.__setstate__(state)
    return model


def test_old_state_is_migrated_and_gets_new_parameters(monkeypatch):
    monkeypatch.setattr(saved_state, "FORMAT", FORMAT + 1)
    rename = {FORMAT: lambda state: state.update(new_=state.pop("old_"))}
    monkeypatch.setitem(saved_state.MIGRATIONS, "RobustPCA", rename)
    model = restored({"alpha": 2, "components_": 0, "old_": 1, "_format": FORMAT})
    assert vars(model) == {"alpha": 2, "added": 3, "components_": 0, "new_": 1}
    assert vars(restored({"alpha": 2})) == {"alpha": 2, "added": 3}  # it was never fitted


def test_state_from_a_later_version_is_refused():
    with pytest.raises(ValueError, match="later version of skrank.*Upgrade"):
        restored({"_format": FORMAT + 1})
