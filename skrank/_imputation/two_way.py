"""Completion with row and column effects fitted jointly: the MC-NNM estimator of Athey et al.

A table and its transpose are solved as one problem, so they get one answer.
"""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._data.units import Units
from skrank._entries.convex_path import walk_path
from skrank._entries.model import LowRankFit, entry_losses
from skrank._entries.offsets import Offsets
from skrank._entries.penalty import path_choice
from skrank._entries.task import Task
from skrank._fitting.run import Choice, Run
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.two_way import EntriesWithoutEffects, TwoWayEffects
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Squared
from skrank._solvers.terms.regularizers import TraceBall

from .holdout import hold_out_cells

FLAT_PRIOR = 1e6  # a row's effect has this many times a factor's variance: it is not shrunk
ROUNDING = 1e-13  # the share of an additive table that its fitted effects can leave


class Panel:
    """Observed entries, and the loss on them with the effects minimised out."""

    def __init__(self, observed: Observations) -> None:
        self._values, self._pattern = np.asarray(observed.values, float), observed.pattern()
        self._effects = TwoWayEffects(self._pattern, observed.weights)
        targets = self._effects.residual(self._values)
        if np.linalg.norm(targets) <= ROUNDING * np.linalg.norm(self._values):
            targets[:] = 0
        self.datafit = ArrayDatafit(
            EntriesWithoutEffects(self._pattern, self._effects),
            Squared(observed.weights),
            targets,
        )

    def offsets(self, matrix: LowRank) -> Offsets:
        """The best effects beside this matrix."""
        return Offsets(*self._effects.fit(self._values - self._pattern.measure(matrix)))


def read_panel(given: EntryData, scale: bool, max_rank: int | None) -> tuple[Task, Task]:
    """The task about the grand mean, as given, and as it is solved: perhaps transposed."""
    task = Task.read(given, "global", False, True, max_rank)
    observed = task.observed.blocks.whole
    if scale and (spread := task.observed.mean_square**0.5):
        observed, size = observed.with_values(observed.values / spread), task.units.matrix * spread
        units = Units(1.0, task.weight, task.units.constant / size / size)
        task = replace(
            task, observed=EntryData.of(observed), scales=task.scales * spread, units=units
        )
    triples = observed.indices, observed.rows, observed.values, observed.weights
    transpose = Observations.from_triples(observed.shape[::-1], *triples)
    if _precedence(transpose) <= _precedence(observed):
        return task, task
    solved = Task.read(EntryData.of(transpose), None, False, True, max_rank)
    units = replace(task.units, transposed=True)
    return task, replace(solved, observed=EntryData.of(transpose), center="global", units=units)


def select_penalty(run: Run, task: Task, panel: Panel) -> Choice:
    """The convex fit that best predicts held-out entries; with too few, the effects alone."""
    split = hold_out_cells(task, run.rng)
    if split is None:
        return Choice(run.problem(panel.datafit, TraceBall(0.0)), signal_norm=0.0)
    train = Panel(split.train.blocks.whole)

    def losses(matrix: LowRank) -> Array:
        return entry_losses(split.test, train.offsets(matrix), matrix)

    return path_choice(run, panel.datafit, *walk_path(run, train.datafit, losses), split.growth)


def panel_model(panel: Panel, convex: Result, transposed: bool) -> LowRankFit:
    """The optimum as the table was given. A new row's effect is one more factor, unpenalised."""
    matrix, offsets = convex.matrix, panel.offsets(convex.matrix)
    if transposed:
        matrix, offsets = matrix.adjoint(), Offsets(offsets.columns, offsets.rows)
    model = LowRankFit.convex(offsets, matrix, convex.alpha)
    loadings, _, noise, *_ = model.row_model
    variance = FLAT_PRIOR * max(noise[0], (loadings**2).sum(axis=1).mean())
    row_model = model.row_model._replace(
        loadings=np.column_stack([loadings, np.zeros(len(loadings))]),
        level=np.append(np.zeros(matrix.rank), np.sqrt(variance)),
    )
    return replace(model, row_model=row_model)


def _precedence(observed: Observations) -> tuple[int, bytes, bytes, bytes]:
    """Orders a table and its transpose: the taller first, and a square one by its contents."""
    if observed.shape[0] != observed.shape[1]:
        return observed.shape[0], b"", b"", b""
    layout = (np.asarray(part, np.int64).tobytes() for part in (observed.indptr, observed.indices))
    return 0, next(layout), next(layout), np.asarray(observed.values, np.float32).tobytes()
