"""Completion of planted ratings, from a million entries to a hundred million.

Usage: python -m benchmarks completion.scale [--largest 1e8] [--no-peer]
"""

import argparse
import resource
import signal
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import numpy as np

from benchmarks import harness
from benchmarks.completion.planted_ratings import SHAPES, fit, planted
from benchmarks.completion.soft_impute import soft_impute
from skrank import TraceNormMatrixCompletion
from skrank._backend.threads import use_threads
from skrank._data.tables import read_observations
from skrank.datasets import make_ratings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--largest", type=float, default=1e8)
parser.add_argument("--no-peer", action="store_true")
parser.add_argument("--very-sparse", action="store_true", help="only the 100,000 x 50,000 case")
arguments = parser.parse_args()
warnings.filterwarnings("ignore", "No values in column")


def peer_seconds(X, alpha, objective):
    """softImpute's ALS, to within the relative 1e-4 that our fit is certified to."""
    for threshold in (1e-5, 1e-6, 1e-7):
        outcome = soft_impute(X, alpha, 15, "als", threshold, 200)
        if outcome is None:
            return "> 200"
        if outcome[1] <= objective * (1 + 1e-4):
            return outcome[0]
    return "not reached"


def by_size(counts):
    problems = {count: planted(SHAPES[count], count) for count in counts}
    seconds = {(count, n_jobs): [] for count in counts for n_jobs in (1, 2)}
    for turn in range(9):  # in turns, so that a drift in the machine's speed touches all alike
        for (count, n_jobs), times in seconds.items():
            if count <= 1e7 or turn % 3 == 1:
                times.append(harness.timed(partial(fit, *problems[count], n_jobs))[0])
    for count, (X, alpha) in problems.items():
        one, two = (np.median(seconds[count, n_jobs]) for n_jobs in (1, 2))
        peak, model = harness.peak_memory(partial(fit, X, alpha))
        held = peak + X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
        peer = "-" if arguments.no_peer or count > 1e7 else peer_seconds(X, alpha, model.objective_)
        factors = 8 * sum(X.shape) * model.history_["rank"].max() / count
        yield f"{count:,}", model.rank_, one, two, one / two, held / count, factors, peer


def report_an_interrupt():
    X, alpha = planted(SHAPES[10**7], 10**7)
    signal.signal(signal.SIGALRM, signal.default_int_handler)  # what Ctrl-C runs
    start = time.perf_counter()
    signal.alarm(2)
    try:
        fit(X, alpha / 10, 2)
    except KeyboardInterrupt:
        delay, others = time.perf_counter() - start - 2, threading.active_count() - 1
        print(f"\nInterrupted at 10,000,000 entries: ended in {delay:.2f} s, {others} threads left")


def kernel_against_the_machine():
    X = make_ratings(*SHAPES[10**7], 10**7).X
    datafit, rng = read_observations(X).datafit(), np.random.default_rng(0)
    square, stream = rng.random((2000, 2000)), rng.random(10**8)
    peak = 2 * 2000**3 / harness.timed(lambda: square @ square, 5)[0]
    bandwidth = stream.nbytes / harness.timed(lambda: stream @ stream, 5)[0]
    print(f"\nOne core: {peak / 1e9:.0f} GFLOP/s in dgemm, {bandwidth / 1e9:.0f} GB/s from memory")
    for rank in (8, 16, 64):
        left, right = rng.random((X.shape[0], rank)), rng.random((X.shape[1], rank))
        with use_threads(1):
            seconds = harness.timed(lambda a=left, b=right: datafit.factor_gradient(a, b), 7)[0]
        # An entry takes its value and index, and reads one row and updates another at random.
        flops, moved = 6 * rank * X.nnz / seconds, (12 + 24 * rank) * X.nnz / seconds
        yield rank, 1e9 * seconds / X.nnz, f"{flops / peak:.0%}", f"{moved / bandwidth:.0%}"


if arguments.very_sparse:
    X, alpha = planted((100_000, 50_000), 10**6)
    for name, task in [
        ("penalised", lambda: fit(X, 1.4 * alpha)),
        ("default", lambda: TraceNormMatrixCompletion().fit(X)),
    ]:
        seconds, model = harness.timed(task)
        resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(
            f"100,000 x 50,000, {name}: convex rank {model.convex_rank_}, {seconds:.1f} s,"
            f" converged {model.converged_}, process peak {resident:.0f} MB"
        )
    sys.exit()

subprocess.run([sys.executable, "-m", __spec__.name, "--very-sparse"], check=True)
harness.print_table(
    ["entries", "rank", "1 thread, s", "2 threads, s", "speed-up", "peak, B/entry"]
    + ["factors, B/entry", "softImpute, s"],
    by_size([count for count in SHAPES if count <= arguments.largest]),
)
harness.print_table(
    ["rank", "kernel, ns/entry", "of dgemm's rate", "its traffic, of memory bandwidth"],
    list(kernel_against_the_machine()),
)
report_an_interrupt()
