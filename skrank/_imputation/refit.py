"""The imputer's final model: the members that were chosen, fitted to all the cells."""

from dataclasses import replace
from functools import cache

import numpy as np

from skrank._entries.model import LowRankFit
from skrank._entries.refit import convex_fit, refit_low_rank, winning_trial
from skrank._entries.selection import is_cheap
from skrank._entries.task import Task
from skrank._fitting.family import factor_fields, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import FOLDS, TRIAL_TOLERANCE
from skrank._solvers.driver import Result
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import TraceBall, TracePenalty

from .calibration import held_out_calibration, held_out_z_scores, left_out_calibration
from .candidates import candidates, for_draws, linear_member
from .holdout import comes_in_runs, hold_out_cells
from .members import Calibration, Member, is_linear, linear_law
from .model import FittedRows, ImputerModel, checksums, fit_rows, tamed
from .read import TrainingTable
from .select import Trials, leading_kind
from .two_way import Panel, panel_model

# A run of holes is one piece of evidence, so a small table is split several times. Each split hides
# few runs, since every full row that is lost makes the errors larger than the real ones.
FOLD_SHARE = 0.3


def refit(training: TrainingTable, run: Run, choice: Choice, convex: Result) -> ImputerModel:
    task, encoding, unit = training.task, training.table.encoding, training.task.units.matrix
    if training.panel is not None:
        fit = panel_model(choice.selected, convex, run.units.transposed)
        columns = checked = training.columns_for(run)
        members = drawing = [linear := _convex_member(run, task, fit, convex)]
    else:
        trials, fit = choice.selected, convex_fit(task, convex)
        if run.regularizer is not None and not convex.matrix.rank:
            trials = trials._replace(members={})
        # A training cell can be beyond the ranges only if some were set aside as wild.
        columns = trials.setting.columns if trials.members else trials.setting.given_columns
        checked = columns if trials.members else training.columns
        linear, members = _refit_members(run, trials, fit, convex)
        drawing = for_draws(trials.setting, linear, members) if trials.selection else members
    kind, matrix, rows = leading_kind(members, task), fit.matrix, None
    if kind is not None:  # the training rows are placed exactly as new rows will be
        centred = tamed(checked, linear, training.given)
        matrix = _axes(rows := fit_rows(columns, linear, members, centred, training.codes))
    matrix = with_fixed_signs(matrix.scaled(run.units.matrix))
    indicated = run.parameters["add_indicator"]
    model = ImputerModel(
        **factor_fields(matrix),
        refit_=kind,
        categories_=encoding.categories,
        offsets_=task.centres + task.scales * linear.centres,
        scales_=task.scales / unit,
        encoding=encoding,
        lags=run.parameters["lags"],
        indicated=training.table.incomplete_columns() if indicated else np.arange(0),
        checksums=checksums(
            training.given, {j: training.codes[j] for m in members for j in m.effects}
        ),
        columns=columns,
        linear=linear,
        members=members,
        for_draws=drawing,
        row_offsets=unit * fit.offsets.rows,
        row_coordinates=matrix.left * (matrix.values * unit / run.units.matrix),
    )
    if rows is None:
        return model
    if rows.completed is not None:
        training.predicted.append(columns.restored(rows.completed))
    offsets, coordinates = model.coordinates(rows)
    return replace(model, row_offsets=offsets, row_coordinates=coordinates)


def _refit_members(
    run: Run, trials: Trials, fit: LowRankFit, convex: Result
) -> tuple[Member, list[Member]]:
    """The member that places observed cells, and those that have any weight."""
    if trials.selection is None:
        return (only := _without_held_out(run, trials, fit, convex)), [only]
    if not trials.members:
        return (only := _low_rank(run, trials, fit, convex)), [only]

    @cache
    def continued(name: str) -> Member:
        trial, setting = trials.members[name], trials.setting
        if name == "low_rank":
            return _low_rank(run, trials, fit, convex)
        member = candidates(setting)[name].fit(setting, setting.rows, trial)
        return member._replace(weights=trial.weights, calibration=trial.calibration)

    names = [name for name, trial in trials.members.items() if trial.weights.any()]
    linear = "gaussian" if "gaussian" in trials.members else "low_rank"
    linear = names[0] if is_linear([continued(name) for name in names]) else linear
    members = {name: continued(name) for name in [*names, linear]}
    for name, member in members.items():
        far = np.full_like(member.weights[:1], name == linear)
        members[name] = member._replace(weights=np.vstack([member.weights, far]))
    return members[linear], list(members.values())


