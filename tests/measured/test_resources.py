"""Memory and threads."""

import threading
import tracemalloc

import numpy as np
import pytest
import scipy.fft

from skrank import HuberMatrixSensing, RankOnePhaseRecovery
from skrank._backend import skinny
from skrank.operators import CodedDiffraction
from tests.measured.problems import error, phase_problem, sensing_problem


@pytest.mark.parametrize(
    ("estimator", "kind", "side"),
    [
        (RankOnePhaseRecovery, "quadratic", 320),
        (HuberMatrixSensing, "bilinear", 160),
        (HuberMatrixSensing, "linear", 18),
    ],
)
def test_single_precision_on_disk_is_not_copied(estimator, kind, side, tmp_path):
    rng = np.random.default_rng(0)
    row = {"quadratic": (side,), "bilinear": (2 * side,), "linear": (side, side)}[kind]
    X, vector = rng.standard_normal((16_000, *row), np.float32), rng.standard_normal(side)
    if kind == "linear":  # noqa: SIM108
        y = X @ vector @ vector
    else:
        y = (X[:, :side] @ vector) * (X[:, -side:] @ vector)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = estimator(measurement=kind, n_jobs=1)  # each thread would hold a Gram matrix
    model.fit(mapped, y)  # compiles
    tracemalloc.start()
    try:
        predicted = model.fit(mapped, y).predict(mapped)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * X.nbytes
    assert error(predicted, y) < 1e-3


def test_n_jobs_reaches_the_ffts(monkeypatch):
    X = CodedDiffraction(np.random.default_rng(0).choice([1, -1, 1j, -1j], (8, 6, 6)))
    y, workers, fftn = abs(X @ np.arange(36.0)) ** 2, set(), scipy.fft.fftn

    def counted(*arguments, **options):
        workers.add(options.get("workers") or scipy.fft.get_workers())
        return fftn(*arguments, **options)

    monkeypatch.setattr(scipy.fft, "fftn", counted)
    RankOnePhaseRecovery(n_jobs=2).fit(X, y).predict(X)
    assert workers == {2}


@pytest.mark.parametrize("rank", [1, 2])
def test_n_jobs_reaches_the_dense_products(rank, monkeypatch):
    X, y, _ = sensing_problem(shape=(20, 20), count=200) if rank == 2 else phase_problem(20)
    model = HuberMatrixSensing(n_jobs=2).fit(X, y)
    threads, (owner, name) = set(), (skinny, "skinny_product") if rank == 2 else (np, "matmul")
    product, both_arrived = getattr(owner, name), threading.Barrier(2, timeout=60)

    def noted(*arguments, **options):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            both_arrived.wait()  # or the first could take every block before the second wakes
        return product(*arguments, **options)

    monkeypatch.setattr(owner, name, noted)
    assert error(model.predict(np.tile(X, (600, 1))), np.tile(y, 600)) < 1e-3
    assert len(threads) == 2


@pytest.mark.filterwarnings("ignore")
def test_a_cap_on_the_rank_also_bounds_the_search_for_directions():
    rng = np.random.default_rng(0)
    X = CodedDiffraction(rng.choice([1, -1, 1j, -1j], (6, 64, 64)))
    model = HuberMatrixSensing(alpha=1e-3, loss="squared", max_rank=8, max_iter=3)
    tracemalloc.start()
    try:
        model.fit(X, rng.random(len(X)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.rank_ == 8
    assert peak < 40 * model.components_.nbytes
