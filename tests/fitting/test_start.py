"""The parameter ``init``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skrank import RobustPCA, TraceNormMatrixCompletion
from skrank._data.entries import Observations
from skrank._solvers.methods.starts import spectral_start
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TraceBall
from tests.fitted import problems

RNG = np.random.default_rng(0)
TABLE = 3 + RNG.normal(size=(9, 2)) @ RNG.normal(size=(2, 14))
HOLED = np.where(RNG.random(TABLE.shape) < 0.4, np.nan, TABLE)


@pytest.mark.parametrize("rank", [None, 2])
def test_the_spectral_start_of_completion_is_the_projected_mean_filled_table(rank):
    left, values, right = np.linalg.svd(np.nan_to_num(HOLED, nan=np.nanmean(HOLED)))
    values = values[:rank]
    threshold = ((np.cumsum(values) - 45) / np.arange(1, len(values) + 1)).max()
    kept = np.maximum(values - max(threshold, 0), 0)
    problem = Problem(Observations.from_table(HOLED).datafit(), TraceBall(45.0), RNG)
    expected = left[:, : len(kept)] * kept @ right[: len(kept)]
    assert_allclose(spectral_start(problem, rank).dense(), expected, atol=1e-9)


@pytest.mark.parametrize("name", [n for n, (m, _) in problems().items() if hasattr(m, "init")])
def test_the_spectral_start_reaches_the_same_optimum(name):
    model, data = problems()[name]
    model.fit(*data)
    started = clone(model).set_params(init="spectral", **model.convex_params_).fit(*data)
    assert started.objective_ == pytest.approx(
        model.objective_, rel=1e-3, abs=model.dual_gap_ + started.dual_gap_
    )


@pytest.mark.parametrize("table", [1e6 * TABLE, TABLE.T])
def test_a_matrix_is_in_the_users_units_and_orientation(table):
    size = table.std()
    model = RobustPCA(alpha=2 * size, sparse_alpha=size / 5, solver="pg", tol=1e-9).fit(table)
    assert model.n_iter_ > 5
    assert clone(model).set_params(init=model.low_rank_, tol=1e-6).fit(table).n_iter_ == 1


@pytest.mark.parametrize(
    ("init", "message"),
    [(TABLE.T, "shape"), (HOLED, "missing"), (1j * TABLE, "complex"), ("zero", "not valid")],
)
def test_bad_starts(init, message):
    with pytest.raises(ValueError, match=f"init.*{message}"):
        TraceNormMatrixCompletion(alpha=1.0, init=init).fit(HOLED)
