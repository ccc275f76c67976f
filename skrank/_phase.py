"""Phase retrieval: a signal from the intensities of its measurements."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.measurements import read_matrix
from skrank._data.units import Units
from skrank._fitting.parameters import AUTO, NON_NEGATIVE, NONE, POSITIVE, given, one_of
from skrank._measured.base import MeasurementRegressor
from skrank._measured.eigengap import eigengap_bound
from skrank._measured.initial_fit import FactoredFit
from skrank._measured.interface import real_columns
from skrank._measured.start import fit_amplitudes, fit_plausible_amplitudes, spectral_start
from skrank._measured.task import MeasurementTask
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import Regularizer, TraceBall
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock, SparseBlock

LONG_SIGNAL = 2000  # beyond which the automatic bound is set by cost
SEARCH_RANK = 3  # spare ranks let the initial fit out of a local minimum


class RankOnePhaseRecovery(MeasurementRegressor):
    """Recover a real or complex signal x from ``y ≈ abs(X @ x)**2``.

    It minimises ``½ Σ (aᵢᵀ W āᵢ − yᵢ)²`` over ``W ⪰ 0`` with ``Tr W ≤ τ``, where the ``aᵢ`` are
    the rows of X and W stands for ``xxᴴ``. W is never formed. The signal is complex if X is.
    A `RecoveryWarning` says when the data do not determine it.

    Parameters
    ----------
    trace_bound : float or "auto", default="auto"
        The bound τ. "auto" sets it from the noise that an unpenalised low-rank fit leaves.
    alpha : float, default=None
        A number selects the penalised form, ``loss + alpha·‖W‖*``.
    refit : bool or "auto", default="auto"
        End with an unconstrained rank-one fit. "auto": only if the bound was automatic.
    measurement : {"quadratic", "bilinear"}, default="quadratic"
        With "bilinear", X is ``[A | B]`` and ``yᵢ = aᵢᵀ W bᵢ``; for complex X,
        ``y ≈ ((A @ x) * (B @ x).conj()).real``.
    loss : {"squared", "huber", "absolute"}, default="squared"
        The last two resist gross errors in y.
    huber_threshold : float or "auto", default="auto"
        Where the Huber loss turns linear, in the unit of y.
    outlier_bound : float, default=None
        An ℓ1 bound on a vector of gross errors in y, which is fitted with W.
    solver : str, default="auto"
        All solvers reach the same optimum, and "auto" is the fastest.
    beta, gap_estimate : float or "auto", default="auto"
        The smoothness of the loss and an estimate of the eigengap, for solvers that use them.
    step : {"line_search", "quadratic_bound", "fixed"}, default="line_search"
        The step rule of the Frank-Wolfe solvers.
    svd_rank, batch_size : int or "auto", default="auto"
        The rank of truncated projections, and the batch of ``solver="sgd"``.
    max_rank : int, default=None
        A cap on the rank of the iterates, for memory.
    tol : float, default=1e-4
        Stop when ``dual_gap_ ≤ tol · max(objective_, tol · objective at W = 0)``.
    max_iter : int, default=1000
        The most iterations of the convex solver.
    warm_start : bool, default=False
        With a numeric bound or penalty, start from the last fit.
    random_state : int, Generator or RandomState, default=None
        Seeds the eigensolvers. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads.
    verbose : int, default=0
        1 shows a progress bar of the gap.

    Attributes
    ----------
    signal_ : ndarray of shape (n,)
        The signal, with its largest entry real and positive.
    eigengap_bound_ : float
        Above 0, it proves that the convex optimum is unique and of rank one; with ``alpha``, that
        every optimum is a multiple of one such matrix, perhaps zero. It is not above 0 without
        noise, and NaN for the absolute loss.
    outliers_ : ndarray of bool, of shape (n_measurements,)
        Where the residual exceeds 3.5 robust standard deviations, and the Huber threshold too if
        it was given or there is no refit. All False for plain least squares; not set by a fit to a
        Dask array.
    huber_threshold_ : float
        The threshold used, with ``loss="huber"``.
    objective_, dual_gap_ : float
        The convex objective before any refit, and how far above its optimum it can be.
    converged_ : bool
    n_iter_ : int
    trace_bound_, alpha_ : float
        Both forms of the regularisation.
    rank_, components_, singular_values_
        The rank of the final model, its right vectors as rows, and its values.
    convex_rank_, eigengap_
        The rank of the convex solution, and the gap in the gradient's spectrum just past it.
    history_ : dict of ndarray
        The convex solver's progress.
    path_ : dict of ndarray
        With an automatic bound, the unpenalised fits up to the chosen rank: ``rank``,
        ``trace_bound``, the noise level ``error``, and the penalty ``alpha`` that admits no more;
        ``chosen`` marks the last.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Notes
    -----
    `transform` gives the measurements with their signs or phases restored: ``X @ signal_`` as a
    column, or ``A @ signal_`` and ``B @ signal_`` if bilinear. For a complex signal it gives the
    real parts and then the imaginary parts.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import RankOnePhaseRecovery
    >>> X = np.random.default_rng(0).standard_normal((40, 4))
    >>> y = (X @ [1.0, -2.0, 0.5, 3.0]) ** 2
    >>> RankOnePhaseRecovery().fit(X, y).signal_.round(2)
    array([ 1. , -2. ,  0.5,  3. ])
    """

    _rules = {
        "measurement": one_of("quadratic", "bilinear"),
        "loss": one_of("squared", "huber", "absolute"),
        "huber_threshold": AUTO | POSITIVE,
        "outlier_bound": NONE | NON_NEGATIVE,
    }

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        refit: bool | str = "auto",
        measurement: str = "quadratic",
        loss: str = "squared",
        huber_threshold: float | str = "auto",
        outlier_bound: float | None = None,
        solver: str = "auto",
        beta: float | str = "auto",
        gap_estimate: float | str = "auto",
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
        self.measurement = measurement
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.outlier_bound = outlier_bound
        self.solver = solver
        self.beta = beta
        self.gap_estimate = gap_estimate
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

    @property
    def _robust(self) -> bool:
        return self.loss != "squared" or bool(self.outlier_bound)

    def _read_X(self, X: Any, reset: bool = False) -> Any:
        matrix = read_matrix(X, allow_complex=True)
        self._check_width(X, matrix, reset)
        if self.measurement == "bilinear" and matrix.shape[1] % 2:
            raise ValueError(
                f"With measurement='bilinear', X is [A | B] with halves of equal width, but it has "
                f"{matrix.shape[1]} feature(s). Pass np.hstack([A, B])."
            )
        if reset:
            size = matrix.shape[1] // (2 if self.measurement == "bilinear" else 1)
            self._layout_fields = self.measurement, (size, size), True
        return matrix

    def _block(self, units: Units, target_unit: float) -> SparseBlock | None:
        radius = given(self.outlier_bound, target_unit)
        return None if radius is None else BoundedBlock(L1(), float(radius))

    def _search(self, task: MeasurementTask) -> FactoredFit:
        fitter, datafit = task.fitter, task.data.datafit
        start = datafit.zero()
        if self.measurement == "quadratic":
            start = spectral_start(datafit, fitter.robust, task.run.rng)
            if fitter.robust:
                start = fit_plausible_amplitudes(datafit, start)
            else:
                start = fit_amplitudes(datafit, start, fitter.precision)
        wide = fitter.search(start, min(SEARCH_RANK, task.problem.rank_limit))
        fit = wide if wide.matrix.rank <= 1 else fitter.converge(wide.matrix.select(slice(1)))
        for earlier, _ in fitter.path if fit is not wide else ():
            fit = fitter.better(fit, earlier) if earlier.matrix.rank == 1 else fit
        if fit.exact or fit.threshold == fitter.least_threshold < fitter.easy_threshold:
            return fit
        if datafit.count < 3 * datafit.shape[0]:
            task.doubt = "with under three measurements an unknown, a wrong signal passes for noise"
        elif fit is not wide and fitter.scale(wide.matrix) < 0.3 * fitter.scale(fit.matrix):
            task.doubt = f"a mixture of {wide.matrix.rank} signals fits far better than any one did"
        return fit

    def _affordable_bound(self, task: MeasurementTask) -> Regularizer | None:
        # With noise, the convex optimum near the true trace has a rank that grows with the size.
        size = task.problem.datafit.shape[0]
        if size <= LONG_SIGNAL or not task.run.refits or task.initial_fit().exact:
            return None
        return TraceBall(task.initial_fit().matrix.trace_norm * LONG_SIGNAL / (2 * size))

    def _keep(self, task: MeasurementTask, result: Result, model: LowRank) -> None:
        self.signal_ = model.select(slice(1)).factors()[1].sum(axis=1)
        self.eigengap_bound_ = eigengap_bound(task.problem, result) * task.run.units.gradient
        images = 2 if self.measurement == "bilinear" else 1
        self._n_features_out = images * (2 if np.iscomplexobj(self.signal_) else 1)

    def _images(self, matrix: Any) -> list[Array]:
        return [design.apply(self.signal_[:, None]) for design in self._layout.designs(matrix)]

    def _predict(self, matrix: Any) -> Array:
        images = self._images(matrix)
        return np.ascontiguousarray((images[0] * images[-1].conj()).real[:, 0])

    def _transform(self, matrix: Any) -> Array:
        return real_columns(np.hstack(self._images(matrix)), self.signal_)
