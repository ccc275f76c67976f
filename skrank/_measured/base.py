"""The fit that phase retrieval and matrix sensing share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array, typical_size
from skrank._backend.blocks import Blocks
from skrank._backend.warnings import warn
from skrank._data.measurements import merge_repeats, require_adjoint
from skrank._data.units import Units
from skrank._fitting.base import RecoveryWarning
from skrank._fitting.noise import OUTLIER_CUT, robust_scale
from skrank._fitting.parameters import given
from skrank._fitting.run import Run, require_room
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Absolute, Squared
from skrank._solvers.terms.regularizers import Regularizer, TracePenalty
from skrank._solvers.terms.sparse_blocks import SparseBlock

from . import diagnosis
from .data import Rows, load
from .datafits import sample_rows
from .initial_fit import LEAST_THRESHOLD, FactoredFit, InitialFitter
from .interface import MeasurementModel
from .noise import degrees_of_freedom
from .task import MeasurementTask


class MeasurementRegressor(MeasurementModel):
    """An initial fit, the convex problem that it chooses, a refit and a diagnosis."""

    measurement: str
    loss: str
    huber_threshold: Any
    tol: float

    @abstractmethod
    def _block(self, units: Units, target_unit: float) -> SparseBlock | None: ...

    @abstractmethod
    def _search(self, task: MeasurementTask) -> FactoredFit:
        """The unpenalised fit that the automatic choices rest on."""

    @abstractmethod
    def _keep(self, task: MeasurementTask, result: Result, model: LowRank) -> None:
        """Store what this estimator predicts from; ``model`` is in the user's units."""

    def _affordable_bound(self, task: MeasurementTask) -> Regularizer | None:
        """An automatic bound set by cost, where the one that noise suggests is out of reach."""
        return None

    def _refit(self, task: MeasurementTask, result: Result) -> LowRank:
        return task.refit(result.matrix)

    @property
    def _robust(self) -> bool:
        return self.loss != "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recover the matrix from its measurements.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            One row for each measurement, laid out as ``measurement`` says.
        y : array of shape (n_measurements,)
            The measured values, which are real.
        sample_weight : array of shape (n_measurements,), default=None
            The weight of each measurement's loss.

        Returns
        -------
        self
        """
        with self._fitting(X, y) as make_run:
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            for stale in ("path_", "huber_threshold_", "outliers_"):
                self.__dict__.pop(stale, None)
            rows = self._read(X, y, sample_weight, reset=True)
            task = self._prepare(make_run, rows)
            run = task.run
            task.regularizer = task.regularizer or self._affordable_bound(task)
            if self.loss == "huber":
                result = task.solve_huber(given(self.huber_threshold, task.data.scales.target))
                self.huber_threshold_ = task.threshold * task.data.scales.target
            else:
                result = task.solve(Absolute() if self.loss == "absolute" else Squared())
            self._record(result, run.units)
            model = self._refit(task, result) if run.refits else result.matrix
            self._keep(task, result, self._record_model(model, run.units))
            if run.regularizer is None:
                self.path_ = task.path(result.alpha)
            if isinstance(rows, Rows):
                self.outliers_ = self._flag_outliers(task, rows)
            self._warn_if_undetermined(task)
        return self

    def _prepare(self, make_run: Callable[[Units], Run], rows: Rows | Blocks) -> MeasurementTask:
        has_block = self._block(Units(), 1.0) is not None
        require_room(self._layout.shape, self.max_rank, self._layout.hermitian)
        if isinstance(rows, Rows):
            require_adjoint(rows.matrix)
            if not has_block:  # a bound on errors counts each row apart
                rows = Rows(*merge_repeats(rows.matrix, rows.y, rows.weights))
        elif has_block or self.loss == "absolute" or self.solver not in ("auto", "factored"):
            raise ValueError(
                "A Dask array needs solver='auto' or 'factored', loss='squared' or 'huber', and no "
                "outlier_bound or sparse_bound. For the others, pass X.compute()."
            )
        data = load(rows, self._layout, self._robust)
        unit = data.scales.target
        objective = data.scales.weight * unit * (1 if self.loss == "absolute" else unit)
        run = make_run(Units(data.scales.matrix, objective))
        threshold = given(self.huber_threshold, unit) if self.loss == "huber" else None
        fitter = InitialFitter(
            data.datafit, threshold if self._robust else np.inf, self.tol, run.rng
        )
        problem = run.problem(data.datafit, TracePenalty(0.0), block=self._block(run.units, unit))
        start = self._warm_start(data.datafit, run.units)
        return MeasurementTask(run, data, problem, fitter, self._search, run.regularizer, start)

    def _warn_if_undetermined(self, task: MeasurementTask) -> None:
        rank = min(self.rank_, task.fit.matrix.rank if task.fit else 1)
        doubt = diagnosis.structural(task.data, self.measurement, rank) or task.doubt
        if doubt and not task.data.all_zero:
            warn(
                f"The data do not determine the solution: {doubt}. Add measurements, or more "
                "varied ones.",
                RecoveryWarning,
            )

    def _flag_outliers(self, task: MeasurementTask, rows: Rows) -> Array:
        if not self._robust:
            return np.zeros(len(rows.y), bool)
        residuals, datafit = self._predict(rows.matrix) - rows.y, task.problem.datafit
        share = degrees_of_freedom(datafit, self.rank_) / datafit.count if task.run.refits else 0.0
        sampled = sample_rows(len(rows.y), rows.weights)
        scale = robust_scale(residuals[sampled], share)
        least = 10 * LEAST_THRESHOLD * typical_size(rows.y[sampled])
        if self.loss == "huber" and (self.huber_threshold != "auto" or not task.run.refits):
            least = self.huber_threshold_
        return np.abs(residuals) > max(OUTLIER_CUT * scale, least)
