"""The ranker's final model: the convex fit, or the trial that beat it, on all the pairs."""

from typing import cast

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
from .strengths import StrengthScaling, popularity, user_scales

TIE_BREAK = 1e-12  # the weight of popularity in a known user's scores, relative to a typical cell


def refit(log: Log, run: Run, choice: Choice, convex: Result) -> RankerModel:
    strengths, best, matrix = log.strengths, choice.selected, convex.matrix
    if best:
        scaling = best.candidate.scaling
        scaled, divisors = scaling.datafit(strengths)
        atoms = decompose(scaled, best.candidate.rank, best.start, best.rng)
        encoder, decoder = make_filter(
            atoms, divisors, best.candidate._replace(values=atoms.values)
        )
        matrix = LowRank.from_factors(scaling.of_users(strengths) @ encoder, decoder)
    else:  # at the optimum, each singular value is one of the data's less alpha
        scaling, decoder = StrengthScaling(), matrix.right
        encoder = matrix.right * (matrix.values / (matrix.values + convex.alpha))
    users, items = _modelled(matrix, strengths)
    if not (users.all() and items.all()):
        matrix = LowRank(matrix.left * users, matrix.values, matrix.right * items).svd()
        encoder, decoder = encoder * items, decoder * items
    matrix = with_fixed_signs(matrix.scaled(log.unit))
    datafit = cast(AllCells, choice.problem.datafit)
    return RankerModel(
        **factor_fields(matrix),
        refit_=kind_of(scaling) if best else None,
        users_=log.users,
        items_=log.items,
        user_factors_=matrix.left * matrix.values,
        seen_indptr_=log.seen.indptr,
        seen_items_=log.seen.indices,
        user_scales_=user_scales(strengths),
        popularity_=popularity(strengths),
        encoder=log.unit * encoder @ (decoder.T @ matrix.right),
        power=scaling.power,
        unit=log.unit,
        tie_break=float(TIE_BREAK * log.unit * np.sqrt(datafit.energy / datafit.count)),
    )


def _modelled(matrix: LowRank, strengths: csr_array) -> list[Array]:
    """Masks of the users and of the items whose connected component has a direction of its own.

    An iterative SVD leaves noise in the others, which would rank such users' items.
    """
    height, width = strengths.shape
    indptr = np.append(strengths.indptr, np.full(width, strengths.nnz, strengths.indptr.dtype))
    graph = csr_array((strengths.data, strengths.indices + height, indptr), (height + width,) * 2)
    count, groups = connected_components(graph, directed=False)
    directions = np.bincount(groups[height:], np.square(matrix.right).sum(axis=1), count)
    # A component holds a whole number of directions, unless singular values tie.
    return np.split((directions > 1e-3)[groups, None], [height])
