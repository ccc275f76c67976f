"""What a second thread gains on completion at ten million entries, beside what it can gain.

Usage: python -m benchmarks completion.threads [--turns 30]

The ceiling is the gain in throughput from running two one-thread fits at once, in two processes
that share nothing. On a shared host it is below 2, and drifts, so all three run in turns.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np

from benchmarks import harness
from benchmarks.completion.planted_ratings import SHAPES, fit, planted


@cache
def problem():
    return planted(SHAPES[10**7], 10**7)


def seconds(n_jobs):
    return harness.timed(partial(fit, *problem(), n_jobs))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=30)
    turns = parser.parse_args().turns
    seconds(1)  # compiles
    with ProcessPoolExecutor(1, initializer=seconds, initargs=(1,)) as other:
        other.submit(int).result()

        def side_by_side():
            theirs = other.submit(seconds, 1)
            return (seconds(1) + theirs.result()) / 2

        one, two, both = np.array(
            [(seconds(1), seconds(2), side_by_side()) for _ in range(turns)]
        ).T
    figures = {
        "1 thread, s": one,
        "2 threads, s": two,
        "gain": one / two,
        "ceiling": 2 * one / both,
    }
    rows = ((name, *np.percentile(values, [25, 50, 75])) for name, values in figures.items())
    harness.print_table([f"{turns} turns", "lower quartile", "median", "upper quartile"], rows)
