"""Keeping each user's best items, in a heap whose root is the worst of them."""

import numpy as np

from skrank._backend.arrays import Array

from .compiling import inlined, kernel

RUN = 32  # scores compared at once: most runs hold no candidate


@inlined
def _is_worse(score: float, item: int, other_score: float, other_item: int) -> bool:
    return score < other_score or (score == other_score and item > other_item)


@inlined
def _replace_root(scores: Array, items: Array, size: int, score: float, item: int) -> None:
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            child += _is_worse(scores[child + 1], items[child + 1], scores[child], items[child])
        if not _is_worse(scores[child], items[child], score, item):
            break
        scores[place], items[place] = scores[child], items[child]
        place = child
    scores[place], items[place] = score, item


@kernel
def update_best_items(
    rough: Array,
    first: int,
    scales: Array,
    margin: float,
    user_vectors: Array,
    item_vectors: Array,
    seen_starts: Array,
    seen_stops: Array,
    seen: Array,
    best_scores: Array,
    best_items: Array,
) -> None:
    """Offer the items from ``first`` on to each user's heap. After the last, sort it, best first.

    ``rough`` holds the users' scores times their ``scales``, to within ``margin``. The exact score
    is computed only where that may be enough. ``seen_starts`` move on through the sorted ``seen``.
    """
    width, size = rough.shape[1], best_scores.shape[1]
    for user in range(len(rough)):
        row, scores, items = rough[user], best_scores[user], best_items[user]
        while seen_starts[user] < seen_stops[user] and seen[seen_starts[user]] < first + width:
            row[seen[seen_starts[user]] - first] = -np.inf
            seen_starts[user] += 1
        floor = np.float32(scores[0] * scales[user] - margin)
        for start in range(0, width, RUN):
            if start + RUN <= width:
                above = False
                for j in range(RUN):
                    above |= row[np.uint64(start + j)] > floor
                if not above:
                    continue
            for j in range(start, min(start + RUN, width)):
                if row[np.uint64(j)] > floor:
                    score, item = 0.0, np.uint64(first + j)
                    for k in range(user_vectors.shape[1]):
                        score += user_vectors[user, k] * item_vectors[item, k]
                    if score > scores[0]:
                        _replace_root(scores, items, size, score, first + j)
                        floor = np.float32(scores[0] * scales[user] - margin)
        if first + width == len(item_vectors):
            for last in range(size - 1, 0, -1):
                worst_score, worst_item = scores[0], items[0]
                _replace_root(scores, items, last, scores[last], items[last])
                scores[last], items[last] = worst_score, worst_item
