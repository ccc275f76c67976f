"""Datafits summed over Dask blocks, against the same data in memory."""

from dataclasses import replace

import numpy as np
import pytest

from skrank._backend.blocks import DaskBlocks
from skrank._data.entries import Observations
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.partitioned import RemoteDatafit, StackedRemoteDatafit
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.driver import Settings, solve
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Huber
from skrank._solvers.terms.regularizers import TracePenalty

da = pytest.importorskip("dask.array")


def fit(datafit, **settings):
    problem = Problem(datafit, TracePenalty(10.0), np.random.default_rng(0))
    return solve(problem, replace(Settings(tol=1e-6), **settings))


def sensing(X):
    y = (X[:, 0] + X[:, 1]) ** 2 + X[:, 2] ** 3 / 3
    return ArrayDatafit(Quadratic(DenseDesign(X)), Huber(1.0), y)


def completion(X):
    return Observations.from_table(np.where(X > 1, np.nan, X + 2 * X[:, :1])).datafit()


@pytest.mark.parametrize(
    ("build", "kind"), [(sensing, RemoteDatafit), (completion, StackedRemoteDatafit)]
)
def test_matches_the_local_fit_and_survives_the_loss_of_a_worker(client, build, kind):
    X = da.random.default_rng(0).standard_normal((400, 8), chunks=(110, 8))
    local = fit(build(X.compute()))
    remote = kind(DaskBlocks(X.to_delayed().ravel()).map(build))
    rounds = []

    def lose_a_worker(gap, asked):
        rounds.append(gap)
        if len(rounds) == 2:
            holders = [worker for worker, keys in client.has_what().items() if keys]
            client.restart_workers(holders[:1])

    result = fit(remote, report=lose_a_worker)
    assert len(rounds) > 2
    assert result.converged
    assert result.matrix.rank == local.matrix.rank > 0
    assert result.objective == pytest.approx(local.objective, rel=1e-6)
    with pytest.raises(ValueError, match="Use one of 'auto', 'factored'"):
        fit(remote, solver="fista")
