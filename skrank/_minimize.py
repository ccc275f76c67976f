"""The papers' problem, for any smooth convex function."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.optimize import OptimizeResult

from skrank._backend.arrays import Array, gaussian
from skrank._backend.threads import thread_count, use_threads
from skrank._data.units import Units, working_unit
from skrank._fitting.parameters import COUNT, FLAG, POSITIVE, SHARED_RULES, Rule, check_parameters
from skrank._fitting.progress import progress_bar
from skrank._fitting.run import Choice, Run, make_rng, require_factor_memory
from skrank._functions.cells import ListedCells, WholeMatrix
from skrank._functions.datafit import DecreaseTolerance, FunctionDatafit, FunctionLoss
from skrank._functions.function import ConvexFunction
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.restricted import Traceless, spread_evenly
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import TraceBall

RULES = SHARED_RULES | {
    "fun": Rule("a function that returns the value and the gradient", callable),
    "shape": Rule(
        "a pair of whole numbers, at least 1",
        lambda value: np.shape(value) == (2,) and all(map(COUNT.accepts, value)),
    ),
    "trace_bound": POSITIVE,
    "psd": FLAG,
    "fixed_trace": FLAG,
}
MESSAGES = {
    "converged": "The duality gap is within the tolerance.",
    "max_iter": "The solver stopped at max_iter. Raise it, loosen tol, or use solver='auto'.",
    "max_rank": "The rank reached max_rank, or the most that fits in memory, short of the optimum.",
}


def minimize(
    fun: Callable[[Array], tuple[float, Array]],
    shape: tuple[int, int],
    *,
    trace_bound: float,
    psd: bool = False,
    fixed_trace: bool = False,
    entries: tuple[Any, Any] | None = None,
    dtype: Any = float,
    solver: str = "auto",
    tol: float = 1e-4,
    max_iter: int = 1000,
    beta: float | str = "auto",
    gap_estimate: float | str = "auto",
    step: str = "line_search",
    init: Any = "auto",
    svd_rank: int | str = "auto",
    batch_size: int | str = "auto",
    max_rank: int | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Minimise a smooth convex function of a matrix W whose trace norm is bounded.

    Parameters
    ----------
    fun : callable
        ``fun(W)`` returns the value, which may be negative, and the gradient, as under SciPy's
        ``jac=True``. For a complex W the gradient is ``∂f/∂Re W + i·∂f/∂Im W``. A gradient that
        disagrees with the values, or proof that ``fun`` is not convex, raises a ``ValueError``.
    shape : pair of int
        The shape of W.
    trace_bound : float
        The most that the singular values of W may add up to.
    psd : bool, default=False
        Whether W is Hermitian and positive semidefinite.
    fixed_trace : bool, default=False
        Whether the trace of such a W equals ``trace_bound``: the papers' spectrahedron.
    entries : pair of int arrays, default=None
        With ``(rows, cols)``, ``fun`` takes the vector ``W[rows, cols]`` and returns the slope for
        each of its elements. W is then never formed.
    dtype : {float, complex}, default=float
        The kind of number in W.
    solver, beta, gap_estimate, step, init, svd_rank, batch_size, max_rank
        As for the estimators: see :doc:`/solvers`.
    tol : float, default=1e-4
        The gap to reach, as a share of the lesser of ``|fun|`` and the fall in ``fun`` from the
        centre of the set. A thousandth of that fall stands in for a ``|fun|`` that is smaller,
        and a gap as small as rounding allows always suffices.
    max_iter, random_state, n_jobs, verbose
        As for the estimators.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` is the solution as ``fun`` takes it, and ``factors`` is ``(U, s, V)``, with
        ``W = (U * s) @ V.conj().T``. The optimum lies between ``fun - dual_gap`` and ``fun``,
        whether or not ``success`` is true; ``message`` says why the solver stopped. ``nfev``
        counts the calls of ``fun``. ``eigengap``, ``beta``, ``nit`` and ``history`` are the
        estimators' ``eigengap_``, ``beta_``, ``n_iter_`` and ``history_``.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import minimize
    >>> cost = np.diag([2.0, -1.0, 3.0])
    >>> result = minimize(lambda W: (np.sum(cost * W), cost), (3, 3), trace_bound=1, psd=True)
    >>> round(result.fun, 6), result.success
    (-1.0, True)
    """
    parameters = dict(locals(), alpha=None)
    check_parameters(parameters, RULES)
    shape, dtype = (int(shape[0]), int(shape[1])), complex if np.dtype(dtype).kind == "c" else float
    if psd and shape[0] != shape[1]:
        raise ValueError(f"psd=True needs a square matrix, and the shape is {shape}.")
    if fixed_trace and not psd:
        raise ValueError("fixed_trace=True is convex only for a PSD matrix. Set psd=True too.")
    require_factor_memory(shape, max_rank, psd, dtype)
    cells: Measurement = WholeMatrix(shape, psd, dtype)
    if entries is not None:
        cells = ListedCells(shape, psd, dtype, *_read_entries(entries, shape))
    function = ConvexFunction(fun, shape if entries is None else (len(entries[0]),), dtype)
    rng, centre = make_rng(random_state), LowRank.zero(shape, psd, dtype)
    if fixed_trace:  # the factors of a multiple of the identity are as large as W
        vertex = _random_vertex(cells, rng)
        centre = spread_evenly(1.0, shape[0], dtype) if entries is None and not max_rank else vertex

    with (
        use_threads(thread_count(n_jobs)),
        progress_bar(verbose, lambda name: nullcontext()) as progress,
    ):
        origin = function(trace_bound * cells.measure(centre))
        if origin.value == np.inf:
            where = "at the start, a matrix of this trace" if fixed_trace else "at W = 0"
            raise ValueError(f"fun is not finite {where}. It must be finite on the whole set.")
        ends = [trace_bound * cells.measure(_random_vertex(cells, rng)) for _ in range(2)]
        function.probe(origin.x, ends)

        fall = trace_bound * norm(origin.slope) or abs(origin.value) or 1.0
        units = Units(working_unit(trace_bound), 2.0 ** np.floor(np.log2(fall)))
        run, radius = Run(parameters, progress, rng, units), trace_bound / units.matrix
        measurement = Traceless(cells, centre) if fixed_trace else cells
        loss = FunctionLoss(function, units)
        datafit = FunctionDatafit(measurement, loss, -origin.x / units.matrix, radius)
        problem = run.problem(datafit, TraceBall(radius))
        result = run.prove(Choice(problem), tolerance=DecreaseTolerance)

        matrix = result.with_full_trace(centre).matrix if fixed_trace else result.matrix
        matrix = matrix.scaled(units.matrix)
        x = cells.measure(matrix)
        function.probe(x, ends)
    history = dict(result.history)
    history |= {name: history[name] * units.objective for name in ("objective", "dual_gap")}
    return OptimizeResult(
        x=x.view(dtype).reshape(function.shape),
        factors=(matrix.left, matrix.values, matrix.right),
        fun=float(result.objective * units.objective),
        dual_gap=float(result.gap * units.objective),
        eigengap=float(result.eigengap * units.gradient),
        beta=float(result.beta * units.gradient / units.matrix),
        success=result.converged,
        message=MESSAGES[result.stop],
        nit=len(history["objective"]),
        nfev=function.calls,
        history=history,
    )


def _read_entries(entries: Any, shape: tuple[int, int]) -> list[Array]:
    pair = [np.asarray(part) for part in entries] if np.iterable(entries) else []
    lists = len(pair) == 2 and all(p.ndim == 1 and p.size and p.dtype.kind in "iu" for p in pair)
    if not lists or len(pair[0]) != len(pair[1]):
        raise ValueError(
            "entries must be (rows, cols): two arrays of integers, equally long and not empty. For "
            "a boolean mask, pass np.nonzero(mask)."
        )
    for name, part, side in zip(("row", "column"), pair, shape, strict=True):
        if (outside := part[(part < 0) | (part >= side)]).size:
            raise ValueError(
                f"entries names {name} {outside[0]}, and those of a {shape[0]} x {shape[1]} matrix "
                f"run from 0 to {side - 1}. Count from 0, or enlarge shape."
            )
    return pair


def _random_vertex(cells: Measurement, rng: np.random.Generator) -> LowRank:
    left, right = (gaussian(rng, (side, 1), cells.dtype) for side in cells.shape)
    left, right = left / norm(left), right / norm(right)
    return LowRank(right if cells.hermitian else left, np.ones(1), right, orthonormal=True)
