"""Lists in batches beside implicit's, and added users beside a new fit.

python -m benchmarks ranking.serving PATH/u.data PATH/filmtrust.txt

A tenth of the users are new, five times over. Their test rows are predicted by a fit to the others
and `add_users`, and by a fit to all. Times are the least CPU time of several calls, on one thread.
"""

import sys
import time
import timeit
import warnings
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse
from implicit.als import AlternatingLeastSquares

from benchmarks import harness
from benchmarks.ranking.data import read_logs, split
from skrank import TraceNormRanker, TraceNormRecommender

GROUPS = 5


def least_time(task, repeats=5):
    return min(timeit.repeat(task, timer=time.process_time, number=1, repeat=repeats))


def batches(name, log):
    model = TraceNormRanker().fit(log.pairs)
    clicks = scipy.sparse.csr_matrix((np.ones(len(log.pairs), "f4"), tuple(log.pairs.T)))
    peer = AlternatingLeastSquares(model.rank_, iterations=3, num_threads=1, random_state=0)
    peer.fit(clicks, show_progress=False)
    users = model.users_
    tasks = partial(model.recommend_many, users), partial(peer.recommend, users, clicks)
    alone = least_time(partial(model.recommend, 0), 50)
    return name, model.rank_, *(1e6 * least_time(task) / len(users) for task in tasks), 1e6 * alone


def quality(model, test):
    if isinstance(model, TraceNormRanker):
        return model.score(test.pairs)
    return np.sqrt(np.mean((model.predict(test.pairs) - test.stars) ** 2))


def new_users(name, log, kind):
    def arguments(part):
        return part.pairs, part.stars if kind is TraceNormRecommender else None

    train, test, _ = split(log, 0)
    refitted, figures = kind().fit(*arguments(train)), []
    for group in range(GROUPS):
        is_new, judged = train.pairs[:, 0] % 10 == group, test.take(test.pairs[:, 0] % 10 == group)
        model, new = kind().fit(*arguments(train.take(~is_new))), train.take(is_new)
        added = copy(model).add_users(*arguments(new))
        figures.append([quality(added, judged), quality(refitted, judged)])
    singles = [arguments(new.take(new.pairs[:, 0] == user)) for user in np.unique(new.pairs[:, 0])]
    seconds = np.median([least_time(partial(model.add_users, *one), 1) for one in singles])
    added, refitted = np.mean(figures, axis=0)
    measure = "NDCG@10" if kind is TraceNormRanker else "RMSE"
    return name, measure, added, refitted, f"{added / refitted - 1:+.1%}", 1e3 * seconds


warnings.filterwarnings("ignore", "No id in|.*pairs were left out")
logs = list(read_logs(*sys.argv[1:3]))
harness.print_table(
    ["Data", "Rank", "`recommend_many` (µs a user)", "implicit", "`recommend` (µs)"],
    (batches(*named) for named in logs),
)
harness.print_table(
    ["Data", "Measure", "`add_users`", "A new fit", "Change", "One user (ms)"],
    (new_users(*named, kind) for kind in (TraceNormRanker, TraceNormRecommender) for named in logs),
)
