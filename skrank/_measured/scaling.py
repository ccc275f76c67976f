"""The parameter ``scale``: a change of variables that conditions X, and the way back."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from skrank._backend.arrays import Array, adjoint, column_inners, gaussian, typical_size
from skrank._backend.blocks import Blocks
from skrank._data.measurements import entry_size
from skrank._data.units import working_unit
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .data import AXES_SIDE, Scales, gram, sample_of_y
from .layout import Layout, make_design
from .noise_law import Estimate
from .read import Rows
from .specification import Specification

UNEVEN = 10  # the ratio of two energies, beyond what chance gives, at which "auto" evens them
FAINT = 0.07  # of the mean energy: an operator's fainter columns are scaled as if they had that
NULL = 1e-11  # of the greatest energy: above what rounding to float32 leaves of a null direction
PROBES = 16  # products, which give an operator's energies to within a third


class Side(NamedTuple):
    """One factor of W is ``forward`` times the solver's. A vector stands for a diagonal matrix."""

    forward: Array
    divisors: Array  # of the columns of X, or of its principal axes
    energies: Array  # of the same, before they are divided

    def times(self, factor: Array) -> Array:
        return self.forward[:, None] * factor if self.forward.ndim == 1 else self.forward @ factor


@dataclass(frozen=True, eq=False)
class Scaling:
    """``W = L Z Rᴴ``, where the solver fits Z to ``X L`` or ``[A L | B R]``, and to y / spreads."""

    shape: tuple[int, int]  # of W
    name: bool | str = False
    sides: tuple[Side, Side] | None = None
    spreads: Any = 1.0  # of several outputs

    def restored(self, matrix: LowRank) -> LowRank:
        if self.sides is None:
            return matrix
        right = self.sides[1].times(matrix.right)
        left = right if matrix.hermitian else self.sides[0].times(matrix.left)
        return LowRank(left, matrix.values, right)

    def restored_dense(self, matrix: Array) -> Array:
        if self.sides is None:
            return matrix
        return adjoint(self.sides[1].times(adjoint(self.sides[0].times(matrix))))

    def scaled_signal(self, signal: Array) -> Array:
        if self.sides is None:
            return signal
        forward = self.sides[0].forward
        return signal / forward if forward.ndim == 1 else np.linalg.lstsq(forward, signal)[0]

    def faded(self, matrix: LowRank, estimate: Estimate, scales: Scales) -> LowRank:
        """A PSD matrix, with what X barely measures drawn toward 0 rather than blown up.

        Along a column or axis of energy e, the factor's row u has an error of ``variance / e``.
        Under a prior variance s, fitted by maximum likelihood, its posterior mean is u times
        ``e / (e + variance / s)``.
        """
        if self.sides is None or not (matrix.rank and estimate.fitter.intensities):
            return matrix
        variance = estimate.factor_variance * scales.target * scales.weight / scales.matrix
        factor, (_, divisors, energies) = matrix.factors()[1], self.sides[0]
        squares = column_inners(factor.T, factor.T) / divisors**2 * energies
        highest = np.max(squares[energies > 0] / energies[energies > 0])
        ratios = np.geomspace(0.1 * squares.sum() / energies.sum(), highest, 30)
        totals = (variance + ratio * energies for ratio in ratios)
        prior = ratios[np.argmin([np.sum(squares / total + np.log(total)) for total in totals])]
        factor = factor * (prior * energies / (prior * energies + variance))[:, None]
        return LowRank.from_factors(factor, factor)


