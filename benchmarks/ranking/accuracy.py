"""NDCG@10 of the default ranker, beside peers that are tuned on the test rows.

python -m benchmarks ranking.accuracy PATH/u.data PATH/filmtrust.txt [--seeds 3] [--no-als]

A random fifth of the rows is the test set. With "pairs", every test row is a hit. With "stars",
only high ratings are; the ranker takes the stars as strengths, and the peers train on the high
ratings alone. Every method's lists leave out all of the user's training items.
"""

import argparse
import warnings

import numpy as np

from benchmarks import harness
from benchmarks.ranking.data import als, ease, most_popular, ndcg, read_logs, split
from skrank import TraceNormRanker, TraceNormRecommender


def all_scores(model, shape):
    return model.predict(np.argwhere(np.ones(shape))).reshape(shape)


def measure(log, with_stars, seed):
    train, test, shape = split(log, seed)
    clicks, hits = ((part.liked() if with_stars else part).table(shape) for part in (train, test))
    seen, strengths = train.table(shape) > 0, train.stars if with_stars else None
    seconds, ranker = harness.timed(lambda: TraceNormRanker().fit(train.pairs, strengths))
    convex = TraceNormRanker(refit=False).fit(train.pairs, strengths)
    recommender = TraceNormRecommender(clip=False).fit(train.pairs, train.stars)
    ours = [ndcg(all_scores(model, shape), seen, hits) for model in (ranker, convex, recommender)]
    theirs = [max(ndcg(scores, seen, hits) for scores in peer(clicks)) for peer in peers]
    return *ours, *theirs, ranker.rank_, seconds


parser = argparse.ArgumentParser()
parser.add_argument("paths", nargs=2)
parser.add_argument("--seeds", type=int, default=1)
parser.add_argument("--no-als", action="store_true", help="its grid takes most of the time")
options = parser.parse_args()
peers = [most_popular, ease] + [als] * (not options.no_als)
warnings.filterwarnings("ignore", "No id in")
header = ["Data", "y", "Ranker", "`refit=False`", "Recommender", "Most popular", "EASE", "ALS"]
harness.print_table(
    [*header[: 5 + len(peers)], "Rank", "Fit (s)"],
    (
        (name, kind, *np.mean([measure(log, kind == "stars", k) for k in range(options.seeds)], 0))
        for name, log in read_logs(*options.paths)
        for kind in ("pairs", "stars")
    ),
)
