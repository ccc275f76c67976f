"""Phase retrieval: a signal from the intensities of its measurements."""

from typing import Any, Self

from skrank._fitting.family import Family
from skrank._fitting.parameters import AUTO, FLAG, NON_NEGATIVE, NONE, POSITIVE, one_of
from skrank._measured.model import SignalModel
from skrank._measured.read import read_intensities
from skrank._measured.refit import refit
from skrank._measured.regressor import MeasurementRegressor
from skrank._measured.select import select
from skrank._measured.specification import INTENSITY_LOSSES


class RankOnePhaseRecovery(MeasurementRegressor):
    """Recover a real or complex signal x from ``y ≈ abs(X @ x)**2``.

    It minimises ``½ Σ (aᵢᵀ W āᵢ − yᵢ)²`` over ``W ⪰ 0`` with ``Tr W ≤ τ``, where the ``aᵢ`` are
    the rows of X and W stands for ``xxᴴ``. W is never formed. By default it also finds the
    noise, a background and the scaling of X. Beside a number in ``trace_bound`` or ``alpha``, every
    "auto" is the plain choice: a squared loss, no intercept, no scaling and a signal of X's type.
    A `RecoveryWarning` says when the data do not determine it.

    Parameters
    ----------
    signal_type : {"auto", "real", "complex", "nonnegative"}, default="auto"
        "auto" is complex if X is, or if no real signal fits. Behind a real X, a complex signal is
        known only up to conjugation. "nonnegative" constrains the refit of the real problem.
    loss : {"auto", "squared", "huber", "absolute", "poisson", "amplitude"}, default="auto"
        "auto" is squared, Huber or Poisson, as the data show. "huber" and "absolute" resist gross
        errors in y. For photon counts, with μ the predicted intensity, "poisson" is
        ``Σ μ − y + y·log(y/μ)`` and "amplitude" is ``½ Σ (√μ − √y)²``.
    fit_intercept : bool or "auto", default="auto"
        Add an unpenalised constant to y, such as a background. "auto": where the data show one.
    scale : bool, "whiten" or "auto", default="auto"
        True gives the columns of X a norm of 1. "whiten" makes an array X
        orthonormal. The bound and ``init`` are then those of the scaled problem, and the results
        are in your units. "auto" leaves a well-conditioned X alone.
    trace_ratio : float, default=None
        τ as a multiple of the trace norm of the signal, as an automatic fit estimates it.
    trace_bound : float or "auto", default="auto"
        The bound τ. "auto" sets it from the noise that an unpenalised low-rank fit leaves.
    alpha : float, default=None
        A number selects the penalised form, ``loss + alpha·‖W‖*``.
    refit : bool or "auto", default="auto"
        End with an unconstrained rank-one fit. "auto": only if the bound was automatic.
    measurement : {"quadratic", "bilinear"}, default="quadratic"
        With "bilinear", X is ``[A | B]`` and ``yᵢ = aᵢᵀ W bᵢ``; for complex X,
        ``y ≈ ((A @ x) * (B @ x).conj()).real``.
    huber_threshold : float or "auto", default="auto"
        Where the Huber loss turns linear, in the unit of y.
    outlier_bound : float, default=None
        An ℓ1 bound on a vector of gross errors in y, which is fitted with W.
    solver : str, default="auto"
        All solvers reach the same optimum, and "auto" is the fastest.
    beta, gap_estimate : float or "auto", default="auto"
        The smoothness of the loss and an estimate of the eigengap, for solvers that use them.
    step : {"line_search", "quadratic_bound", "fixed", "theorem"}, default="line_search"
        The step rule of the Frank-Wolfe solvers.
    init : {"auto", "spectral"} or array, default="auto"
        Where the solver starts: "spectral" is the papers' start. An array is the matrix W: pass a
        guess of the signal to `fit`.
    svd_rank, batch_size : int or "auto", default="auto"
        The rank of truncated projections, and the batch of ``solver="sgd"``.
    max_rank : int, default=None
        A cap on the rank of the iterates, for memory.
    tol : float, default=1e-4
        Stop when ``dual_gap_ ≤ tol · max(objective_, tol · objective at W = 0)``. For the Poisson
        and amplitude losses, the best constant stands in for W = 0.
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
    intercept_ : float
        The background; 0 without ``fit_intercept``.
    eigengap_bound_ : float
        Above 0, it proves that the convex optimum is unique and of rank one; with ``alpha``, that
        every optimum is a multiple of one such matrix, perhaps zero. It is not above 0 without
        noise, and NaN for the absolute, Poisson and amplitude losses.
    outliers_ : ndarray of bool, of shape (n_measurements,)
        Where the residual exceeds 3.5 standard deviations of the noise, and the Huber threshold too
        if it was given or there is no refit. All False if no gross errors were found or looked for;
        not set by a fit to a Dask array.
    huber_threshold_ : float
        The threshold used, if the loss is Huber's.
    objective_, dual_gap_ : float
        The convex objective before any refit, and how far above its optimum it can be.
    converged_ : bool
    n_iter_ : int
    trace_bound_, alpha_ : float
        Both forms of the regularisation.
    convex_params_ : dict
        The parameters that state the convex problem which was proved, with every automatic choice.
        A refitted signal longer than 128 is proved at a lower bound, with an intercept and a
        squared or Huber loss.
    refit_ : {"unshrunk", "nonnegative"} or None
        The kind of refit that gave the signal.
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
    column, or ``A @ signal_`` and ``B @ signal_`` if bilinear. For a complex X or signal it gives
    the real parts and then the imaginary parts.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import RankOnePhaseRecovery
    >>> X = np.random.default_rng(0).standard_normal((40, 4))
    >>> y = (X @ [1.0, -2.0, 0.5, 3.0]) ** 2
    >>> RankOnePhaseRecovery().fit(X, y).signal_.round(2)
    array([ 1. , -2. ,  0.5,  3. ])
    """

    _model_type = SignalModel
    _rules = {
        "measurement": one_of("quadratic", "bilinear"),
        "loss": one_of("auto", "squared", "huber", "absolute", *INTENSITY_LOSSES),
        "signal_type": one_of("auto", "real", "complex", "nonnegative"),
        "fit_intercept": AUTO | FLAG,
        "scale": one_of("auto", "whiten") | FLAG,
        "huber_threshold": AUTO | POSITIVE,
        "outlier_bound": NONE | NON_NEGATIVE,
    }

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        refit: bool | str = "auto",
        measurement: str = "quadratic",
        signal_type: str = "auto",
        loss: str = "auto",
        huber_threshold: float | str = "auto",
        outlier_bound: float | None = None,
        fit_intercept: bool | str = "auto",
        scale: bool | str = "auto",
        solver: str = "auto",
        beta: float | str = "auto",
        gap_estimate: float | str = "auto",
        step: str = "line_search",
        init: Any = "auto",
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
        self.trace_ratio = trace_ratio
        self.refit = refit
        self.measurement = measurement
        self.signal_type = signal_type
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.outlier_bound = outlier_bound
        self.fit_intercept = fit_intercept
        self.scale = scale
        self.solver = solver
        self.beta = beta
        self.gap_estimate = gap_estimate
        self.step = step
        self.init = init
        self.svd_rank = svd_rank
        self.batch_size = batch_size
        self.max_rank = max_rank
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, signal_init: Any = None) -> Self:
        """Recover the signal from its intensities.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            One row for each measurement, laid out as ``measurement`` says.
        y : array of shape (n_measurements,)
            The intensities, which may be NaN where the weight is 0. With an operator of
            `skrank.operators`, they may also be stacked in its ``pattern_shape``.
        sample_weight : array of shape (n_measurements,), default=None
            The weight of each measurement's loss. It may be stacked too, or be a single pattern.
        signal_init : array, default=None
            A guess at the signal, of any shape and scale, in place of the automatic start.

        Returns
        -------
        self
        """
        family = Family(read_intensities, select, refit)
        return self._fit(family, X, y, sample_weight=sample_weight, signal_init=signal_init)