def scaled(rows: Blocks, layout: Layout, wanted: Specification) -> tuple[Blocks, Layout, Scaling]:
    """The rows and the layout that the solver sees. Scaling copies an array X."""
    name, unscaled = wanted.scale, (rows, layout, Scaling(layout.shape))
    operator = rows.in_memory and isinstance(rows.whole.matrix, LinearOperator)
    whole_matrices = layout.linear and not layout.regression
    if name is False or (name == "auto" and whole_matrices):
        return unscaled
    if whole_matrices:
        raise ValueError(
            "Scaling each entry of linear measurements would change the rank of W. Use "
            "scale='auto' or False."
        )
    if name == "whiten" and (operator or wanted.nonnegative):
        raise ValueError("scale='whiten' takes no operator or nonnegative signal. Use scale=True.")
    sizes = np.max(rows.gather(lambda r: list(map(entry_size, layout.parts(r.matrix)))), axis=0)
    units = [working_unit(sizes.max() if layout.hermitian else size) for size in sizes]
    centred = layout.linear and wanted.intercept is not False
    mixes = name == "whiten"
    if name == "auto" and not (operator or layout.linear or wanted.nonnegative):
        mixes = max(layout.shape) <= AXES_SIDE and _is_correlated(rows, layout, units)
    moments = _moments(rows, layout, units, mixes, centred)
    spreads = _spreads(rows) if layout.kind == "outputs" else np.ones(1)
    if name == "auto" and not (mixes or any(map(_is_uneven, [*moments, spreads**2]))):
        return unscaled

    side = partial(_whitening, real=layout.real) if mixes else partial(_evening, operator=operator)
    sides = list(map(side, moments, units))
    divisors = spreads if len(spreads) > 1 else 1.0
    first, second = sides[0], Side(spreads, spreads, spreads) if layout.regression else sides[-1]
    scaling = Scaling(layout.shape, "whiten" if mixes else True, (first, second), divisors)
    rows = rows.map(partial(_scaled_rows, layout, sides, divisors))
    return rows, replace(layout, shape=(len(first.divisors), len(second.divisors))), scaling


def _spreads(rows: Blocks) -> Array:
    """Of the outputs, over their geometric mean, so that y keeps its unit if they are alike."""
    spreads = np.array([typical_size(y - np.median(y)) for y in sample_of_y(rows).T])
    varies = spreads > 0
    return np.where(
        varies, spreads / np.exp(np.log(spreads[varies]).sum() / max(varies.sum(), 1)), 1
    )


def _is_uneven(energies: Array) -> bool:
    return bool(energies.max() > UNEVEN * energies[energies > 0].min(initial=np.inf))


