"""RobustPCA at its defaults beside pyrpca and TensorLy: time, error and peak memory.

Usage: python -m benchmarks robust.speed [VIDEO] [--no-peer] [--limit SECONDS]
VIDEO is OpenCV's vtest.avi, on which pyrpca takes minutes.

Both peers solve principal component pursuit with the usual weight, 1/√max(m, n), to a residual of
1e-7, on whichever of X and its transpose two trial iterations find quicker. Those trials also give
their peak memory. TensorLy gets pyrpca's starting step, without which it needs far more
iterations, and is stopped once it has taken twice as long as pyrpca.

The error is relative, in the Frobenius norm. On the video it is the mean distance in grey levels
from the median frame, over the pixels that are more than 30 levels from it.
"""

import argparse
import multiprocessing
from functools import partial

import numpy as np

from benchmarks import harness
from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse

CASES = [((1000, 1000), 25, 0.0), ((1000, 1000), 25, 0.1), ((50_000, 10), 2, 0.0)]
CASES += [((100, 20), 2, 0.0)]


def by_pyrpca(X, max_iter=1000):
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(X, max(X.shape) ** -0.5, max_iter, verbose=False)[0]


def by_tensorly(X, max_iter=1000):
    from tensorly.decomposition import robust_pca

    steps = {"mu_init": 1.25 / np.linalg.norm(X, 2), "learning_rate": 1.2, "n_iter_max": max_iter}
    weight = 2 * max(X.shape) ** -0.5  # it counts the trace norm once for each axis
    return robust_pca(X, tol=1e-7 * np.linalg.norm(X), reg_E=weight, verbose=0, **steps)[0]


def relative_error(truth, low_rank):
    return float(np.linalg.norm(low_rank - truth) / np.linalg.norm(truth))


def ghosting(frames, background):
    median = np.median(frames, axis=0)
    return float(np.abs(background - median)[np.abs(frames - median) > 30].mean())


def run_peer(peer, X, error, flip, answer):
    data = np.ascontiguousarray(X.T) if flip else X
    peer(data[:20, :20], 1)  # the import is not timed
    answer.send("started")
    seconds, low_rank = harness.timed(lambda: peer(data), 1 if X.size > 10_000 else 9)
    answer.send((seconds, error(low_rank.T if flip else low_rank)))


def time_peer(peer, X, error, limit):
    """Its seconds and error, or None past the limit; and its peak memory."""
    peer(X[:20, :20], 1)
    trials = [
        harness.timed(partial(harness.peak_memory, partial(peer, np.ascontiguousarray(data), 2)))
        for data in (X, X.T)
    ]
    flip = trials[1][0] < trials[0][0]
    answers, answer = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.Process(target=run_peer, args=(peer, X, error, flip, answer))
    process.start()
    answer.close()
    try:
        answers.recv()
        return answers.recv() if answers.poll(limit) else None, trials[flip][1][0]
    finally:
        process.kill()
        process.join()


def compare(name, X, error, options):
    peak = harness.peak_memory(lambda: RobustPCA().fit(X))[0]
    ours, model = harness.timed(lambda: RobustPCA().fit(X), 5)
    yield name, f"skrank (rank {model.rank_})", ours, 1.0, error(model.low_rank_), peak / X.nbytes
    limit = options.limit
    for label, peer in (
        [] if options.no_peer else [("pyrpca", by_pyrpca), ("TensorLy", by_tensorly)]
    ):
        result, peak = time_peer(peer, X, error, limit)
        if result is None:
            yield "", label, f"> {limit:.3g}", f"> {limit / ours:.3g}", "stopped", peak / X.nbytes
        else:
            yield "", label, result[0], result[0] / ours, result[1], peak / X.nbytes
            limit = min(limit, max(2 * result[0], 5))


def read_frames(path):
    import cv2

    video, frames = cv2.VideoCapture(path), []
    for _ in range(300):
        grey = cv2.cvtColor(video.read()[1], cv2.COLOR_BGR2GRAY)
        frames.append(cv2.resize(grey, (192, 144), interpolation=cv2.INTER_AREA).ravel())
    return np.array(frames, float)


def rows(options):
    RobustPCA().fit(make_low_rank_plus_sparse(300, 200, noise=0.1).X)  # loads the kernels
    for (height, width), rank, noise in CASES:
        data = make_low_rank_plus_sparse(height, width, rank=rank, noise=noise)
        name = f"{height:,} × {width:,}, rank {rank}, noise {noise:g}"
        yield from compare(name, data.X, partial(relative_error, data.low_rank), options)
    if options.video:
        frames = read_frames(options.video)
        yield from compare("video, 300 × 27,648", frames, partial(ghosting, frames), options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("video", nargs="?")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run of a peer")
    header = ["data", "method", "time (s)", "ratio", "error", "peak memory / X"]
    harness.print_table(header, rows(parser.parse_args()))
