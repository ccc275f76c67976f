"""Fitting observed entries: what the imputer and the recommender share."""

from collections.abc import Callable
from dataclasses import replace

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData
from skrank._data.units import Units
from skrank._fitting.base import TraceNormEstimator
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import Trial
from skrank._solvers.driver import Result
from skrank._solvers.terms.regularizers import TracePenalty

from .calibration import held_out_deviates
from .convex_path import PathPoint
from .fixed_rank import STEPS, descend
from .gaussian import gaussian_for_draws
from .holdout import hold_out
from .model import EntryModel, entry_losses
from .penalty import best_convex, convex_for_refit
from .refits import REFITS, suits_gaussian_draws
from .selection import Selection, select_model
from .task import Task
from .two_way import Panel, panel_model, read_panel, select_penalty
from .weights import unweighted

REFIT_TOLERANCE = 7e-4  # on the relative change of the noise in a sweep
TRIAL_TOLERANCE = 1e-3  # on the gap of a convex fit that is only judged
START_SWEEPS, FINAL_SWEEPS = 5, 200  # at most, where another refit follows and where none does


class EntryEstimator(TraceNormEstimator):
    """Standardise, choose the model, prove a convex fit, and refit from it."""

    center: str | None
    _folds_in_rows: bool

    def _fit_entries(
        self,
        make_run: Callable[[Units], Run],
        given: EntryData,
        scale: bool,
        groups: Array | None = None,
    ) -> tuple[Task, EntryModel]:
        """Set the attributes that all estimators have, and return the task and its final model.

        ``X[i, j] ≈ task.centres[j] + task.scales[j] · model[i, j]``.
        """
        task = Task.read(given, self.center, scale, self._folds_in_rows, self.max_rank, groups)
        run = make_run(task.units)
        choice, selection = self._select(run, task)
        convex = run.solve(choice.problem, choice.start)
        self.refit_, model = _refit(run, task, selection, convex)
        if task.new_rows and selection is not None:
            model = _with_uncertainty(task, selection, self.refit_, model)
        self._record(convex, run.units, choice)
        self._record_model(model.matrix, run.units)
        return task, model

    def _fit_panel(
        self, make_run: Callable[[Units], Run], given: EntryData, scale: bool
    ) -> tuple[Task, EntryModel]:
        """The same with row and column effects fitted jointly, and no refit."""
        task, solved = read_panel(given, scale, self.max_rank)
        run, panel = make_run(solved.units), Panel(solved.observed.blocks.whole)
        if run.regularizer is None:
            choice = select_penalty(run, solved, panel)
        else:
            start = self._warm_start(panel.datafit, run.units)
            choice = Choice(run.problem(panel.datafit, run.regularizer), start)
        convex = run.solve(choice.problem, choice.start)
        self.refit_, model = None, panel_model(panel, convex, run.units.transposed)
        self._record(convex, run.units, choice)
        self._record_model(model.matrix, run.units)
        return task, model

    def _select(self, run: Run, task: Task) -> tuple[Choice, Selection | None]:
        split = selection = None
        if run.refits or run.regularizer is None:
            split = hold_out(task, run.rng, sample_rows=run.refits)
        if run.refits and split is not None:
            with run.progress.stage("Choosing the model"):
                selection = select_model(run, task, split)
        if run.regularizer is not None:
            start = self._warm_start(task.datafit, run.units)
            return Choice(run.problem(task.datafit, run.regularizer), start), selection
        if selection is None:
            return best_convex(run, task, split), None
        return convex_for_refit(run, task, selection), selection


def _refit(
    run: Run, task: Task, selection: Selection | None, convex: Result
) -> tuple[str | None, EntryModel]:
    """The refit that was chosen, from the convex optimum, or else None and that optimum."""
    model, observed = EntryModel.convex(task.offsets, convex.matrix, convex.alpha), task.observed
    if not (run.refits and convex.matrix.rank):
        return None, model
    if selection is None:  # with nothing held out, each entry is left out of its row
        if REFITS["gaussian"].applies(task):
            refitted = REFITS["gaussian"].fit(task, model)
            if refitted.left_out_losses(observed).sum() < model.left_out_losses(observed).sum():
                return "gaussian", refitted
        return None, model

    given = run.regularizer is not None and selection.split.train.shape == observed.shape
    chosen = selection.chosen(*[_convex_trial(run, selection, convex)] if given else [])
    if chosen.kind == "convex" or not chosen.rank:
        return None, model
    if chosen.kind == "fixed_rank":
        point = PathPoint(chosen.model.matrix, selection.split.growth * chosen.model.alpha)
        matrix = descend(observed, task.datafit, point, 2 * STEPS)
        return chosen.kind, _for_new_rows(
            task, EntryModel.convex(task.offsets, matrix, point.alpha)
        )
    whole, start = selection.model, selection.start
    if chosen.kind == "unweighted":
        observed, start = unweighted(observed), chosen.model.posterior
        whole = replace(whole, observed=observed)
        start = start.with_height(observed.shape[0])
    sweeps = START_SWEEPS if chosen.kind in REFITS else FINAL_SWEEPS
    start = start.turned_to(convex.matrix.right)
    model = whole.model(whole.infer(start, REFIT_TOLERANCE, sweeps))
    if chosen.kind in REFITS:
        return chosen.kind, REFITS[chosen.kind].fit(task, model)
    return chosen.kind, _for_new_rows(task, model)


def _with_uncertainty(
    task: Task, selection: Selection, kind: str | None, model: EntryModel
) -> EntryModel:
    """With what intervals and draws need: held-out errors, and perhaps a model for the draws."""
    if kind is not None:
        trial = selection.fitted(next(trial for trial in selection.trials if trial.kind == kind))
        model = replace(model, deviates=held_out_deviates(selection.split, trial))
    if model.mixture is None and suits_gaussian_draws(task):
        model = replace(model, for_draws=gaussian_for_draws(task, model))
    return model


def _for_new_rows(task: Task, model: EntryModel) -> EntryModel:
    if not task.new_rows:
        return model
    return EntryModel.folded_in(task, model.offsets.columns, model.row_model)


def _convex_trial(run: Run, selection: Selection, convex: Result) -> Trial:
    """The user's problem, on the training entries."""
    split = selection.split
    problem = run.problem(split.datafit, TracePenalty(convex.alpha / split.growth))
    matrix = run.trial(problem, convex.matrix, tol=TRIAL_TOLERANCE).matrix
    losses = entry_losses(split.test, split.offsets, matrix)
    return Trial("convex", matrix.rank, matrix, losses.mean() ** 0.5, losses)
