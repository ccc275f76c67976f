"""Fits to Dask arrays, against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skrank import HuberMatrixSensing, RankOnePhaseRecovery, RecoveryWarning
from skrank._backend.blocks import DaskBlocks
from tests.measured.problems import corrupted, error, phase_problem, sensing_problem

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def in_this_thread(request):
    with dask.config.set({} if "client" in request.fixturenames else {"scheduler": "synchronous"}):
        yield


def watch(monkeypatch, observer):
    """Show ``observer`` everything that comes back from the workers."""

    def watched(method):
        def call(*arguments, **options):
            observer(answer := method(*arguments, **options))
            return answer

        return call

    for name in ("gather", "sum"):
        monkeypatch.setattr(DaskBlocks, name, watched(getattr(DaskBlocks, name)))


def test_a_numeric_bound_with_other_chunks():
    X, y, _ = phase_problem(6, 60, complex_valued=True, noise=0.1)
    remote = RankOnePhaseRecovery(trace_bound=8.0)
    remote.fit(da.from_array(X, (180, 4)), da.from_array(y, 100))
    local = RankOnePhaseRecovery(trace_bound=8.0).fit(X, y)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)
    assert error(remote.signal_, local.signal_) < 1e-3
    assert 0 < remote.eigengap_bound_ <= local.eigengap_ * 1.01


@pytest.mark.parametrize("estimator", [RankOnePhaseRecovery, HuberMatrixSensing])
@pytest.mark.parametrize(("ratio", "weighted"), [(15, False), (15, True), (1200, False)])
def test_automatic_choices_do_not_depend_on_the_blocks(estimator, ratio, weighted):
    X, y, _ = phase_problem(20, ratio, complex_valued=True, noise=0.1)
    y, weights = corrupted(y, 0.1)[0], np.arange(len(y)) // 100 if weighted else None
    local = estimator(loss="huber").fit(X, y, weights)
    remote = estimator(loss="huber").fit(da.from_array(X, (len(X) // 3, -1)), y, weights)
    for name in ("objective_", "huber_threshold_", "trace_bound_"):
        assert getattr(remote, name) == pytest.approx(getattr(local, name), rel=1e-6)


def test_what_reaches_the_client_does_not_grow_with_the_measurements(monkeypatch):
    sizes, largest = [], []
    watch(monkeypatch, lambda answer: sizes.append(len(pickle.dumps(answer))))
    for count in (20_000, 200_000):
        X, y, _ = sensing_problem(shape=(3, 3), rank=1, count=count, noise=0.1)
        HuberMatrixSensing().fit(da.from_array(X, (count // 2, 3)), y)
        largest.append(max(sizes))
    assert largest[1] < 1.01 * largest[0]


def test_an_unmeasured_column_is_reported():
    X, y, _ = phase_problem()
    with pytest.warns(RecoveryWarning, match="column 3"):
        RankOnePhaseRecovery(trace_bound=1).fit(da.from_array(X * (np.arange(12) != 3), 60), y)


@pytest.mark.parametrize("kind", ["quadratic", "linear"])
def test_sensing_by_blocks(kind):
    X, y, matrix = sensing_problem(kind, (5, 5), 1, 300, noise=0.05)
    y, weights = corrupted(y, 0.1)[0], np.arange(300) // 100  # one block has no weight at all
    blocks = da.from_array(X, (100, *X.shape[1:]))
    remote = HuberMatrixSensing(measurement=kind).fit(blocks, y, weights)
    np.testing.assert_allclose(remote.predict(blocks).compute(), remote.predict(X))
    np.testing.assert_allclose(remote.transform(blocks).compute(), remote.transform(X))
    assert remote.score(blocks, y) == pytest.approx(remote.score(X, y), abs=1e-3)
    assert error(remote.matrix_, matrix) < 0.03
    assert not hasattr(remote, "outliers_")
    chosen = {"trace_bound": remote.trace_bound_, "huber_threshold": remote.huber_threshold_}
    local = HuberMatrixSensing(measurement=kind, **chosen).fit(X, y, weights)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)


@pytest.mark.parametrize("kind", ["huber", "poisson", "outputs"])
def test_the_blocks_share_an_intercept(kind):
    X, y, _ = phase_problem(4, 30, noise=0.1)
    y, model = abs(y) + 3, RankOnePhaseRecovery(loss=kind, huber_threshold=1.0)
    if kind == "outputs":
        y, model = X[:, :3] + y[:, None], HuberMatrixSensing(measurement="linear", loss="squared")
    local = model.set_params(fit_intercept=True, trace_bound=0.5).fit(X, y)
    blocks = da.from_array(X, (70, 4))
    remote = clone(local).fit(blocks, y)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)
    assert error(remote.predict(blocks).compute(), local.predict(X)) < 1e-3
    assert remote.score(blocks, y) == pytest.approx(local.score(X, y), abs=2e-3)


@pytest.mark.parametrize(("heights", "wild"), [((40, 360), slice(30)), ((399, 1), slice(399, 400))])
def test_a_block_of_gross_errors_does_not_end_the_fit(heights, wild):
    X, y, matrix = sensing_problem(shape=(5, 5))
    y[wild] = 1e9
    model = HuberMatrixSensing(trace_bound=np.trace(matrix), huber_threshold=0.1)
    assert error(model.fit(da.from_array(X, (heights, 5)), y).matrix_, matrix) < 1e-2


def test_the_column_names_of_a_frame_are_kept_and_checked():
    X, y, _ = phase_problem(3)
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abc")), npartitions=2)
    model = RankOnePhaseRecovery().fit(frame, y)
    assert list(model.feature_names_in_) == list("abc")
    assert model.score(frame, y) > 0.99
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("cba")])


def test_what_needs_the_data_in_memory():
    X, y, _ = phase_problem()
    with pytest.raises(ValueError, match=r"X.compute\(\)"):
        RankOnePhaseRecovery(solver="fw").fit(da.from_array(X), y)
    with pytest.raises(ValueError, match="inconsistent with the 120 rows"):
        RankOnePhaseRecovery().fit(da.from_array(X), y[1:])


# Last, since the cluster then stays up until the module ends.
def test_a_default_fit_survives_the_loss_of_a_worker(client, monkeypatch):
    X = da.random.default_rng(0).standard_normal((300, 4), chunks=(150, 4))
    y = (X[:, 0] + X[:, 1]) ** 2 + 0.1 * da.sin(99 * X[:, 2])
    local, answers = RankOnePhaseRecovery().fit(*dask.compute(X, y)), []

    def lose_a_worker(answer):
        answers.append(answer)
        if len(answers) == 40:
            holders = [worker for worker, keys in client.has_what().items() if keys]
            assert list(client.restart_workers(holders[:1]).values()) == ["OK"]

    watch(monkeypatch, lose_a_worker)
    remote = RankOnePhaseRecovery().fit(X, y)
    assert len(answers) > 60
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-6)
    assert error(remote.signal_, local.signal_) < 1e-6
    assert b"dask" not in pickle.dumps(remote)


@pytest.mark.filterwarnings("error::skrank.RecoveryWarning")
def test_a_wild_row_is_left_out_by_its_weight_or_named_within_its_block():
    X, y, _ = phase_problem(30)
    X[101, 3], weights = 1e6, np.arange(len(y)) != 101
    model = RankOnePhaseRecovery().fit(da.from_array(X, (100, 30)), y, weights)
    assert error(model.predict(X[weights]), y[weights]) < 1e-3
    X[101, 3] = 1e200
    with pytest.raises(ValueError, match=r"(?s)Row 1 of X.*within one block"):
        model.fit(da.from_array(X, (100, 30)), y, weights)
