"""The recommender's final model, in the ratings' own units."""

import numpy as np

from skrank._entries.refit import convex_fit, refit_low_rank, winning_trial
from skrank._fitting.family import factor_fields, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._solvers.driver import Result

from .model import RecommenderModel
from .read import RatingMatrix


def refit(ratings: RatingMatrix, run: Run, choice: Choice, convex: Result) -> RecommenderModel:
    task, seen, selection = ratings.task, ratings.seen, choice.selected
    unit, weight, chosen = task.units.matrix, task.weight, winning_trial(run, selection, convex)
    fit = refit_low_rank(run, selection, chosen) if chosen else convex_fit(task, convex)
    matrix = with_fixed_signs(fit.matrix.scaled(unit))

    items = task.centres + unit * fit.offsets.columns
    # An unknown item gets the one level that fits all the ratings best, beside the users' offsets.
    level = np.average(task.means, weights=task.totals)
    level -= unit * np.average(fit.offsets.rows, weights=task.observed.row_totals)

    law = fit.row_model.scaled(unit)
    row_model = law._replace(noise=weight * law.noise, row_ridge=weight * law.row_ridge)
    prior = np.zeros((0, matrix.rank + 1))
    if fit.row_prior is not None:
        offsets, factors, right = fit.row_prior
        prior = unit * np.column_stack([offsets, factors @ (right.T @ matrix.right)])
    return RecommenderModel(
        **factor_fields(matrix),
        refit_=chosen.kind if chosen else None,
        users_=ratings.users,
        items_=ratings.items,
        seen_indptr_=seen.indptr if seen else None,
        seen_items_=seen.indices if seen else None,
        user_factors_=matrix.left * matrix.values,
        global_offset_=float(level),
        user_offsets_=unit * fit.offsets.rows,
        item_offsets_=items - level,
        rating_range_=ratings.rating_range,
        centred=task.center is not None,
        centres=items,
        row_model=row_model,
        coordinates=row_model.loadings.T @ matrix.right,
        prior=prior,
    )
