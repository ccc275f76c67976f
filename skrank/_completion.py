"""Matrix completion as an imputer."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._base import TraceNormEstimator
from ._fold_in import fold_in
from ._input import check_features, column_label, read_observations
from ._memory import require_memory
from ._observations import Observations
from ._offsets import Offsets, column_means, fit_offsets
from ._parameters import FLAG, one_of
from ._run import Run, Units
from ._selection import largest_alpha, walk_path
from ._solvers.arrays import Array
from ._solvers.driver import Result


class TraceNormMatrixCompletion(OneToOneFeatureMixin, TransformerMixin, TraceNormEstimator):
    """Fill the holes of a matrix from a low-rank model."""

    _rules = {"center": one_of("columns", "both", "global", None), "scale": FLAG}

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        refit: bool | str = "auto",
        center: str | None = "columns",
        scale: bool = True,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        solver: str = "auto",
        beta: float | str = "auto",
        step: str = "line_search",
        svd_rank: int | str = "auto",
        batch_size: int | str = "auto",
        max_rank: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.trace_bound = trace_bound
        self.alpha = alpha
        self.refit = refit
        self.center = center
        self.scale = scale
        self.min_value = min_value
        self.max_value = max_value
        self.solver = solver
        self.beta = beta
        self.step = step
        self.svd_rank = svd_rank
        self.batch_size = batch_size
        self.max_rank = max_rank
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        with self._fitting() as run:
            observed = read_observations(X)
            check_features(self, X, observed.shape, reset=True)
            if not len(observed.values):
                raise ValueError("X has no observed entries. At least one is needed.")
            counts = np.bincount(observed.indices, minlength=observed.shape[1])
            if len(empty := np.flatnonzero(counts == 0)):
                names = ", ".join(column_label(X, j) for j in empty[:10])
                warnings.warn(f"No values in column {names}: filled from offsets.", stacklevel=2)
            offsets, unit = fit_offsets(observed, self.center, self.scale)
            run.units = Units(unit, unit**2)
            residuals, self._row_offsets = offsets.residuals(observed)
            result = self._solve(run, residuals)
            self._record(result, run.units)
            model = self._record_model(result.matrix, run.units).scaled(1 / unit)
            self._offsets = offsets.columns, offsets.scales, offsets.row_ridge
            self._means = column_means(observed)
            self._row_factors, self._loadings = model.factors()
            self._ridge = max(result.alpha, 1e-9 * model.values.max(initial=0))
        return self

    def _solve(self, run: Run, residuals: Observations) -> Result:
        misfit = residuals.misfit()
        if run.domain is not None:
            return run.solve(run.problem(misfit, run.domain), self._warm_start(misfit, run.units))
        held = run.rng.random(len(residuals.values)) < 0.1
        if held.sum() < 5:
            return run.solve_chosen(misfit, 1e-3 * largest_alpha(run, misfit), None)
        test = residuals.subset(held).misfit()
        path = walk_path(
            run, residuals.subset(~held).misfit(), lambda W: test.evaluate(W).tally.loss
        )
        self.path_ = path.as_arrays(run.units)
        return run.solve_chosen(misfit, path.best_alpha, path.best)

    def _read(self, X: Any) -> Observations:
        check_is_fitted(self)
        observed = read_observations(X)
        check_features(self, X, observed.shape, reset=False)
        return observed

    def transform(self, X: Any) -> Array:
        observed = self._read(X)
        require_memory(
            8.0 * observed.shape[0] * observed.shape[1], "The filled matrix", "Use predict_entries."
        )
        offsets = Offsets(*self._offsets)
        residuals, rows = offsets.residuals(observed)
        filled = fold_in(residuals, self._loadings, self._ridge)[0] @ self._loadings.T
        filled = offsets.columns + offsets.scales * (filled + rows[:, None])
        filled = np.clip(filled, self.min_value, self.max_value)
        filled[observed.rows, observed.indices] = observed.values
        return filled

    def predict_entries(self, rows: Any, cols: Any) -> Array:
        columns, scales, _ = self._offsets
        values = np.einsum("ek,ek->e", self._row_factors[rows], self._loadings[cols])
        return columns[cols] + scales[cols] * (values + self._row_offsets[rows])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags
