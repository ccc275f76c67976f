"""Factored arithmetic, kernels and decompositions against dense NumPy."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrank._backend.arrays import gaussian
from skrank._backend.threads import split, use_threads
from skrank._data.entries import Observations
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.linear_maps import DenseMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import estimate_spectrum
from skrank._solvers.methods.projection import Projector
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TraceBall, TracePenalty, simplex_threshold

seeds, sides = st.integers(0, 10**6), st.integers(1, 20)


@given(seeds, sides, sides, sides, st.booleans(), st.sampled_from([float, complex]))
def test_factored_matrices(seed, height, width, atoms, hermitian, dtype):
    rng = np.random.default_rng(seed)
    right = gaussian(rng, (width, atoms), dtype)
    left = right if hermitian else gaussian(rng, (height, atoms), dtype)
    matrix = LowRank(left, rng.random(atoms), right)
    dense, merged = matrix.dense(), matrix.svd()
    assert_allclose(merged.dense(), dense, atol=1e-11)
    assert_allclose(merged.right.conj().T @ merged.right, np.eye(merged.rank), atol=1e-12)
    assert merged.rank == np.linalg.matrix_rank(dense)
    assert matrix.trace_norm == pytest.approx(np.linalg.norm(dense, "nuc"))
    tiny_difference = matrix.plus(merged.scaled(1e-9 - 1)).squared_norm()
    assert tiny_difference == pytest.approx(1e-18 * np.linalg.norm(dense) ** 2, rel=1e-3, abs=0)


def check_kernels(rng, shape, count, rank, weighted, dtype=float, repeats=True):
    rows, columns = np.divmod(rng.choice(shape[0] * shape[1], count, replace=repeats), shape[1])
    weights = rng.random(count) if weighted else None
    observed = Observations.from_triples(shape, rows, columns, rng.random(count, dtype), weights)
    left, right = rng.standard_normal((shape[0], rank)), rng.standard_normal((shape[1], rank))
    residual = (left @ right.T)[observed.rows, observed.indices] - observed.values
    slope = residual * observed.weights if weighted else residual
    gradient = np.zeros(shape)
    np.add.at(gradient, (observed.rows, observed.indices), slope)

    datafit = observed.datafit()
    value, left_gradient, right_gradient = datafit.factor_gradient(left, right)
    operator = datafit.evaluate(LowRank(left, np.ones(rank), right)).gradient
    assert value == pytest.approx(slope @ residual / 2, rel=1e-12)
    fitted = residual + observed.values
    energy = fitted @ (fitted * observed.weights if weighted else fitted)
    assert datafit.curvature(LowRank(left, np.ones(rank), right)) == pytest.approx(energy, rel=1e-9)
    for actual, wanted in [
        (left_gradient, gradient @ right),
        (right_gradient, gradient.T @ left),
        (operator.matmat(right), gradient @ right),
        (operator.rmatmat(left), gradient.T @ left),
        (operator.square(right), gradient.T @ gradient @ right),
    ]:
        assert_allclose(actual, wanted, atol=1e-12 * np.abs(wanted).max())


@given(seeds, sides, sides, st.integers(0, 300), sides, st.booleans())
def test_kernels_with_repeats_and_empty_rows(seed, height, width, count, rank, weighted):
    check_kernels(np.random.default_rng(seed), (height, width), count, rank, weighted)


@pytest.mark.parametrize("shape", [(7, 5), (3000, 200), (150, 4000)])
@pytest.mark.parametrize("threads", [1, 2])
def test_dense_form_agrees_with_numpy(shape, threads):
    with use_threads(threads):
        count = shape[0] * shape[1] // 2
        check_kernels(np.random.default_rng(0), shape, count, 4, weighted=False, repeats=False)


@pytest.mark.parametrize(("rank", "weighted"), [(1, False), (9, False), (9, True)])
def test_kernels_on_threads_and_single_precision(rank, weighted):
    before = threading.active_count()
    with use_threads(3):
        check_kernels(np.random.default_rng(0), (300, 200), 400_000, rank, weighted, np.float32)
        assert threading.active_count() > before
    assert threading.active_count() == before


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (150, 300), (300, 150)])
@pytest.mark.parametrize("fill", ["zero", "constant", "tied"])
def test_degenerate_spectra_are_found(shape, fill):
    dense = {"zero": np.zeros(shape), "constant": np.ones(shape), "tied": np.eye(*shape)}[fill]
    zero = LowRank.zero(shape, hermitian=False)
    spectrum = estimate_spectrum(DenseMap(dense), zero, None, 8, np.random.default_rng(0))
    assert spectrum.values[0] == pytest.approx(np.linalg.norm(dense, 2))


def test_a_hint_orthogonal_to_the_top_does_not_hide_it():
    dense, others = np.diag([2.0] + [1.0] * 199), np.eye(200)[:, 1:9]
    hint, zero = LowRank(others, np.ones(8), others.copy()), LowRank.zero((200, 200), False)
    spectrum = estimate_spectrum(DenseMap(dense), zero, hint, 8, np.random.default_rng(0))
    assert spectrum.values[0] == pytest.approx(2)


def test_svd_survives_a_failure_of_the_fast_driver(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert_allclose(lapack.svd(np.diag([1.0, 3.0]))[1], [3, 1])


@pytest.mark.parametrize("size", [12, 130])
@pytest.mark.parametrize(
    ("regularizer", "rank", "exact", "wanted"),
    [
        (TraceBall(14), 2, True, [8, 6]),
        (TraceBall(14), 1, False, [10]),
        (TraceBall(100), 2, False, [10, 8]),  # inside the ball, nothing may be cut
        (TraceBall(14), None, True, [8, 6]),
        (TracePenalty(0.05), 2, False, [9.95, 7.95]),
        (TracePenalty(0.05), None, True, [9.95, 7.95, 0.05, 0.05]),
    ],
)
def test_truncated_projection_knows_when_it_is_exact(size, regularizer, rank, exact, wanted):
    dense = np.diag([10, 8, 0.1, 0.1] + [0] * (size - 4))
    datafit = Observations.from_table(dense).datafit()
    project = Projector(Problem(datafit, regularizer, np.random.default_rng(0)), rank)
    matrix, certified = project(datafit.zero(), 1.0, DenseMap(dense))
    assert certified == exact
    assert_allclose(matrix.values, wanted)


def test_the_simplex_threshold_is_not_negative_where_sums_round_apart():
    for values in np.random.default_rng(0).random((200, 30)):
        assert simplex_threshold(values, np.nextafter(values.sum(), 0)) >= 0


@given(st.integers(0, 60), st.integers(1, 5), st.integers(1, 30))
def test_shares_cover_every_row_once(length, n_jobs, affordable):
    with use_threads(n_jobs):
        shares = split(length, 1e12, affordable)
    assert [row for share in shares for row in range(length)[share]] == list(range(length))
    assert all(share.stop > share.start for share in shares) or shares == [slice(0, 0)]
