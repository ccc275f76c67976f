"""The fit that phase retrieval and matrix sensing share."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
from sklearn.metrics import d2_absolute_error_score
from sklearn.utils.validation import check_is_fitted

from .._base import RecoveryWarning, TraceNormEstimator
from .._input import check_features
from .._parameters import given
from .._run import Run, Units, working_unit
from .._solvers.arrays import Array, typical_size
from .._solvers.designs import Design
from .._solvers.domains import Domain, TracePenalty
from .._solvers.driver import Result
from .._solvers.losses import Absolute, Huber, Loss, Squared
from .._solvers.low_rank import LowRank
from .._solvers.measurements import Measurement
from .._solvers.misfit import ArrayMisfit
from .._solvers.problem import Problem
from .._solvers.sparse_blocks import SparseBlock
from . import diagnosis
from .choice import choose_threshold, limited, solve_from_pilot
from .noise import OUTLIER_CUT, freedom, robust_spread
from .pilot import LEAST_THRESHOLD, Fit, Pilot
from .reading import (
    WeightedMisfit,
    entry_size,
    make_design,
    merge_repeats,
    read_vector,
    read_weights,
    require_adjoint,
    weighted_sample,
)

TRIAL_ITERATIONS = 12


@dataclass(eq=False)
class Task:
    """One fit's data in the solver's units, and what has been learned about them so far."""

    run: Run
    problem: Problem
    designs: list[Design]
    target_unit: float
    pilot: Pilot
    fit: Fit | None = None  # the pilot's answer, if anything needed it
    rough: Result | None = None  # a convex fit made on the way to that answer
    doubt: str | None = None


class MeasurementRegressor(
    ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin, TraceNormEstimator, ABC
):
    """A regressor whose prediction for a row of X is a linear measurement of a low-rank matrix."""

    measurement: str
    loss: str
    huber_threshold: Any
    tol: float

    @abstractmethod
    def _read_X(self, X: Any, reset: bool) -> Any:
        """X as a finite array, sparse matrix or operator with two axes."""

    @abstractmethod
    def _parts(self, matrix: Any) -> list[Any]:
        """The factors of the measurements: X twice if they are quadratic, A and B, or X alone."""

    @abstractmethod
    def _form(self, designs: list[Design]) -> Measurement: ...

    @abstractmethod
    def _block(self, units: Units, target_unit: float) -> SparseBlock | None: ...

    @abstractmethod
    def _search(self, task: Task) -> Fit:
        """The unpenalised fit that the automatic choices rest on."""

    @abstractmethod
    def _keep(self, task: Task, result: Result, model: LowRank) -> None:
        """Store what this estimator predicts from; ``model`` is in the user's units."""

    @abstractmethod
    def _predict(self, matrix: Any) -> Array: ...

    @property
    def _robust(self) -> bool:
        return self.loss != "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recover the matrix from its measurements.

        Parameters
        ----------
        X : array, data frame, sparse matrix or LinearOperator
            One row for each measurement, laid out as ``measurement`` says.
        y : array of shape (n_measurements,)
            The measured values, which are real.
        sample_weight : array of shape (n_measurements,), default=None
            The weight of each measurement's loss.

        Returns
        -------
        self
        """
        with self._fitting() as run:
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            matrix = self._read_X(X, reset=True)
            y = read_vector(y, "y", matrix.shape[0])
            weights = read_weights(sample_weight, len(y))
            require_adjoint(matrix)
            for stale in ("path_", "huber_threshold_"):
                self.__dict__.pop(stale, None)

            task = self._prepare(run, matrix, y, weights)
            result = self._solve(task)
            self._record(result, run.units)
            model = self._refit(task, result) if run.refits else result.matrix
            self._keep(task, result, self._record_model(model, run.units))
            self._record_path(task)
            self.outliers_ = self._flag_outliers(task, matrix, y, weights)
            if doubt := self._doubt(task, model):
                warnings.warn(
                    f"The data do not determine the solution: {doubt}. Add measurements, or more "
                    "varied ones.",
                    RecoveryWarning,
                    stacklevel=2,
                )
        return self

    def _designs(self, matrix: Any, rescale: bool = False) -> tuple[list[Design], float]:
        """The distinct designs, and the factor that their scales put on a measurement."""
        parts = self._parts(matrix)
        distinct = parts[:1] if parts[0] is parts[-1] else parts
        scales = [1 / working_unit(entry_size(part)) if rescale else 1.0 for part in distinct]
        factor = scales[0] * scales[-1] if len(parts) == 2 else scales[0]
        return list(map(make_design, distinct, scales)), factor

    def _prepare(self, run: Run, matrix: Any, y: Array, weights: Array | None) -> Task:
        if self._block(Units(), 1.0) is None:  # a bound on errors counts each row apart
            matrix, y, weights = merge_repeats(matrix, y, weights)
        weight_unit = 1.0
        if weights is not None:
            y, weight_unit = np.where(weights > 0, y, 0.0), float(weights[weights > 0].mean())
            weights = None if np.ptp(weights) == 0 else weights / weight_unit
        designs, factor = self._designs(matrix, rescale=True)
        unit = working_unit(typical_size(y) if self._robust else float(np.abs(y).max()))
        loss_unit = weight_unit * unit * (1 if self.loss == "absolute" else unit)
        run.units = Units(unit * factor, loss_unit)
        if not all(0 < size < np.inf for size in (run.units.matrix, loss_unit)):
            raise ValueError(
                "At this scale of X and y, the solution or its objective is beyond the range of "
                "floating point. Rescale them."
            )

        misfit = WeightedMisfit(self._form(designs), Squared(weights), y / unit)
        threshold = given(self.huber_threshold, unit) if self.loss == "huber" else None
        pilot = Pilot(misfit, threshold if self._robust else np.inf, self.tol, run.rng)
        block = self._block(run.units, unit)
        problem = run.problem(misfit, run.domain or TracePenalty(0.0), block=block)
        return Task(run, problem, designs, unit, pilot)

    def _pilot_fit(self, task: Task) -> Fit:
        task.fit = task.fit or self._search(task)
        return task.fit

    def _solve(self, task: Task) -> Result:
        run = task.run
        domain = run.domain or self._affordable_bound(task)
        task.problem = replace(task.problem, domain=domain or task.problem.domain)
        if self.loss != "huber":
            return self._solve_under(
                task, run, Absolute() if self.loss == "absolute" else None, domain
            )
        if threshold := given(self.huber_threshold, task.target_unit):
            return self._solve_under(task, run, Huber(float(threshold)), domain)
        fit = self._pilot_fit(task)
        threshold = choose_threshold(task.pilot, fit, domain)
        # A tiny threshold is quick only while the convex optimum stays that close to the data.
        while run.settings.solver == "auto" and threshold < task.pilot.easy_threshold:
            brief = limited(run, min(self.max_iter, TRIAL_ITERATIONS))
            result = self._solve_under(task, brief, Huber(threshold), domain)
            if result.converged or self.max_iter <= TRIAL_ITERATIONS:
                return result
            threshold *= 30
        return self._solve_under(task, run, Huber(threshold), domain)

    def _solve_under(
        self, task: Task, run: Run, loss: Loss | None, domain: Domain | None
    ) -> Result:
        if isinstance(loss, Huber):
            self.huber_threshold_ = float(loss.knee * task.target_unit)
        misfit = task.problem.misfit if loss is None else task.problem.misfit.with_loss(loss)
        task.problem = replace(task.problem, misfit=misfit)
        if domain is None:
            return self._solve_chosen(task, run)
        start = self._warm_start(misfit, task.run.units) or (task.fit and task.fit.matrix)
        return run.solve(task.problem, start)

    def _affordable_bound(self, task: Task) -> Domain | None:
        """An automatic bound set by cost, where the one that noise suggests is out of reach."""
        return None

    def _solve_chosen(self, task: Task, run: Run) -> Result:
        return solve_from_pilot(run, task.problem, self._pilot_fit(task))

    def _refit(self, task: Task, result: Result) -> LowRank:
        """Drop the ranks that only fit noise, and undo the shrinkage of the others."""
        if not result.matrix.rank:
            return result.matrix
        fit = self._pilot_fit(task)
        pilot, rank = task.pilot, min(result.matrix.rank, fit.matrix.rank)
        if rank < fit.matrix.rank:
            fit = pilot.settle(result.matrix)
        elif not fit.exact:
            fit = pilot.better(fit, pilot.settle(result.matrix.select(slice(rank))))
        model = pilot.finish(fit)
        assert isinstance(pilot.misfit, ArrayMisfit)
        task.doubt = task.doubt or diagnosis.rival(pilot, fit, task.run.rng)
        if not fit.exact:
            task.doubt = task.doubt or diagnosis.only_noise(pilot, pilot.misfit, model)
        return model

    def _doubt(self, task: Task, model: LowRank) -> str | None:
        if not task.problem.data.targets.any():
            return None
        rank = min(model.rank, task.fit.matrix.rank if task.fit else 1)
        return (
            diagnosis.too_few(task.problem.misfit, rank)
            or (diagnosis.unseen(task.designs) if self.measurement != "linear" else None)
            or (diagnosis.disconnected(*task.designs) if self.measurement == "quadratic" else None)
            or task.doubt
        )

    def _record_path(self, task: Task) -> None:
        if task.fit is None or task.run.domain is not None:
            return
        units, last = task.run.units, task.fit
        steps = [(fit, top) for fit, top in task.pilot.path if fit.matrix.rank < last.matrix.rank]
        fits = [*(fit for fit, _ in steps), last]
        self.path_ = {
            "alpha": np.array([*(top * units.gradient for _, top in steps), self.alpha_]),
            "trace_bound": np.array([fit.matrix.trace_norm for fit in fits]) * units.matrix,
            "rank": np.array([fit.matrix.rank for fit in fits]),
            "error": np.sqrt([fit.variance for fit in fits]) * task.target_unit,
        }

    def _flag_outliers(self, task: Task, matrix: Any, y: Array, weights: Array | None) -> Array:
        if not self._robust:
            return np.zeros(len(y), bool)
        residuals, misfit = self._predict(matrix) - y, task.problem.misfit
        share = freedom(misfit, self.rank_) / misfit.count
        spread = robust_spread(weighted_sample(residuals, weights), share if task.run.refits else 0)
        least = LEAST_THRESHOLD * 10 * typical_size(weighted_sample(y, weights))
        if self.loss == "huber" and (self.huber_threshold != "auto" or not task.run.refits):
            least = self.huber_threshold_
        return np.abs(residuals) > max(OUTLIER_CUT * spread, least)

    def _check_width(self, X: Any, matrix: Any, reset: bool) -> None:
        named = hasattr(X, "columns")
        check_features(self, X if named else None, matrix.shape, reset=reset)

    def _read_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._read_X(X, reset=False)

    def predict(self, X: Any) -> Array:
        """The measurements that the fitted matrix gives.

        Parameters
        ----------
        X : array, data frame, sparse matrix or LinearOperator
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_measurements,)
        """
        matrix = self._read_fitted(X)
        with self._threads():
            return self._predict(matrix)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D² on the absolute error: 1 is perfect, and 0 is no better than the median of ``y``.

        Unlike R², it still ranks models when ``y`` holds gross errors.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        y = read_vector(y, "y", len(predicted))
        weights = read_weights(sample_weight, len(y))
        return float(d2_absolute_error_score(y, predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the checks' data are linear in X
        return tags


def real_columns(images: Array, fitted: Array) -> Array:
    """For a complex model, the real parts of the columns and then their imaginary parts."""
    if np.iscomplexobj(fitted):
        return np.hstack([images.real, images.imag])
    if np.iscomplexobj(images):
        raise ValueError("Complex data not supported by a model that was fitted to a real X.")
    return images
