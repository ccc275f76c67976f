"""Estimates of leading vectors."""

import numpy as np

from skrank._solvers.linalg.linear_maps import DenseMap
from skrank._solvers.linalg.spectral import leading_vector


def test_more_steps_than_dimensions_give_the_leading_vector():
    rng = np.random.default_rng(0)
    for _ in range(200):
        square = rng.standard_normal((5, 5, 2)) @ [1, 1j]
        square += square.conj().T
        found = leading_vector(DenseMap(square, True), 12, rng)
        np.testing.assert_allclose(
            square @ found, np.linalg.eigvalsh(square)[-1] * found, atol=1e-9
        )
