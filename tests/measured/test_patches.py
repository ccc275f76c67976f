"""Reading one signal off a fit whose direction turns from patch to patch."""

import numpy as np
import pytest

from skrank._measured.start import synchronised
from skrank._solvers.linalg.low_rank import LowRank
from skrank.operators import Ptychography, ShortTimeFourier

RNG = np.random.default_rng(0)
SCAN = np.argwhere(np.ones((50, 3))) * 2


def alignment(found, signal):
    return abs(np.vdot(found, signal)) / np.linalg.norm(found) / np.linalg.norm(signal)


@pytest.mark.parametrize(
    ("X", "signal"),
    [
        (ShortTimeFourier(np.hanning(16), 4, 400)[::2], RNG.standard_normal(400)),
        (Ptychography(np.ones((4, 4)), SCAN, (102, 8)), RNG.standard_normal((816, 2)) @ [1, 1j]),
    ],
)
def test_a_turning_direction_is_followed(X, signal):
    angles = np.linspace(0, 2 * np.pi, len(signal))
    factor = signal[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    matrix = LowRank.from_factors(factor, factor).svd()
    assert alignment(matrix.right[:, 0], signal) < 0.75
    found = synchronised(matrix, X.patch_weights())
    assert alignment(found.right[:, 0], signal) > 0.999
    assert found.trace_norm == pytest.approx(np.vdot(signal, signal).real, rel=0.01)


def test_patches_that_do_not_touch_and_entries_that_none_sees():
    X, signal = Ptychography(np.ones(3), [0, 4], 8), np.arange(1.0, 9)[:, None]
    found = synchronised(LowRank.from_factors(signal, signal), X.patch_weights()).factors()[1]
    np.testing.assert_allclose(abs(found[:, 0]), [1, 2, 3, 0, 5, 6, 7, 0])
