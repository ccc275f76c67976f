"""The imputer's final model, fitted to all the cells."""

import numpy as np

from skrank._entries.model import LowRankFit
from skrank._entries.refit import convex_fit, refit_low_rank, winning_trial
from skrank._entries.selection import Selection
from skrank._entries.task import Task
from skrank._fitting.family import factor_fields, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._solvers.driver import Result

from .calibration import held_out_deviates
from .gaussian import gaussian_for_draws
from .model import ImputerModel
from .predictive import Predictive
from .read import TrainingTable
from .refits import REFITS, suits_gaussian_draws
from .two_way import panel_model

START_SWEEPS = 5  # of a variational fit that another refit starts from


def refit(training: TrainingTable, run: Run, choice: Choice, convex: Result) -> ImputerModel:
    table, task, panel, limits = training
    kind = deviates = for_draws = None
    if panel is not None:
        fit = panel_model(choice.selected, convex, run.units.transposed)
    else:
        kind, fit = _refit(run, task, selection := choice.selected, convex)
        if selection and kind:
            trial = next(trial for trial in selection.trials if trial.kind == kind)
            deviates = held_out_deviates(selection.split, selection.search.fitted(trial))
        if selection and not hasattr(fit, "mixture") and suits_gaussian_draws(task):
            for_draws = gaussian_for_draws(task, fit)
    unit, encoding = task.units.matrix, table.encoding
    matrix = with_fixed_signs(fit.matrix.scaled(run.units.matrix))
    predictive = Predictive.of(task, fit, encoding.ranked, deviates, for_draws)
    limits[0] = np.clip(predictive.floors(), *limits)
    return ImputerModel(
        **factor_fields(matrix),
        refit_=kind,
        categories_=encoding.categories,
        offsets_=task.centres + task.scales * fit.offsets.columns,
        scales_=task.scales / unit,
        encoding=encoding,
        indicated=table.incomplete_columns() if run.parameters["add_indicator"] else np.arange(0),
        limits=limits,
        means=task.means,
        unit=unit,
        row_model=fit.row_model,
        mixture=getattr(fit, "mixture", None),
        predictive=tuple(predictive),
        row_offsets=fit.offsets.rows * unit,
        row_coordinates=matrix.left * matrix.values * (unit / run.units.matrix),
    )


def _refit(
    run: Run, task: Task, selection: Selection | None, convex: Result
) -> tuple[str | None, LowRankFit]:
    """The refit that was chosen, from the convex optimum, or else None and that optimum."""
    fit, observed = convex_fit(task, convex), task.observed
    if selection is None:  # with nothing held out, each entry is left out of its row
        if run.refits and convex.matrix.rank and REFITS["gaussian"].applies(task):
            refitted = REFITS["gaussian"].fit(task, fit)
            if refitted.left_out_losses(observed).sum() < fit.left_out_losses(observed).sum():
                return "gaussian", refitted
        return None, fit
    if (chosen := winning_trial(run, selection, convex)) is None:
        return None, fit
    if chosen.kind in REFITS:
        start = refit_low_rank(run, selection, chosen, convex, START_SWEEPS)
        return chosen.kind, REFITS[chosen.kind].fit(task, start)
    fit = refit_low_rank(run, selection, chosen, convex)
    return chosen.kind, LowRankFit.folded_in(task, fit.offsets.columns, fit.row_model)
