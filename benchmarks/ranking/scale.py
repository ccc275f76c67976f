"""The ranker's time and memory on a large click log, beside implicit's ALS at the same rank.

python -m benchmarks ranking.scale [--pairs 1e7] [--topics 30] [--jobs 1] [--growth] [--no-peer]

There are 50 pairs to a user and 200 to an item. Each user draws items from three topics, and the
users' activity and the items' popularity have heavy tails. implicit runs its default 15 sweeps.
"""

import argparse
import resource
import time

import numpy as np
import scipy.sparse

from benchmarks import harness
from skrank import TraceNormRanker


def click_log(count, topics, rng):
    """Distinct training pairs, and further pairs of 2,000 users."""
    height, width, drawn = count // 50, count // 200, int(1.2 * count)
    activity = rng.lognormal(0, 0.8, height)
    users = np.repeat(np.arange(height), rng.multinomial(drawn, activity / activity.sum()))
    interests = (topics * rng.random((height, 3)) ** 2).astype(np.int16)
    topic = interests[users, rng.integers(3, size=drawn, dtype=np.int8)]
    items, appeal = np.empty(drawn, int), rng.lognormal(0, 1, width)
    for k in range(topics):
        weights, own = appeal * rng.lognormal(0, 1.5, width), np.flatnonzero(topic == k)
        items[own] = rng.choice(width, len(own), p=weights / weights.sum())
    cells = np.sort(users * width + items)
    cells = rng.permutation(cells[np.diff(cells, prepend=-1) > 0])
    test = cells[count:][cells[count:] < 2000 * width]
    return (np.column_stack(np.divmod(part, width)) for part in (cells[:count], test))


def ndcg(lists, test):
    discounts, hits = 1 / np.log2(np.arange(2, 12)), {}
    for user, item in test.tolist():
        hits.setdefault(user, set()).add(item)
    gains = (
        discounts @ [item in own for item in lists[user]] / discounts[: len(own)].sum()
        for user, own in hits.items()
    )
    return float(np.mean(list(gains)))


def timed(task):
    """CPU time on one thread, so that a busy machine does not matter; else wall time."""
    clock = time.process_time if options.jobs == 1 else time.perf_counter
    start, result = clock(), task()
    return clock() - start, result


def compare(count):
    train, test = click_log(count, options.topics, np.random.default_rng(0))
    model = TraceNormRanker(n_jobs=options.jobs)
    model.fit(train[train[:, 0] < 300]).recommend(0)  # loads the kernels
    seconds, _ = timed(lambda: model.fit(train))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    users = np.arange(min(10_000, len(model.users_)))
    serving, (lists, _) = timed(lambda: model.recommend_many(users))
    yield "skrank", len(train), model.rank_, seconds, 1e6 * serving / len(users), ndcg(lists, test)
    print(f"Peak memory of the process: {peak:.2f} GB. Convex rank {model.convex_rank_}.")
    if options.no_peer:
        return
    from implicit.als import AlternatingLeastSquares

    clicks = scipy.sparse.csr_matrix((np.ones(len(train), np.float32), tuple(train.T)))
    peer = AlternatingLeastSquares(model.rank_, 10, 4, num_threads=options.jobs, random_state=0)
    seconds, _ = timed(lambda: peer.fit(clicks, show_progress=False))
    serving, (lists, _) = timed(lambda: peer.recommend(users, clicks[users]))
    yield (
        "implicit",
        len(train),
        model.rank_,
        seconds,
        1e6 * serving / len(users),
        ndcg(lists, test),
    )


def growth(count):
    """Certified fits at penalties that give set ranks."""
    for pairs, rank in ((count // 4, 16), (count // 2, 16), (count, 16), (count, 32), (count, 64)):
        train, _ = click_log(pairs, 100, np.random.default_rng(0))
        clicks = scipy.sparse.csr_array((np.ones(len(train)), tuple(train.T)))
        scaled = clicks.multiply(np.maximum(clicks.sum(axis=1), 1)[:, None] ** -0.25).tocsr()
        alpha = scipy.sparse.linalg.svds(
            scaled, rank + 1, tol=1e-2, return_singular_vectors=False
        ).min()
        model = TraceNormRanker(alpha=alpha, n_jobs=options.jobs)
        model.fit(train[train[:, 0] < 300])
        seconds, _ = timed(lambda: model.fit(train))  # noqa: B023
        yield len(train), model.rank_, seconds, 1e9 * seconds / len(train) / model.rank_


parser = argparse.ArgumentParser()
parser.add_argument("--pairs", type=float, default=1e7)
parser.add_argument("--topics", type=int, default=30)
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument("--growth", action="store_true")
parser.add_argument("--no-peer", action="store_true")
options = parser.parse_args()
if options.growth:
    harness.print_table(
        ["Pairs", "Rank", "Fit (s)", "ns / (pair × rank)"], growth(int(options.pairs))
    )
else:
    header = ["Method", "Pairs", "Rank", "Fit (s)", "A list (µs)", "NDCG@10"]
    harness.print_table(header, compare(int(options.pairs)))
