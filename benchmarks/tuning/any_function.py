"""`skrank.minimize` on one-bit completion, beside SCS through CVXPY.

Usage: python -m benchmarks tuning.any_function
"""

from time import perf_counter

import cvxpy as cp
import numpy as np
from scipy.special import expit

import skrank


def problem(side, count, rank=3):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, side, rank))
    rows, cols = np.divmod(rng.choice(side * side, count, replace=False), side)
    logits = np.einsum("ek,ek->e", left[rows], right[cols])
    signs = np.where(rng.random(count) < expit(logits), 1.0, -1.0)
    values = np.linalg.svd(np.linalg.qr(left)[1] @ np.linalg.qr(right)[1].T, compute_uv=False)
    return (rows, cols), signs, 0.5 * values.sum()


def ours(side, entries, signs, bound):
    def fun(x):
        return np.logaddexp(0, -signs * x).sum(), -signs * expit(-signs * x)

    result = skrank.minimize(fun, (side, side), trace_bound=bound, entries=entries)
    assert result.success
    return result.fun


def scs(side, entries, signs, bound):
    W = cp.Variable((side, side))
    loss = cp.sum(cp.logistic(-cp.multiply(signs, W[entries])))
    return cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= bound]).solve("SCS", eps=1e-4)


def main():
    ours(30, *problem(30, 400))  # compiles
    for side, count, solvers in [(100, 4000, [ours, scs]), (2000, 200_000, [ours])]:
        data = problem(side, count)
        for solver in solvers:
            began = perf_counter()
            value = solver(side, *data)
            seconds = perf_counter() - began
            print(
                f"{side} x {side}, {count} entries, {solver.__name__}: {seconds:.3f} s, {value:.3f}"
            )


if __name__ == "__main__":
    main()
