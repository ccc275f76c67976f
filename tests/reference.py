"""CVXPY as a judge that holds on any processor."""

import warnings
from contextlib import suppress

import cvxpy as cp


def optimum_of(objective, constraints=()):
    """The least value, from the first solver that vouches for it.

    Whether Clarabel reaches its tolerance depends on the processor's rounding, so SCS stands by.
    """
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    for solver, options in [("CLARABEL", {}), ("SCS", {"eps": 1e-10, "max_iters": 10**6})]:
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver, warm_start=False, **options)
        if problem.status == cp.OPTIMAL:
            return problem.value
    raise AssertionError(f"No solver could judge this problem: {problem.status}.")
