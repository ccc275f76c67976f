"""What surrounds a fit: threads, interruption, progress, callbacks and memory."""

import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info

import skrank
from skrank._backend import memory as memory
from skrank._backend import threads
from skrank._fitting import progress as progress
from skrank._fitting import run as run
from tests.fitted import outputs, problems
from tests.measured.problems import phase_problem


def library_threads():
    """By path, since the order changes as more libraries are loaded."""
    return {library["filepath"]: library["num_threads"] for library in threadpool_info()}.items()


@pytest.fixture
def eager_threads(monkeypatch):
    """Split even small jobs, and note the threads that took part."""
    monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    started, start, caller = [], threading.Thread.start, threading.current_thread()

    def noted(thread):
        # A Dask cluster starts threads of its own at any time, and from others than this one.
        if threading.current_thread() is caller:
            started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", noted)
    return started


@pytest.mark.parametrize("name", ["imputer", "recommender", "robust pca", "phase", "sensing"])
def test_threads_do_not_change_the_result(name, eager_threads):
    model, data = problems(200)[name]
    outputs(model.set_params(n_jobs=1).fit(*data), data)  # a kernel's first load takes a thread
    eager_threads.clear()
    serial = outputs(model.fit(*data), data)
    assert not eager_threads
    parallel = outputs(model.set_params(n_jobs=2).fit(*data), data)
    assert eager_threads
    for method, values in serial.items():
        assert_allclose(parallel[method], values, atol=1e-6 * np.abs(values).max())


@pytest.mark.parametrize("backend", ["threading", "loky", "dask"])
def test_threads_inside_a_parallel_search(backend, eager_threads, request):
    if backend == "dask":
        request.getfixturevalue("client")
    model, data = problems()["imputer"]
    search, blas = GridSearchCV(model, {"alpha": [0.3, 3.0]}, cv=2), library_threads()
    serial = search.fit(*data).cv_results_["mean_test_score"]
    with parallel_config(backend):
        search.set_params(n_jobs=2, estimator__n_jobs=2).fit(*data)
    assert_allclose(search.cv_results_["mean_test_score"], serial)
    assert blas <= library_threads()


@pytest.mark.parametrize("name", ["imputer", "recommender", "robust pca", "sensing"])
def test_an_interrupt_leaves_no_threads_and_the_last_fit_whole(name, eager_threads, monkeypatch):
    model, data = problems(200)[name]
    wanted = outputs(model.set_params(n_jobs=2).fit(*data), data)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*(part[:150] for part in data))
    assert eager_threads
    assert not any(thread.is_alive() for thread in eager_threads)
    np.testing.assert_equal(outputs(model, data), wanted)


@pytest.mark.parametrize("name", problems())
def test_one_progress_bar_serves_a_whole_fit(name, capsys):
    model, data = problems()[name]
    model.fit(*data)
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=1).fit(*data)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "100%" in shown.split("\r")[-1]


@pytest.mark.filterwarnings("ignore:X has no pair of positive strength")  # the ranker's own pairs
@pytest.mark.parametrize("name", problems())
def test_callbacks_see_the_stages_and_the_fitted_estimator(name):
    callback = pytest.importorskip("sklearn.callback")
    events = []

    class Recorder(callback.FitCallback):
        def setup(self, estimator, context):
            events.append("setup")

        def on_fit_task_begin(self, estimator, context):
            events.append(context.task_name)

        def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
            if fitted_estimator is not None:
                events.append(fitted_estimator.score(X, y))

        def teardown(self, estimator, context):
            events.append("teardown")

    model, data = problems()[name]
    score = clone(model).fit(*data).score(*data)
    model.set_callbacks(Recorder()).fit(*data)
    assert events[:2] == ["setup", "fit"]
    assert events[-3:] == ["Fitting", score, "teardown"]


def test_factors_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    X = scipy.sparse.coo_array(([1.0, 2.0], ([0, 5], [1, 7])), (2_000_000, 10))
    with pytest.raises(MemoryError, match=r"needs 3\.1 GB.*max_rank"):
        skrank.TraceNormMatrixCompletion(alpha=0.1).fit(X)


@pytest.mark.parametrize("name", ["imputer", "robust pca", "phase", "sensing"])
def test_a_refusal_comes_before_anything_large_is_made_or_read(name, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    X = scipy.sparse.coo_array(([1.0, 2.0], ([0, 1], [1, 7])), (10, 10**7))
    if name == "robust pca":
        X = np.broadcast_to(np.inf, X.shape)  # reading it would raise another error
    model = type(problems()[name][0])()
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="needs .* GB"):
            model.fit(X, np.ones(10))
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_complex_factors_take_twice_the_memory(monkeypatch):
    monkeypatch.setattr(run, "memory_limit", lambda: 3.5 * 16 * run.FACTOR_COPIES * 10)
    X = phase_problem(10, 40, complex_valued=True)[0]
    y = (abs(X) ** 2).sum(axis=1)  # of the identity matrix
    with pytest.warns(ConvergenceWarning, match="rank above 3 would not fit in memory"):
        skrank.RankOnePhaseRecovery(alpha=1e-3).fit(X, y)


def test_the_rank_stops_where_memory_would_end(monkeypatch):
    monkeypatch.setattr(run, "memory_limit", lambda: 3.5 * 8 * run.FACTOR_COPIES * 52)
    with pytest.warns(ConvergenceWarning, match="rank above 3 would not fit in memory"):
        skrank.TraceNormMatrixCompletion(alpha=0.01).fit(*problems()["imputer"][1])


def test_importing_loads_nothing_heavy():
    program = "import sys, skrank; print({'numba', 'dask', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("name", ["recommender", "robust pca", "phase", "sensing"])
def test_an_objective_beyond_float64_is_refused(name, scale):
    model, (*others, values) = problems()[name]
    with pytest.raises(ValueError, match="Rescale"):
        model.fit(*others, scale * values)


@pytest.mark.parametrize("name", problems())
def test_the_figures_of_a_fit_are_built_in_types(name):
    model, data = problems()[name]
    fitted = vars(model.fit(*data))
    figures = ["objective_", "dual_gap_", "trace_bound_", "alpha_", "eigengap_"]
    assert {type(fitted[figure]) for figure in figures} == {float}
    assert fitted["converged_"] is True


def test_blas_is_restored_when_the_last_fit_to_end_is_on_another_thread():
    before, first = library_threads(), threads.use_threads(1)
    entered, released = threading.Event(), threading.Event()

    def second():
        with threads.use_threads(1):
            entered.set()
            released.wait()

    other = threading.Thread(target=second)
    with first:
        other.start()
        entered.wait()
    released.set()
    other.join()
    assert before <= library_threads()


@pytest.mark.parametrize("name", ["imputer", "recommender", "robust pca", "phase", "sensing"])
def test_a_warning_points_at_the_call(name):
    model, data = problems()[name]
    if name == "robust pca":  # choosing this bound would leave nothing to solve
        model.set_params(sparse_bound=100.0)
    with pytest.warns(ConvergenceWarning) as caught:
        model.set_params(trace_bound=1.0, solver="pg", max_iter=1, tol=1e-12).fit(*data)
    assert {warning.filename for warning in caught} == {__file__}
