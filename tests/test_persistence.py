"""Fitted estimators survive saving, in this version and from every earlier one."""

import pickle

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from tests.fitted import SAVED, outputs, problems

PLAIN = (np.generic, bool, int, float, complex, str, type(None))


def leaves(value):
    if type(value) is dict:
        value = [*value, *value.values()]
    elif type(value) is np.ndarray and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [value]


@pytest.mark.parametrize("name", problems())
def test_pickle_joblib_and_clone(name, tmp_path):
    model, data = problems()[name]
    wanted = outputs(model.fit(*data), data)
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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_saved_estimators_of_every_release_still_work():
    files = sorted(SAVED.glob("*.pickle"))
    assert files
    for file in files:
        for model, data, wanted in pickle.loads(file.read_bytes()).values():
            for method, values in outputs(model, data).items():
                np.testing.assert_allclose(values, wanted[method], rtol=1e-6, atol=1e-8)
            assert repr(model)
            assert model.set_params(warm_start=True).fit(*data).converged_
