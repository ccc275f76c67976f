"""The constant that is minimised out of a loss."""

import numpy as np
import pytest
from scipy.optimize import brentq

from skrank._solvers.terms.intercept import WithIntercept
from skrank._solvers.terms.losses import Huber


@pytest.mark.parametrize("threshold", [1e-3, 0.1, 1.0, 100.0])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_huber_intercept_of_each_column_balances_its_slopes(threshold, weighted):
    rng = np.random.default_rng(0)
    measured, targets = rng.standard_normal((41, 3)), rng.standard_cauchy((41, 3)) ** 2
    weights = rng.random((41, 3)) if weighted else np.ones((41, 3))
    loss = WithIntercept(Huber(threshold, weights if weighted else None))

    def slope(shift, residuals, weights):
        return weights @ np.clip(residuals + shift, -threshold, threshold)

    columns = zip((measured - targets).T, weights.T, strict=True)
    expected = [brentq(slope, -1e3, 1e3, column) for column in columns]
    np.testing.assert_allclose(loss.intercept(measured, targets), expected, atol=1e-9)
