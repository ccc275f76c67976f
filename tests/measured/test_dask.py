"""Fits to Dask arrays, against the same fits in memory."""

import pickle

import numpy as np
import pytest

from skrank import HuberMatrixSensing, RankOnePhaseRecovery
from tests.measured.problems import corrupted, error, phase_error, phase_problem, sensing_problem

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


def test_phase_on_workers(client):
    X, y, _ = phase_problem(6, 60, complex_valued=True, noise=0.1)
    remote = RankOnePhaseRecovery(trace_bound=8.0).fit(
        da.from_array(X, (180, 4)), da.from_array(y, 100)
    )
    local = RankOnePhaseRecovery(trace_bound=8.0).fit(X, y)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)
    assert error(remote.signal_, local.signal_) < 1e-3
    assert 0 < remote.eigengap_bound_ <= local.eigengap_ * 1.01
    assert b"dask" not in pickle.dumps(remote)


def test_automatic_phase_by_blocks():
    X, y, signal = phase_problem(complex_valued=True)
    with dask.config.set(scheduler="synchronous"):
        model = RankOnePhaseRecovery().fit(da.from_array(X, (50, 12)), y)
    assert phase_error(model.signal_, signal) < 1e-3


@pytest.mark.parametrize("kind", ["quadratic", "linear"])
def test_sensing_by_blocks(kind):
    X, y, matrix = sensing_problem(kind, (5, 5), 1, 300, noise=0.05)
    y, weights = corrupted(y, 0.1)[0], np.arange(300) // 100  # one block has no weight at all
    blocks = da.from_array(X, (100, *X.shape[1:]))
    with dask.config.set(scheduler="synchronous"):
        remote = HuberMatrixSensing(measurement=kind).fit(blocks, y, weights)
        np.testing.assert_allclose(remote.predict(blocks).compute(), remote.predict(X))
        np.testing.assert_allclose(remote.transform(blocks).compute(), remote.transform(X))
        assert remote.score(blocks, y) == pytest.approx(remote.score(X, y), abs=1e-3)
    assert error(remote.matrix_, matrix) < 0.03
    assert not hasattr(remote, "outliers_")
    chosen = {"trace_bound": remote.trace_bound_, "huber_threshold": remote.huber_threshold_}
    local = HuberMatrixSensing(measurement=kind, **chosen).fit(X, y, weights)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)


def test_what_needs_the_data_in_memory():
    X, y, _ = phase_problem()
    with pytest.raises(ValueError, match=r"X.compute\(\)"):
        RankOnePhaseRecovery(solver="fw").fit(da.from_array(X), y)
    with pytest.raises(ValueError, match="inconsistent with the 120 rows"):
        RankOnePhaseRecovery().fit(da.from_array(X), y[1:])
