"""Fitting observed entries: what the imputer and the recommender share."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple, cast

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._data.units import Units
from skrank._fitting.base import TraceNormEstimator
from skrank._fitting.row_model import RowModel
from skrank._fitting.run import Run
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import ChosenBound, TraceBall, TracePenalty

from .holdout import choose_held_out, merge_repeats
from .model import EntryModel
from .offsets import BY_COLUMN, Offsets, column_means, fit_offsets, fit_scaling, standardize
from .refit_gaussian import refit_gaussian, suits_gaussian
from .refit_variational import affordable_rank, refit_variational
from .selection import PLATEAU, PenaltyPath, continue_at_rank, fit_at_rank, largest_alpha, walk_path
from .split import RefitCheck, Split
from .weights import in_working_unit, is_uneven, unweighted

NARROW = 100  # with no more rows or columns than this, even full rank is cheap
FREE_FACTORS = 2_500_000  # numbers that the factors may hold, however few the entries


class EntryFit(NamedTuple):
    """``X[i, j] ≈ centres[j] + scales[j] · model[i, j]``, and each column's mean and weight."""

    model: EntryModel
    centres: Array
    scales: Array
    means: Array
    totals: Array
    unit: float


class RefitChoice(NamedTuple):
    """A refit, or with no name the convex fit, and its held-out error."""

    name: str | None
    error: float
    start: tuple[LowRank, float] | None = None  # a matrix and a penalty, if not the convex fit's


