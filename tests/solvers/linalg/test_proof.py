"""The bound on the top value, on spectra planted to fool a Krylov method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skrank._backend.arrays import gaussian
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg import proof
from skrank._solvers.linalg.linear_maps import DenseMap, Negated
from skrank._solvers.linalg.proof import bound_dual_norm


def planted(rng, values, hermitian=False, dtype=float):
    size = len(values)
    right = np.linalg.qr(gaussian(rng, (size, size), dtype))[0]
    left = right if hermitian else np.linalg.qr(gaussian(rng, (size + 20, size), dtype))[0]
    return DenseMap((left * values) @ right.conj().T, hermitian), right


def near_tie(rng, size, ties, lead):
    return np.concatenate([[1 + lead], np.ones(ties), rng.uniform(0, 0.99, size - ties - 1)])


@pytest.mark.parametrize("lead", [1e-2, 1e-5, 1e-9, 0])
@pytest.mark.parametrize("guess", ["misses the top", "rough", "exact"])
@pytest.mark.parametrize(("hermitian", "dtype"), [(False, float), (True, float), (True, complex)])
def test_both_methods_hold_on_near_ties(lead, guess, hermitian, dtype):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        operator, vectors = planted(rng, near_tie(rng, 150, 38, lead), hermitian, dtype)
        basis = vectors[:, 1:44] if guess == "misses the top" else vectors[:, :44]
        if guess == "rough":
            basis = np.linalg.qr(basis + 1e-3 * rng.standard_normal(basis.shape))[0]
        small = proof.bound_by_lapack(operator)
        large = proof.bound_by_lanczos(operator, basis, 1 + 1e-4, 2000, rng)
        assert 1 + lead - 1e-14 <= small.upper <= 1 + lead + 1e-13
        assert 1 + lead - 1e-14 <= large.upper <= 1 + 2 * lead + 3e-4


@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(1, 40),
    exponent=st.integers(-30, 30),
    hermitian=st.booleans(),
)
def test_the_large_method_holds_however_early_it_stops(seed, steps, exponent, hermitian):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    values = scale * (near_tie(rng, 60, 10, 1e-3) - 0.5 * hermitian)
    operator, vectors = planted(rng, values, hermitian)
    bound = proof.bound_by_lanczos(operator, vectors[:, 1:14], values[1], steps, rng)
    assert bound.upper >= values[0] * (1 - 1e-14)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("values", [np.zeros(450), np.ones(450), np.eye(450)[0]])
def test_degenerate_spectra(values, hermitian):
    bound = proof.bound_dual_norm(
        DenseMap(np.diag(values), hermitian),
        np.eye(450)[:, 1:9],
        values[0] * (1 + 1e-6),
        np.random.default_rng(0),
    )
    assert values[0] <= bound.upper <= 1.6 * values[0] + 1e-60


def test_a_dense_design_is_proven_exactly_beyond_the_small_size():
    rng = np.random.default_rng(0)
    X, slope = rng.standard_normal((500, 410)), rng.standard_normal(500)
    descent = Negated(Quadratic(DenseDesign(X)).adjoint(slope))
    bound = bound_dual_norm(descent, np.eye(410, 2), np.inf, rng)
    assert bound.upper == pytest.approx(np.linalg.eigvalsh(-X.T * slope @ X)[-1], rel=1e-12)
