"""Huber sensing to a relative gap of 1e-6: against SCS and the papers' solvers.

Usage: python -m benchmarks sensing.speed [--no-peer]

--no-peer leaves SCS out. A solver that has not converged in 300 iterations is marked with ">".
"""

import sys
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from benchmarks import harness
from skrank import HuberMatrixSensing
from skrank.datasets import make_matrix_sensing

SCS_SECONDS, MAX_ITER = 100, 300
SOLVERS = ["fwpg", "regfw_pg", "block_fw", "randomized_fw", "pg", "fista", "nesterov", "sgd"]
SOLVERS += ["fw", "away_fw", "regfw"]


def estimator(data, solver):
    return HuberMatrixSensing(
        trace_bound=0.5,
        huber_threshold=data.huber_threshold,
        solver=solver,
        tol=1e-6,
        max_iter=MAX_ITER,
    )


def in_turns(models, data, turns):
    """Each model's median seconds. A drift in the machine's speed touches all alike."""
    fits = [partial(model.fit, data.X, data.y) for model in models]
    return np.median([[harness.timed(fit)[0] for fit in fits] for _ in range(turns)], axis=0)


def against_scs():
    data = make_matrix_sensing(50, 3, outlier_fraction=0.15, random_state=0)

    def by_scs():
        W = cp.Variable((50, 50), PSD=True)
        residual = cp.sum(cp.multiply(data.X @ W, data.X), axis=1) - data.y
        objective = cp.Minimize(cp.sum(cp.huber(residual, data.huber_threshold)) / 2)
        problem = cp.Problem(objective, [cp.trace(W) <= 0.5])
        problem.solve("SCS", eps=1e-6, time_limit_secs=SCS_SECONDS)
        return problem

    model = estimator(data, "auto")
    (slow, theirs), (fast,) = harness.timed(by_scs), in_turns([model], data, 9)
    yield slow, theirs.status, fast, slow / fast, abs(theirs.value / model.objective_ - 1)


def against_papers():
    data = make_matrix_sensing(100, 3, outlier_fraction=0.15, random_state=0)
    models = [estimator(data, solver) for solver in ("auto", *SOLVERS)]
    times = in_turns(models, data, 5)
    for model, seconds in zip(models, times, strict=True):
        over = "" if model.converged_ else "> "
        yield (
            model.solver,
            f"{over}{model.n_iter_}",
            f"{over}{seconds:.3g}",
            f"{over}{seconds / times[0]:.3g}",
        )


def against_the_best_by_seed():
    """A fit that starts at the optimum only reads the input and proves the gap, as any fit must."""
    for seed in range(7):
        data = make_matrix_sensing(100, 3, outlier_fraction=0.15, random_state=seed)
        models = [estimator(data, solver) for solver in ("auto", SOLVERS[0], "auto")]
        models[-1].set_params(warm_start=True).fit(data.X, data.y)
        fast, slow, proof = 1e3 * in_turns(models, data, 9)
        yield seed, fast, slow, slow / fast, proof


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    harness.print_table(["solver at n = 100", "iterations", "time (s)", "ratio"], against_papers())
    header = ["seed", "auto (ms)", f"{SOLVERS[0]} (ms)", "ratio", "checks and proof alone (ms)"]
    harness.print_table(header, against_the_best_by_seed())
    if "--no-peer" not in sys.argv:
        header = ["SCS at n = 50 (s)", "its status", "skrank (s)", "ratio", "objectives differ by"]
        harness.print_table(header, against_scs())
