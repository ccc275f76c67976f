"""The loss with an ℓ1 budget of errors minimised out, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skrank._solvers.terms.losses import Absolute, Huber, Squared
from skrank._solvers.terms.outlier_bound import WithOutlierBound

LOSSES = {
    "squared": (Squared, lambda r: cp.square(r) / 2),
    "huber": (lambda weights: Huber(1.5, weights), lambda r: cp.huber(r, 1.5) / 2),
    "absolute": (lambda weights: Absolute(2.0, weights), lambda r: 2 * cp.abs(r)),
}


@pytest.mark.parametrize("name", LOSSES)
@given(seed=st.integers(0, 999), share=st.sampled_from([0, 0.1, 0.5, 0.9, 2]), even=st.booleans())
def test_the_value_is_the_minimum_and_the_slope_proves_it(name, seed, share, even):
    rng, (ours, theirs) = np.random.default_rng(seed), LOSSES[name]
    residual = rng.integers(-4, 5, 12).astype(float)  # with ties and zeros
    weights = np.ones(12) if even else rng.integers(4, size=12) / 2
    radius, errors = share * abs(residual).sum(), cp.Variable(12)
    objective = cp.Minimize(weights @ theirs(residual + errors))
    optimum = cp.Problem(objective, [cp.norm1(errors) <= radius]).solve("CLARABEL")

    loss = WithOutlierBound(ours(None if even else weights), radius)
    value, slope = loss.of_residual(residual)
    terms = loss.dual_terms(np.zeros(12), -residual, slope, 100.0)
    assert terms.limit >= 1
    for found in (value, terms.loss, terms.linear - terms.quadratic / 2):
        assert found == pytest.approx(optimum, abs=1e-5)