class EntryEstimator(TraceNormEstimator):
    """Standardise, choose the bound, solve, and refit where held-out entries favour it."""

    center: str | None
    _folds_in_rows: bool

    def _fit_entries(
        self, make_run: Callable[[Units], Run], given: EntryData, scale: bool
    ) -> EntryFit:
        """Set the attributes that all estimators have, and return the model that predicts."""
        observed, weight = in_working_unit(given.map(lambda part: merge_repeats(part)[0]))
        means, totals = column_means(observed)
        centres, scales, unit = fit_scaling(observed, means, totals, self.center, scale)
        repeats = (
            given.blocks.sum(partial(_repeat_loss, scales)) if observed.count < given.count else 0.0
        )
        run = make_run(Units(unit, weight * unit * unit, repeats * unit * unit))
        observed = observed.map(partial(standardize, centres=centres, scales=scales))
        offsets = fit_offsets(observed, "both" if self.center == "both" else None)
        residuals = offsets.removed_from(observed)

        split = path = None
        if run.regularizer is None or run.refits:
            held = choose_held_out(residuals, run.rng)
            split = None if held is None else Split.of(observed, held, self.center)
        self.__dict__.pop("path_", None)
        datafit = residuals.datafit()
        if run.regularizer is not None:
            result = run.solve(
                run.problem(datafit, run.regularizer), self._warm_start(datafit, run.units)
            )
        else:
            path = self._walk(run, residuals, split)
            result = _solve_best(run, datafit, path, split)
            if path is not None:
                self.path_ = path.as_arrays(run.units)
                self.path_["error"] *= unit * unit
        self._record(result, run.units)

        model, self.refit_ = EntryModel.convex(offsets, result.matrix, result.alpha), None
        if run.refits and split is None and result.matrix.rank:
            model = self._refit_small(observed, model)
        elif run.refits and split is not None:
            choice = self._best_refit(run, split, result, path)
            if is_uneven(observed):
                choice = min(choice, self._without_weights(run, split), key=attrgetter("error"))
            self.refit_ = choice.name
            if choice.name == "unweighted":
                observed = unweighted(observed)
                offsets = fit_offsets(observed, self.center)
                datafit = offsets.removed_from(observed).datafit()
            if choice.start is not None:
                start, alpha = choice.start[0], choice.start[1] * split.growth
                matrix = (
                    fit_at_rank(run, datafit, alpha, start.rank, start) if start.rank else start
                )
                model = EntryModel.convex(offsets, matrix, alpha)
            if choice.name is not None and model.matrix.rank:
                model = self._refit(choice.name, observed, model)
        self._record_model(model.matrix, run.units)
        return EntryFit(model, centres, scales, means, totals, unit)

    def _walk(self, run: Run, residuals: EntryData, split: Split | None) -> PenaltyPath | None:
        """Judge the path on held-out entries, or else on each entry left out of its row."""
        ratio = 0.5 if min(residuals.shape) <= NARROW else 0.7
        if split is not None:
            # Keeps time and memory linear in the entries. The refit needs only the top factors.
            budget = max(8, max(2 * residuals.count, FREE_FACTORS) // sum(residuals.shape))
            suffices = None
            if run.refits and not self._suits_gaussian(split.train):
                suffices = RefitCheck(split, self.center, self._folds_in_rows)
            limit = None if self.max_rank else budget
            # Each of a few heavy entries can take up a direction before any signal does.
            plateau = 4 * PLATEAU if is_uneven(split.train) else PLATEAU
            return walk_path(run, split.datafit, split.error, ratio, limit, suffices, plateau)
        longest = min(residuals.row_counts.max(), residuals.column_counts.max())
        if longest < 2 or min(residuals.shape) > NARROW:
            return None
        datafit, no_offsets = residuals.datafit(), fit_offsets(residuals, None)

        def left_out_error(matrix: LowRank) -> float:
            # At an optimum, alpha = -<gradient, W> / ‖W‖*.
            terms = datafit.evaluate(matrix).terms
            descent_rate = terms.linear - terms.quadratic
            model = EntryModel.convex(no_offsets, matrix, descent_rate / (matrix.trace_norm or 1.0))
            return _left_out_error(residuals, model)

        return walk_path(run, datafit, left_out_error, ratio)

    def _best_refit(
        self, run: Run, split: Split, result: Result, path: PenaltyPath | None
    ) -> RefitChoice:
        """Of the convex fit and the refits that start from it, the best on held-out entries."""
        if path and path.sufficient_error is not None:
            return RefitChoice("variational", path.sufficient_error)
        start, alpha = split.datafit.zero(), result.alpha / split.growth
        if result.matrix.rank:
            problem = run.problem(split.datafit, TracePenalty(alpha))
            start = path.best if path else run.trial(problem).matrix
        if not start.rank:
            return RefitChoice(None, split.error(start))
        convex, deeper = EntryModel.convex(split.offsets, start, alpha), None
        errors: dict[str | None, float] = {None: convex.error(split.test)}
        height, width = split.train.shape
        names = ["gaussian"] if self._suits_gaussian(split.train) else []
        if not names or height < 3 * width:  # on tall tables it is slower, and no better
            names.append("variational")
        if path and path.at_budget:
            rank = affordable_rank(split.train)
            deeper = continue_at_rank(run, split.datafit, split.error, path, rank)
            convex, names = EntryModel.convex(split.offsets, *deeper), ["fixed_rank", *names]
        for name in names:
            errors[name] = self._refit(name, split.train, convex).error(split.test)
        best = min(errors, key=errors.__getitem__)
        return RefitChoice(best, errors[best], deeper if best else None)

    def _without_weights(self, run: Run, split: Split) -> RefitChoice:
        """The other refits read weights as precisions, but they may only say what matters more."""
        plain = Split.between(unweighted(split.train), split.test, self.center)
        path = cast(PenaltyPath, self._walk(run, plain.train, plain))
        model = EntryModel.convex(plain.offsets, path.best, path.best_alpha)
        if path.best.rank:
            model = self._refit("unweighted", plain.train, model)
        return RefitChoice("unweighted", model.error(split.test), (path.best, path.best_alpha))

    def _refit_small(self, observed: EntryData, convex: EntryModel) -> EntryModel:
        """With nothing to hold out, a table's refit is judged on each entry left out of its row."""
        if not self._suits_gaussian(observed):
            return convex
        model = self._refit("gaussian", observed, convex)
        if _left_out_error(observed, model) >= _left_out_error(observed, convex):
            return convex
        self.refit_ = "gaussian"
        return model

    def _suits_gaussian(self, observed: EntryData) -> bool:
        return self._folds_in_rows and suits_gaussian(observed)

    def _refit(self, name: str, observed: EntryData, start: EntryModel) -> EntryModel:
        if name == "fixed_rank" and not self._folds_in_rows:
            return start
        if name == "fixed_rank":  # it is rough, so its rows are folded in as new ones will be
            columns, rank = start.offsets.columns, start.matrix.rank
            return EntryModel.folded_in(observed, columns, start.row_model, rank)
        if name == "gaussian":
            limit = self.max_rank or observed.shape[1]
            return refit_gaussian(observed, start, self.center in BY_COLUMN, limit)
        return refit_variational(observed, start, self.center, self._folds_in_rows)


def _solve_best(
    run: Run, datafit: Datafit, path: PenaltyPath | None, split: Split | None
) -> Result:
    """With nothing to judge by, a narrow matrix is fitted closely.

    A large one keeps its offsets alone: it would take a rank for each entry, and predict no other.
    """
    if path is None and min(datafit.shape) <= NARROW:
        return run.solve(run.problem(datafit, ChosenBound(1e-3 * largest_alpha(run, datafit))))
    if path is None or not path.best.rank:
        return run.solve(run.problem(datafit, TraceBall(0.0)))
    alpha = path.best_alpha * (split.growth if split else 1)
    return run.solve(run.problem(datafit, ChosenBound(alpha)), path.best)


def _repeat_loss(scales: Array, part: Observations) -> float:
    """The loss among the repeats of one position, which no matrix can remove."""
    _, columns, moves = merge_repeats(part)
    return 0.5 * float(np.sum((moves / scales[columns]) ** 2))


def _left_out_error(observed: EntryData, model: EntryModel) -> float:
    """The mean squared error of each entry, predicted from the other entries of its row."""
    centred = Offsets(np.zeros(observed.shape[0]), model.offsets.columns).removed_from(observed)
    return centred.blocks.sum(partial(_left_out_squares, model.row_model)) / observed.total_weight


def _left_out_squares(model: RowModel, part: Observations) -> float:
    return part.sum_squares(model.left_out_errors(part))
