"""Peak memory of Huber sensing at n = 1000, rank 5 and m = 50,000, with 15% gross errors.

Usage: python -m benchmarks sensing.memory [--defaults]

It fits the paper's bound and threshold. --defaults adds the automatic fit, which takes longer.
"""

import sys

import numpy as np

from benchmarks import harness
from skrank import HuberMatrixSensing
from skrank.datasets import make_matrix_sensing


def row(name, data, **settings):
    model = HuberMatrixSensing(**settings)
    seconds, (peak, _) = harness.timed(
        lambda: harness.peak_memory(lambda: model.fit(data.X, data.y))
    )
    error = np.linalg.norm(model.matrix_ - data.matrix) / np.linalg.norm(data.matrix)
    ranks = model.convex_rank_, model.rank_
    return name, seconds, *ranks, error, model.converged_, 1 + peak / data.X.nbytes


def rows():
    small = make_matrix_sensing(100, 3)
    HuberMatrixSensing(trace_bound=0.5).fit(small.X, small.y)  # loads the compiled loops
    data = make_matrix_sensing(1000, 5, 50_000, outlier_fraction=0.15, random_state=0)
    yield row("τ = 0.5", data, trace_bound=0.5, huber_threshold=data.huber_threshold)
    if "--defaults" in sys.argv:
        yield row("defaults", data)


if __name__ == "__main__":
    header = ["settings", "time (s)", "convex rank", "rank", "error", "converged"]
    harness.print_table([*header, "peak memory with X / X"], rows())