def _low_rank(run: Run, trials: Trials, fit: LowRankFit, convex: Result) -> Member:
    """The low-rank trial that won, or else the convex optimum."""
    task, selection, tried = trials.setting.task, trials.selection, trials.members.get("low_rank")
    chosen = winning_trial(run, selection, convex)
    if chosen is None or selection is None:
        member = _convex_member(run, task, fit, convex)
        return member._replace(weights=tried.weights) if tried else member
    fit, split = refit_low_rank(run, selection, chosen), selection.split
    member = _member(chosen.kind, task, fit)
    if tried:
        return member._replace(weights=tried.weights, calibration=tried.calibration)
    z_scores = held_out_z_scores(selection.search.fitted(chosen), split)
    found = None if split.test is split.train else held_out_calibration(z_scores, task)
    return member._replace(calibration=found or left_out_calibration(task, fit))


def _without_held_out(run: Run, trials: Trials, fit: LowRankFit, convex: Result) -> Member:
    """The convex optimum, or a Gaussian if that better predicts each cell from its row."""
    setting = trials.setting
    member = _convex_member(run, setting.task, fit, convex)
    if not (run.refits and convex.matrix.rank and setting.is_uncapped and setting.suits_gaussian):
        return member
    rows = setting.rows
    rival = candidates(setting)["gaussian"].fit(setting, rows, member)
    losses = [np.nansum((each.left_out(rows) - rows.table) ** 2) for each in (member, rival)]
    if losses[0] <= losses[1]:
        return member
    fit = LowRankFit(replace(fit.offsets, columns=rival.centres), fit.matrix, linear_law(rival))
    return rival._replace(calibration=left_out_calibration(setting.task, fit))


def _member(kind: str | None, task: Task, fit: LowRankFit) -> Member:
    """With the spread of the fitted rows as the law of a row that has no cells."""
    (height, width), matrix, law = task.observed.shape, fit.matrix, fit.row_model
    loadings = matrix.right * (matrix.values / np.sqrt(height))
    unseen = np.column_stack([loadings, np.full(width, fit.offsets.rows.std())])
    return linear_member(kind, task, law._replace(unseen=unseen), fit.offsets.columns)


def _convex_member(run: Run, task: Task, fit: LowRankFit, convex: Result) -> Member:
    found = _calibration_in_runs(run, task, convex) or left_out_calibration(task, fit)
    return _member(None, task, fit)._replace(calibration=found)


def _calibration_in_runs(run: Run, task: Task, convex: Result) -> Calibration | None:
    """Where a small table's holes come in runs, from fits at this penalty without such runs."""
    z_scores = []
    for _ in range(FOLDS if is_cheap(task.observed) and comes_in_runs(task) else 0):
        if (split := hold_out_cells(task, run.rng, share=FOLD_SHARE)) is None:
            return None
        panel = Panel(split.train.blocks.whole) if run.parameters["center"] == "two_way" else None
        penalty = TracePenalty(convex.alpha / split.growth)
        problem = run.problem(
            (panel or split).datafit, penalty if convex.matrix.rank else TraceBall(0)
        )
        found = run.trial(problem, tol=TRIAL_TOLERANCE)
        fit = LowRankFit.convex(split.offsets, found.matrix, found.alpha)
        fit = panel_model(panel, found, False) if panel else fit
        z_scores.append(held_out_z_scores(fit, split))
    return held_out_calibration(np.vstack(z_scores), task) if z_scores else None


def _axes(rows: FittedRows) -> LowRank:
    if rows.right is not None:
        return LowRank.from_factors(rows.left, rows.right)
    left, values, right = lapack.svd(rows.left)
    return LowRank(left, values, right, True).select(values > 1e-12 * values[0])
