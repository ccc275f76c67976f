"""The experiments of Garber, "A Randomized Linearly Convergent Frank-Wolfe-type Method for Smooth
Convex Minimization over the Spectrahedron": n = 100, with Gaussian noise, gross errors or neither.

Usage: python -m benchmarks papers.randomized [--runs 1]

It writes doc/images/paper_randomized_{ranks,costs}.png.
"""

from collections import defaultdict, namedtuple
from itertools import product

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import (
    cost_to_reach,
    error_curve,
    final_error,
    mean_curve,
    panels,
    read_seeds,
    save,
)
from skrank import HuberMatrixSensing
from skrank.datasets import make_matrix_sensing

SIZE, RANKS, PLOTTED_RANK, MAX_ITER, LEVEL = 100, (1, 2, 5, 8), 5, 400, 1e-10
SOLVERS = ["randomized_fw", "fw", "away_fw", "block_fw"]
# The errors in the data, the loss and the trace bound.
SETTINGS = {
    "least squares": ({"noise": 0.5}, "squared", 0.5),
    "Huber": ({"outlier_fraction": 0.15}, "huber", 0.5),
    "noise-free": ({}, "squared", 1.0),
}

Trace = namedtuple("Trace", "error iterations updates seconds optimal_rank")


def run(setting, rank, seed, solvers):
    """Each solver's errors, and what they had cost."""
    errors, loss, bound = SETTINGS[setting]
    count = (20 if (loss, rank) == ("huber", 8) else 15) * SIZE * rank
    data = make_matrix_sensing(SIZE, rank, count, random_state=seed, **errors)
    problem = {"trace_bound": bound, "loss": loss, "huber_threshold": data.huber_threshold}
    best = HuberMatrixSensing(tol=1e-12, **problem).fit(data.X, data.y)
    # Without noise the optimum is 0, and the gap asked for is tol² of the objective at zero.
    unit, tol = (best.objective_, LEVEL) if errors else (data.y @ data.y / 2, np.sqrt(LEVEL) / 30)
    limits = {"beta": SIZE**2 / (2 * bound**2), "svd_rank": best.rank_, "max_iter": MAX_ITER}
    for solver in solvers:
        step = "fixed" if solver == "block_fw" else "line_search"
        model = HuberMatrixSensing(solver=solver, step=step, tol=tol, **problem, **limits)
        error = error_curve(model.fit(data.X, data.y), best.objective_, unit)
        kinds, seconds = (model.history_[column][: len(error)] for column in ("step", "time"))
        updates = np.select([kinds == "block_fw", kinds == "pairwise"], [best.rank_, 2], 1)
        iterations = np.arange(1, len(error) + 1)
        yield solver, Trace(error, iterations, updates.cumsum(), seconds, best.rank_)


def field(traces, name):
    return [getattr(trace, name) for trace in traces]


def cell(traces):
    errors = field(traces, "error")
    if np.isnan(iterations := cost_to_reach(LEVEL, errors)):
        return final_error(errors)
    return f"{iterations:.0f} / {cost_to_reach(LEVEL, errors, field(traces, 'updates')):.0f}"


def rows(seeds, ranks, solvers, traces):
    for setting, rank in product(SETTINGS, ranks):
        for seed in seeds:
            for solver, trace in run(setting, rank, seed, solvers):
                traces[setting, rank, solver].append(trace)
        found = sorted(set(field(traces[setting, rank, solvers[0]], "optimal_rank")))
        cells = (cell(traces[setting, rank, solver]) for solver in solvers)
        yield setting, rank, ", ".join(map(str, found)), *cells


def compare(seeds, ranks, solvers):
    """Print the table, and return the traces by setting, rank and solver."""
    traces, header = defaultdict(list), ["setting", "rank", "optimum's rank", *solvers]
    print(f"Iterations / rank-one updates to an error of {LEVEL}, or (the error after {MAX_ITER}).")
    harness.print_table(header, rows(seeds, ranks, solvers, traces))
    return traces


def plot(name, traces, columns):
    """A row of panels for each setting, and a column for each pair of rank and cost."""
    figure, axes = panels(len(SETTINGS), len(columns), sharey=True)
    for axis, (setting, (rank, cost)) in zip(axes.flat, product(SETTINGS, columns), strict=True):
        for solver, style in zip(SOLVERS, ["-", "-", "--", "-"], strict=True):
            runs = traces[setting, rank, solver]
            curves = mean_curve(field(runs, cost)), mean_curve(field(runs, "error"))
            axis.semilogy(*curves, style, label=solver)
        label = "rank-one updates" if cost == "updates" else cost
        axis.set(title=f"{setting}, rank {rank}", xlabel=label, ylim=(1e-12, 2))
    save(figure, f"randomized_{name}", "relative error of the objective")


if __name__ == "__main__":
    traces = compare(read_seeds(__doc__, runs=1), RANKS, SOLVERS)
    plot("ranks", traces, [(rank, "iterations") for rank in RANKS])
    plot("costs", traces, [(PLOTTED_RANK, cost) for cost in ("iterations", "updates", "seconds")])
