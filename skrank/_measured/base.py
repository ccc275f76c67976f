"""The fit that phase retrieval and matrix sensing share."""

from abc import abstractmethod
from functools import partial
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array, typical_size
from skrank._backend.warnings import warn
from skrank._data.measurements import require_adjoint
from skrank._data.units import Units
from skrank._fitting.base import RecoveryWarning
from skrank._fitting.noise import OUTLIER_CUT, robust_scale
from skrank._fitting.parameters import given
from skrank._fitting.run import Run, require_room
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem

from . import diagnosis
from .data import Rows, ScaledRows, load, sample_rows
from .interface import MeasurementModel
from .levels import LEAST_THRESHOLD
from .refit import Model, refit
from .request import Request
from .selection import Plan, select
from .trials import degrees_of_freedom


def _require_finite(convex: Result, problem: Problem) -> None:
    rows: Any = problem.datafit
    if rows.loss.infinite_at_zero and rows.stacked(partial(_unlit, matrix=convex.matrix)).any():
        raise ValueError(
            "The Poisson loss is infinite: y has counts where the model can have no intensity, as "
            "in a row of X that is 0, or under trace_bound=0. Set fit_intercept=True, or give "
            "those rows a weight of 0."
        )


def _unlit(rows: Any, matrix: LowRank) -> Array:
    return np.any((rows.measured(matrix) == 0) & (rows.targets > 0), keepdims=True)


class MeasurementRegressor(MeasurementModel):
    """Trial fits, the convex problem that they choose, a refit and a diagnosis."""

    refit: Any

    @abstractmethod
    def _keep(self, problem: Problem, convex: Result, model: LowRank, units: Units) -> None:
        """Store what this estimator predicts from; ``model`` is in the user's units."""

    def _fit_rows(self, X: Any, y: Any, sample_weight: Any, **guess: Any) -> Self:
        with self._fitting(X, y) as make_run:
            rows = self._read(X, y, sample_weight, reset=True)
            wanted = self._request(**guess)
            if rows.in_memory:
                require_adjoint(rows.whole.matrix)
            require_room(self._layout.shape, self.max_rank, self._layout.hermitian)
            data = load(rows, self._layout, wanted)
            loss = self._convex_loss(data, wanted)
            unit = data.scales.target  # `**` would raise where a product overflows to infinity
            unit *= unit if loss in ("squared", "huber") else 1
            run = make_run(Units(data.scales.matrix, data.scales.weight * unit))

            selection = select(data, wanted, loss, run, self._warm_start(data.datafit, run.units))
            choice = selection.choice
            convex = run.solve(choice.problem, choice.start)
            _require_finite(convex, choice.problem)
            convex = convex.with_full_trace() if wanted.fixed_trace else convex
            model = refit(data, wanted, selection, convex, run)

            self._record(convex, run.units, choice)
            matrix = self._record_model(model.matrix, run.units)
            self._keep(choice.problem, convex, matrix, run.units)
            self._describe(data, wanted, selection, model, run)
            if rows.in_memory:
                self.outliers_ = self._flag_outliers(data, rows.whole, wanted, run)
        return self

    @abstractmethod
    def _request(self) -> Request: ...

    def _convex_loss(self, data: ScaledRows, wanted: Request) -> str:
        """The name of the loss to prove, once the data are known to allow it.

        Shrinkage does not lower the rank under a loss of intensities, so a large fit that chooses
        its own bound leaves that loss to the refit.
        """
        automatic = self.alpha is None and given(self.trace_bound) is None
        relaxed = automatic and self.refit and data.layout.large and not wanted.on_residuals
        loss = "squared" if relaxed else wanted.loss
        kinked = loss == "absolute" or (
            not (relaxed or wanted.on_residuals) and wanted.intercept and data.least == 0
        )
        fast = self.solver in ("auto", "factored")
        if not data.rows.in_memory and (wanted.bound is not None or kinked or not fast):
            raise ValueError(
                "A Dask array needs solver='auto' or 'factored', and takes no outlier_bound, "
                "sparse_bound or loss='absolute', and no intercept beside counts of 0. For those, "
                "pass X.compute()."
            )
        return loss

    def _describe(
        self, data: ScaledRows, wanted: Request, selection: Plan, model: Model, run: Run
    ) -> None:
        for stale in ("huber_threshold_", "outliers_"):
            self.__dict__.pop(stale, None)
        if wanted.loss == "huber":
            self.huber_threshold_ = float(selection.threshold * data.scales.target)
        if hasattr(self, "path_"):
            self.path_["alpha"][self.path_["chosen"]] = self.alpha_
        intercept = model.intercept * data.scales.target + data.scales.offset
        several = data.layout.kind == "outputs"
        self.intercept_ = (
            intercept + np.zeros(data.layout.shape[1]) if several else float(intercept)
        )
        rank = min(self.rank_, selection.fit.rank if selection.fit else 1)
        if selection.fit and (why := diagnosis.uneven(selection.fitter, model.matrix)):
            warn(why, RecoveryWarning)
        elif (data.mean or data.least) and (
            doubt := diagnosis.structural(data, wanted, rank) or model.doubt
        ):
            warn(
                f"The data do not determine the solution: {doubt}. "
                + diagnosis.remedy(data, wanted),
                RecoveryWarning,
            )

    def _flag_outliers(self, data: ScaledRows, rows: Rows, wanted: Request, run: Run) -> Array:
        if not wanted.robust:
            return np.zeros(rows.y.shape, bool)
        residuals, datafit = self._predict(rows.matrix) - rows.y, data.datafit
        share = degrees_of_freedom(datafit, self.rank_) / datafit.count if run.refits else 0.0
        sampled = sample_rows(rows)
        least = 10 * LEAST_THRESHOLD * typical_size(rows.y[sampled] - data.scales.offset)
        if wanted.loss == "huber" and (wanted.threshold or not run.refits):
            least = self.huber_threshold_
        scales = np.apply_along_axis(robust_scale, 0, residuals[sampled], share)
        return np.abs(residuals) > np.maximum(OUTLIER_CUT * scales, least)