def _is_correlated(rows: Blocks, layout: Layout, units: list[float]) -> bool:
    """Whether the correlations' eigenvalues spread far more than those of independent columns."""
    height, width = sum(rows.heights), max(layout.shape)
    looks = [(rows, height)]
    if rows.in_memory and rows.whole.weights is None and (step := height // (3 * width)) > 1:
        few = rows.map(lambda r: Rows(r.matrix[::step], r.y[::step], None))
        looks.insert(0, (few, height // step))  # they nearly always settle it
    for blocks, count in looks if height > 2 * width else ():
        chance = ((1 + np.sqrt(width / count)) / (1 - np.sqrt(width / count))) ** 2
        grams = _moments(blocks, layout, units, whole=True)
        spectra = (lapack.eigenvalues(_correlations(each, layout.real)[0]) for each in grams)
        if all(values[0] <= UNEVEN / 2 * chance * values[-1] for values in spectra):
            return False
    return height > 2 * width


def _correlations(moments: Array, real: bool) -> tuple[Array, Array]:
    """And the columns' norms. A column of zeros counts as unrelated to the others."""
    norms = np.sqrt(np.diagonal(moments).real)
    divisors = np.where(norms > 0, norms, 1.0)
    return (moments.real if real else moments) / divisors / divisors[:, None] + np.diag(
        norms == 0
    ), norms


def _moments(
    rows: Blocks, layout: Layout, units: list[float], whole: bool, centred: bool = False
) -> list[Array]:
    """XᴴX for each part of X over its unit, or only the diagonal. A PSD matrix pools the parts."""
    weight, *sums = rows.sum(partial(_block_moments, layout, units, whole))
    if centred:
        return [_centred(sums[0], sums[1], weight)]
    return [(sums[1] + sums[-1]) / 2] * len(units) if layout.hermitian else sums[1::2]


def _block_moments(layout: Layout, units: list[float], whole: bool, rows: Rows) -> tuple[Any, ...]:
    """The total weight, then each part's weighted column sums, and its XᴴX or only the diagonal."""
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    moments: list[Any] = [weights.sum()]
    for part, unit in zip(layout.parts(rows.matrix), units, strict=True):
        design = make_design(part, 1 / unit, rows.weights)
        moments.append(design.apply_adjoint(weights[:, None]) if layout.linear else 0)
        if whole:
            moments.append(gram(design, weights))
        elif not isinstance(part, LinearOperator) and rows.weights is not None:
            rooted = scipy.sparse.diags_array(np.sqrt(weights)) @ part
            moments.append(make_design(rooted, 1 / unit).column_energies)
        elif (energies := design.column_energies) is not None:
            moments.append(energies)
        else:
            rng, roots = np.random.default_rng(0), np.sqrt(weights)[:, None]
            probes = (roots * gaussian(rng, roots.shape, float) for _ in range(PROBES))
            moments.append(sum(abs(design.apply_adjoint(p)[:, 0]) ** 2 for p in probes) / PROBES)
    return tuple(moments)


def _centred(total: Array, moments: Array, weight: float) -> Array:
    """About the means. A constant column is left with 0, and not with rounding."""
    if moments.ndim == 1:
        centred = moments - abs(total[:, 0]) ** 2 / weight
        return centred * (centred > NULL / 100 * moments)
    varies = _centred(total, np.diagonal(moments).real, weight) > 0
    return (moments - total @ adjoint(total) / weight) * np.outer(varies, varies)


def _evening(energies: Array, unit: float, operator: bool) -> Side:
    floored = np.maximum(energies, FAINT * energies.mean()) if operator else energies
    divisors = unit * np.sqrt(np.where(energies > 0, floored, energies.max() or 1))
    return Side(1 / divisors, divisors, unit * unit * energies)


def _whitening(moments: Array, unit: float, real: bool) -> Side:
    """Along the axes of the correlations, without those that X does not measure."""
    correlations, norms = _correlations(moments, real)
    values, axes = lapack.eigh(correlations - np.diag(norms == 0) * norms.any())
    kept = values > NULL * values[0]
    inverse = np.divide(1 / unit, norms, out=np.zeros_like(norms), where=norms > 0)
    roots = np.sqrt(values[kept])
    return Side(inverse[:, None] * axes[:, kept] / roots, roots, values[kept])


def _scaled_rows(layout: Layout, sides: list[Side], spreads: Any, rows: Rows) -> Rows:
    matrix: Any
    maps = [side.forward for side in sides]
    if maps[0].ndim == 2:
        parts = zip(layout.parts(rows.matrix), maps, strict=True)
        images = [make_design(part).apply(forward) for part, forward in parts]
        matrix = images[0] if len(images) == 1 else np.hstack(images)
    elif isinstance(rows.matrix, np.ndarray):
        matrix = rows.matrix * np.hstack(maps)
    elif isinstance(rows.matrix, LinearOperator):
        matrix = _ScaledOperator(
            rows.matrix, np.hstack(maps), np.hstack([s.energies for s in sides])
        )
    else:
        matrix = rows.matrix @ scipy.sparse.diags_array(np.hstack(maps))
    return Rows(matrix, rows.y / spreads, rows.weights)


class _ScaledOperator(LinearOperator):
    """``operator @ diag(factors)``. ``energies`` are the operator's own."""

    def __init__(self, operator: Any, factors: Array, energies: Array) -> None:
        super().__init__(np.result_type(operator.dtype, float), operator.shape)
        self._operator, self._factors = operator, factors[:, None]
        # Overstated for the faintest columns, whose noise a descent should be slow to fit.
        self.column_energies = lambda: np.maximum(energies * factors**2, FAINT / 3)

    def _matmat(self, block: Array) -> Array:
        return self._operator.matmat(self._factors * block)

    def _rmatmat(self, block: Array) -> Array:
        return self._factors * self._operator.rmatmat(block)

    def patch_weights(self) -> Any:
        weights = getattr(self._operator, "patch_weights", lambda: None)()
        return None if weights is None else weights @ scipy.sparse.diags_array(self._factors[:, 0])
