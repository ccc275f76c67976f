"""The ranker's final model: the convex fit, or the trial that beat it, on all the pairs."""

from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from skrank._backend.arrays import Array
from skrank._fitting.family import factor_fields, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank

from .model import RankerModel
from .read import Log
from .search import decompose, kind_of, make_filter
from .select import Winner
from .strengths import StrengthScaling, popularity, user_scales

IDLE = 1e-3  # of a direction: a connected group holds a whole number, unless values tie
TIE_BREAK = 1e-12  # the weight of popularity in a known user's scores, relative to a typical cell


class Scores(NamedTuple):
    """The ``matrix`` of scores, which is ``scaling.of_users(Y) @ encoder @ decoder.T``."""

    matrix: LowRank
    scaling: StrengthScaling
    encoder: Array
    decoder: Array


def refit(log: Log, run: Run, choice: Choice, convex: Result) -> RankerModel:
    strengths, winner = log.strengths, choice.selected
    scores = _balanced(strengths, winner) if winner else _soft_thresholded(convex)
    scores = _without_idle_components(scores, strengths)
    matrix = with_fixed_signs(scores.matrix.scaled(log.unit))
    datafit = cast(AllCells, choice.problem.datafit)
    return RankerModel(
        **factor_fields(matrix),
        refit_=kind_of(scores.scaling) if winner else None,
        users_=log.users,
        items_=log.items,
        user_factors_=matrix.left * matrix.values,
        seen_indptr_=log.seen.indptr,
        seen_items_=log.seen.indices,
        user_scales_=user_scales(strengths),
        popularity_=popularity(strengths),
        encoder=log.unit * scores.encoder @ (scores.decoder.T @ matrix.right),
        power=scores.scaling.power,
        unit=log.unit,
        tie_break=float(TIE_BREAK * log.unit * np.sqrt(datafit.energy / datafit.count)),
    )


def _soft_thresholded(convex: Result) -> Scores:
    """At the optimum, each singular value is one of the data's less ``alpha``."""
    matrix = convex.matrix
    encoder = matrix.right * (matrix.values / (matrix.values + convex.alpha))
    return Scores(matrix, StrengthScaling(), encoder, matrix.right)


def _balanced(strengths: csr_array, winner: Winner) -> Scores:
    candidate, scaling = winner.candidate, winner.candidate.scaling
    datafit, divisors = scaling.datafit(strengths)
    atoms = decompose(datafit, candidate.rank, winner.start, winner.rng)
    encoder, decoder = make_filter(atoms, divisors, candidate._replace(values=atoms.values))
    matrix = LowRank.from_factors(scaling.of_users(strengths) @ encoder, decoder)
    return Scores(matrix, scaling, encoder, decoder)


def _without_idle_components(scores: Scores, strengths: csr_array) -> Scores:
    """Exact zeros for the groups of users and items that are cut off and have no direction.

    An iterative SVD leaves noise there, which would rank such users' items and make them alike.
    """
    (height, width), matrix = strengths.shape, scores.matrix
    indptr = np.append(strengths.indptr, np.full(width, strengths.nnz, strengths.indptr.dtype))
    graph = csr_array((strengths.data, strengths.indices + height, indptr), (height + width,) * 2)
    count, groups = connected_components(graph, directed=False)
    directions = np.bincount(groups[height:], np.square(matrix.right).sum(axis=1), count)
    users, items = np.split((directions > IDLE)[groups, None], [height])
    if users.all() and items.all():
        return scores
    matrix = LowRank(matrix.left * users, matrix.values, matrix.right * items).svd()
    return Scores(matrix, scores.scaling, scores.encoder * items, scores.decoder * items)
