"""A low-rank matrix from linear measurements, some of them grossly wrong."""

from numbers import Integral
from typing import Any, Self

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._fitting.family import Family
from skrank._fitting.parameters import AUTO, FLAG, NON_NEGATIVE, NONE, POSITIVE, Rule, one_of
from skrank._measured.model import MatrixModel
from skrank._measured.read import read_measurements
from skrank._measured.refit import refit
from skrank._measured.regressor import MeasurementRegressor
from skrank._measured.select import select

SHAPE = Rule(
    "a pair of whole numbers, each at least 1",
    lambda value: (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(isinstance(size, Integral) and int(size) >= 1 for size in value)
    ),
)


class HuberMatrixSensing(MeasurementRegressor):
    """Recover a low-rank matrix W from ``yᵢ ≈ ⟨Aᵢ, W⟩``, despite gross errors in y.

    It minimises ``Σ huber(⟨Aᵢ, W⟩ − yᵢ)`` subject to ``‖W‖* ≤ τ``, where ``huber(r)`` is ``r²/2``
    up to the threshold ζ and ``ζ(|r| − ζ/2)`` beyond. By default it also finds the noise, an
    intercept and the scaling of X. Beside a number in ``trace_bound`` or ``alpha``, "auto" means no
    intercept and no scaling.

    Parameters
    ----------
    measurement : {"quadratic", "bilinear", "linear"}, default="quadratic"
        "quadratic": ``yᵢ = aᵢᵀ W āᵢ`` for the rows ``aᵢ`` of X, and ``W ⪰ 0``.
        "bilinear": X is ``[A | B]`` and ``yᵢ = Re aᵢᵀ W b̄ᵢ``.
        "linear": X holds the ``Aᵢ``, with shape ``(m, p, q)`` or ``(m, p·q)``, or as a list of
        dense or sparse matrices, and ``yᵢ = Re Tr(AᵢᴴW)``. If y has several columns, ``y = X @ W``.
        W is complex if X is.
    shape : (int, int), default=None
        The shape ``(p, q)`` of W. Needed if bilinear and not square, or linear with a flat X.
    rank : int, default=None
        The rank of the refit, in place of a search. Ranks that nothing supports get a value of 0.
    trace_ratio : float, default=None
        τ as a multiple of the trace norm of the signal, as an automatic fit estimates it.
    psd : bool, default=False
        Require ``W ⪰ 0``, as quadratic measurements always do.
    trace_bound : float or "auto", default="auto"
        The bound τ. "auto" sets it from the noise that an unpenalised low-rank fit leaves.
    alpha : float, default=None
        A number selects the penalised form, ``loss + alpha·‖W‖*``.
    refit : bool or "auto", default="auto"
        End with a fit that ignores the outliers and keeps only the significant ranks, unshrunk
        unless shrinking predicts better. "auto": only if the bound was automatic.
    fit_intercept : bool or "auto", default="auto"
        Add an unpenalised constant to y, such as a background. "auto": where the data show one,
        and always for several outputs.
    scale : bool, "whiten" or "auto", default="auto"
        True gives the columns of X a norm of 1, and several outputs one spread. "whiten" makes an
        array X orthonormal. The bound and ``init`` are then those of the scaled problem, and the
        results are in your units. "auto" leaves a well-conditioned X alone.
    fixed_trace : bool, default=False
        Require ``Tr W = trace_bound``. It needs ``W ⪰ 0`` and a number. For a density matrix set
        ``refit=True`` too, since a numeric bound alone gives the plain convex optimum.
    loss : {"huber", "squared"}, default="huber"
    huber_threshold : float or "auto", default="auto"
        ζ, in the unit of y. "auto" is 1.345 standard deviations of the noise or, if y shows no
        gross errors, so high that the loss is squared.
    sparse_bound : float, default=None
        With linear measurements, adds to W a sparse part with this bound on its ℓ1 norm.
    solver : str, default="auto"
        All solvers reach the same optimum, and "auto" is the fastest.
    beta, gap_estimate : float or "auto", default="auto"
        The smoothness of the loss and an estimate of the eigengap, for solvers that use them.
    step : {"line_search", "quadratic_bound", "fixed", "theorem"}, default="line_search"
        The step rule of the Frank-Wolfe solvers.
    init : {"auto", "spectral"} or array, default="auto"
        Where the solver starts: "spectral" is the papers' start.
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
    matrix_ : ndarray of shape (p, q)
        The fitted matrix, ``low_rank_ + sparse_``, formed on demand.
    low_rank_ : ndarray of shape (p, q)
        Its low-rank part, formed on demand.
    sparse_ : ndarray of shape (p, q), or None
        Its sparse part, with ``sparse_bound``.
    coef_ : ndarray of shape (p·q,) or (n_outputs, p)
        With linear measurements, ``matrix_`` flattened; transposed, if there are several outputs.
    intercept_ : float or ndarray of shape (n_outputs,)
        0 without ``fit_intercept``.
    outliers_ : ndarray of bool, shaped like y
        Where the residual exceeds 3.5 standard deviations of its noise, and the Huber threshold too
        if it was given or there is no refit. All False if no gross errors were found or looked for;
        not set by a fit to a Dask array.
    huber_threshold_ : float
        The threshold used, with ``loss="huber"``.
    objective_, dual_gap_ : float
        The convex objective before any refit, and how far above its optimum it can be.
    converged_ : bool
    n_iter_ : int
    trace_bound_, alpha_ : float
        Both forms of the regularisation.
    convex_params_ : dict
        The parameters that state the convex problem which was proved, with every automatic choice.
        A refitted quadratic problem with over 128 columns is proved with an intercept.
    refit_ : {"unshrunk", "shrunk", "ridge", "fixed trace"} or None
        The kind of refit that gave the matrix.
    rank_, components_, singular_values_
        The rank of the final model, its right vectors as rows, and its values.
    convex_rank_, eigengap_
        The rank of the convex solution, and the gap in the gradient's spectrum just past it.
    history_ : dict of ndarray
        The convex solver's progress.
    path_ : dict of ndarray
        With an automatic bound, the unpenalised fits up to the chosen rank: ``rank``,
        ``trace_bound``, the noise level ``error``, and the penalty ``alpha`` that admits no more;
        ``chosen`` marks the last. Where that choice is not clear, cross-validated fits of each
        ``kind`` instead, with their held-out ``error``.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Notes
    -----
    With ``W = U·diag(singular_values_)·Vᴴ``, `transform` gives ``X @ V`` if quadratic,
    ``[A @ U | B @ V]`` if bilinear, each ``Uᴴ Aᵢ V``, flattened, if linear, and ``X @ U`` for
    several outputs. If complex, it gives the real parts and then the imaginary parts.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import HuberMatrixSensing
    >>> rng = np.random.default_rng(0)
    >>> factor, X = rng.standard_normal((10, 2)), rng.standard_normal((300, 10))
    >>> y = ((X @ factor) ** 2).sum(axis=1)
    >>> y[:3] = 1e6
    >>> model = HuberMatrixSensing().fit(X, y)
    >>> model.rank_, np.flatnonzero(model.outliers_)
    (2, array([0, 1, 2]))
    >>> np.allclose(model.matrix_, factor @ factor.T, atol=1e-4)
    True
    """

    _model_type = MatrixModel
    _rules = {
        "measurement": one_of("quadratic", "bilinear", "linear"),
        "shape": NONE | SHAPE,
        "psd": FLAG,
        "fixed_trace": FLAG,
        "loss": one_of("huber", "squared"),
        "fit_intercept": AUTO | FLAG,
        "scale": one_of("auto", "whiten") | FLAG,
        "huber_threshold": AUTO | POSITIVE,
        "sparse_bound": NONE | NON_NEGATIVE,
    }

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        rank: int | None = None,
        refit: bool | str = "auto",
        measurement: str = "quadratic",
        shape: tuple[int, int] | None = None,
        psd: bool = False,
        fixed_trace: bool = False,
        loss: str = "huber",
        huber_threshold: float | str = "auto",
        sparse_bound: float | None = None,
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
        self.rank = rank
        self.refit = refit
        self.measurement = measurement
        self.shape = shape
        self.psd = psd
        self.fixed_trace = fixed_trace
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.sparse_bound = sparse_bound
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recover the matrix from its measurements.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            One row for each measurement, laid out as ``measurement`` says.
        y : array of shape (n_measurements,) or (n_measurements, n_outputs)
            The measured values, which are real. They may be NaN where the weight is 0.
        sample_weight : array of shape (n_measurements,), default=None
            The weight of each row's loss.

        Returns
        -------
        self
        """
        family = Family(read_measurements, select, refit)
        return self._fit(family, X, y, sample_weight=sample_weight)

    @property
    def low_rank_(self) -> Array:
        """The low-rank part of the fitted matrix."""
        matrix = self._model().low_rank
        size = matrix.right.itemsize * float(matrix.shape[0]) * matrix.shape[1]
        require_memory(size, "The fitted matrix", "Use components_ and singular_values_.")
        return matrix.dense()

    @property
    def matrix_(self) -> Array:
        """The fitted matrix."""
        sparse = self._model().sparse_
        return self.low_rank_ if sparse is None else self.low_rank_ + sparse

    @property
    def coef_(self) -> Array:
        """The coefficients of a linear model, laid out as in scikit-learn."""
        layout = self._model().layout
        if not layout.linear:
            raise AttributeError("coef_ needs a fit with measurement='linear'. Use matrix_.")
        return self.matrix_.ravel() if layout.kind == "linear" else self.matrix_.T
