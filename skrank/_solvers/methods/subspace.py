"""FISTA for dense robust PCA, at one pass over the data a step.

The proximal step needs the leading vectors of ``L + Y``, with Y the clipped residual. They move
little from step to step, so one warm subspace iteration stands in for a decomposition.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners, inner
from skrank._backend.blocks import Blocks, stacked
from skrank._solvers.datafits.dense import (
    Capped,
    Influence,
    TableDatafit,
    cache_slices,
    influence_of,
)
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import Spectrum
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.regularizers import Regularizer
from skrank._solvers.terms.sparse_blocks import Envelope

from .steps import Options, Step

SPARE = 5  # directions followed beyond the rank
ROUND_STEPS = 15  # the most between two gaps
SETTLED = 0.05  # a step this small, relative to the clipped residual, is near the optimum
DECAY = 0.25  # of a falling threshold; any faster, and rows that lag are left behind
LONGEST_STEP = 1.3  # with momentum, steps beyond 4/3 of the inverse curvature diverge
SINGLE_ROUNDING = 2e-7  # the relative error of a product in single precision


class Sweep(NamedTuple):
    """What one pass over the table finds."""

    atoms: LowRank  # the leading ones of ``matrix + step·Y``
    squares: float  # ``‖Y‖²``
    curvature: float  # the loss's, on average: the share of entries where Y follows the residual


def subspace_iteration(
    table: Blocks,
    matrix: LowRank,
    influence: Influence,
    basis: Array,
    step: float = 1.0,
    accuracy: float = 0.0,
) -> Sweep:
    """A gradient step from ``matrix``, along the influence Y, from a guess at the right vectors.

    The matrix and Y are each formed in single precision if that errs by less than ``accuracy``.
    """
    sizes = np.linalg.norm(matrix.values), influence.limit * np.sqrt(table.size)
    in_range = 1e-10 < sizes[1] < 1e10 and sizes[0] < 1e10
    single = [in_range and SINGLE_ROUNDING * size < accuracy for size in sizes]
    dtypes = [np.float32 if allowed else np.float64 for allowed in (all(single), single[1])]
    right = np.ascontiguousarray((matrix.right * matrix.values).T)
    task = partial(
        _both_products, right=right, influence=influence, basis=basis, step=step, dtypes=dtypes
    )
    work = table.size * basis.shape[1] if influence.entrywise else 0
    images, back, squares, inliers = table.sum(task, matrix.left, work=work)
    image = stacked(images)
    del images

    # Orthonormalising the image only now is what lets both products share a pass.
    gram = image.T @ image
    lengths = np.sqrt(gram.diagonal())
    lengths = np.where(lengths > 0, lengths, 1.0)
    energies, axes = lapack.eigh(gram / lengths / lengths[:, None])
    kept = energies > 1e-10
    if not kept.any():
        return Sweep(LowRank.zero(matrix.shape, False), squares, inliers / table.size)
    whiten = axes[:, kept] / np.sqrt(energies[kept]) / lengths[:, None]
    if kept.all():  # then it need not mix large and small columns, which would cost a slower QR
        whiten = whiten @ axes.T
    frame, triangle = lapack.thin_qr(back @ whiten)
    right_rotation, values, left_rotation = lapack.svd(triangle)
    whiten, vectors = whiten @ left_rotation, image[:, : len(values)]
    for rows in cache_slices(slice(0, len(image)), len(whiten)):  # on few columns, it is large
        vectors[rows] = image[rows] @ whiten
    atoms = LowRank(vectors, values, frame @ right_rotation, True)
    return Sweep(atoms, squares, inliers / table.size)


def _both_products(
    table: Array,
    left: Array,
    right: Array,
    influence: Influence,
    basis: Array,
    step: float,
    dtypes: list[Any],
) -> tuple[list[Array], Array, float, float]:
    """``M·basis``, ``MᵀM·basis`` and Y's totals on some rows, for ``M = left·right + step·Y``.

    Each block of Y is made, used twice and dropped while it is still in the cache.
    """
    (fit_type, dtype), everything = dtypes, slice(0, len(table))
    image, forward = left @ (right @ basis), np.ascontiguousarray(step * basis, dtype)
    back, totals, rounded = np.zeros(basis.shape[::-1]), np.zeros(2), right.astype(fit_type)
    for rows in cache_slices(everything, len(basis)) if influence.entrywise else [everything]:
        fit = np.dot(left[rows].astype(fit_type, copy=False), rounded)  # matmul is slow at rank one
        clipped: Array = np.empty(fit.shape, dtype)
        totals += influence(table[rows], fit, clipped)
        image[rows] += clipped @ forward
        back += image[rows].astype(dtype, copy=False).T @ clipped
    return [image], (step * back + (image.T @ left) @ right).T, totals[0], totals[1]


def with_spare(basis: Array, width: int, rng: np.random.Generator) -> Array:
    """The first ``width`` orthonormal vectors, with random ones added where there are fewer."""
    size, known = basis.shape
    if min(width, size) > known:
        noise = rng.standard_normal((size, min(width, size) - known))
        basis = np.hstack([basis, lapack.orthonormalize(noise, basis)])
    return np.ascontiguousarray(basis[:, :width])


def distance(first: LowRank, second: LowRank) -> float:
    """The Frobenius distance of two orthonormal forms, accurate however close they are."""
    overlap = second.right.T @ first.right
    within = first.left * first.values - second.left @ (second.values[:, None] * overlap)
    beyond = (second.right - first.right @ overlap.T) * second.values
    return float(np.sqrt(inner(within, within) + inner(beyond, beyond)))


class SubspaceFista:
    """The iterate, its momentum and the subspace. The problem may change between steps."""

    def __init__(
        self,
        table: Blocks,
        start: LowRank,
        rank_limit: int,
        rng: np.random.Generator,
        basis: Array | None = None,
    ) -> None:
        self._table, self._rank_limit, self._rng = table, rank_limit, rng
        self.matrix = self.atoms = self._previous = start  # atoms: before they were shrunk
        self.movement, self.squares, self.saturated = np.inf, 0.0, True
        self.length = self._weight = self.curvature = 1.0  # length: of the last step
        width = start.rank + SPARE if start.rank else 3 * SPARE
        self.basis = (
            with_spare(start.right, width, rng) if basis is None or not basis.size else basis
        )

    def step(self, influence: Influence, shrink: Callable[[Array], Array]) -> None:
        """One step. ``shrink`` maps singular values, and may read ``squares`` and ``length``."""
        weight = (1 + np.sqrt(1 + 4 * self._weight**2)) / 2
        momentum, current = (self._weight - 1) / weight, self.matrix
        ahead = current.scaled(1 + momentum).plus(self._previous.scaled(-momentum))
        self.atoms = current  # lets go of the spare left vectors
        self.length = 1 / max(self.curvature, 1 / LONGEST_STEP)
        accuracy = 0.1 * min(self.movement, 0.01 * influence.limit * np.sqrt(self._table.size))
        self.atoms, self.squares, self.curvature = subspace_iteration(
            self._table, ahead, influence, self.basis, self.length, accuracy
        )
        leading = self.atoms.select(slice(self._rank_limit))
        values = shrink(leading.values)
        kept = np.flatnonzero(values > 1e-13 * leading.values[:1])
        self.matrix = leading.select(kept).with_values(values[kept])

        movement = distance(self.matrix, current)
        if movement < 0.6 * self.movement:  # momentum would only slow so quick a descent
            weight = 1.0
        elif momentum:
            both = distance(self.matrix, self._previous)
            if momentum * (both**2 - movement**2 - self.movement**2) > 2 * movement**2:
                weight = 1.0  # it pointed uphill
        self._previous, self._weight, self.movement = current, weight, movement

        rank = self.matrix.rank
        self.saturated = 0 < rank == self.atoms.rank < min(self._rank_limit, len(self.basis))
        width = (2 * rank if self.saturated else rank) + SPARE
        self.basis = with_spare(self.atoms.right, width, self._rng)

    def settle(self, influence: Influence, shrink: Callable[[Array], Array], steps: int) -> None:
        """Step until the rank and the rough solution are known."""
        for step in range(steps):
            self.step(influence, shrink)
            if step and not self.saturated and self.movement <= SETTLED * np.sqrt(self.squares):
                break

    def converge(
        self, influence: Influence, regularizer: Regularizer, tol: float, rate: float = np.inf
    ) -> None:
        """A round of steps, which ends once the relative gap is likely to be within ``tol``.

        It also ends with a step that is not shorter than ``rate`` times the last. The gap is the
        trace norm times an error in the gradient's core, a random projection of the last step.
        """
        for _ in range(ROUND_STEPS):
            before = self.movement
            self.step(influence, lambda values: regularizer.shrink(values, self.length)[0])
            core_error = self.movement * np.sqrt(self.matrix.rank / self._table.size)
            if 2 * self.matrix.values.sum() * core_error <= tol * self.squares:
                break
            if self.movement > rate * before:
                break


def continuation(
    table: Blocks,
    threshold: float,
    alpha: float,
    first: float,
    max_rank: int | None,
    rng: np.random.Generator,
) -> LowRank:
    """A start for these penalties, from multiples of both that fall from the ``first`` threshold.

    From zero, a small threshold would allow only small steps.
    """
    fista = SubspaceFista(table, LowRank.zero(table.shape, False), max_rank or table.shape[1], rng)
    factor = min(first / threshold, 1e12)

    def shrink(values: Array) -> Array:
        return np.maximum(values - fista.length * factor * alpha, 0)

    while factor > 1 / DECAY:
        fista.settle(Capped(factor * threshold, factor * threshold), shrink, 4 * ROUND_STEPS)
        factor *= DECAY
    return fista.matrix


def applies(problem: Problem) -> bool:
    """Whether this is dense robust PCA, on a tall matrix and without the PSD constraint."""
    datafit = problem.datafit
    tall = datafit.shape[0] >= datafit.shape[1] and not datafit.hermitian
    if not (isinstance(datafit, TableDatafit) and tall):
        return False
    return problem.eliminable or isinstance(datafit.loss, Envelope)


def subspace_fista(point: Point, options: Options) -> Iterator[Step]:
    """Yield after each round of steps, since a gap costs more than a step does."""
    problem = point.problem
    datafit = cast(TableDatafit, problem.datafit)
    influence = influence_of(cast(Envelope, datafit.loss).block)
    fista = SubspaceFista(datafit.table, point.matrix, problem.rank_limit, problem.rng)
    del point  # its gradient is as large as the data
    tol = getattr(problem, "tol", 0.0)
    while True:
        fista.converge(influence, problem.regularizer, tol)
        tol *= 0.1  # if there is another round, the estimate of the gap was too low
        fista.atoms = fista.matrix  # lets go of the spare left vectors
        matrix = replace(fista.matrix, orthonormal=False).svd()
        matrix = matrix.with_values(problem.regularizer.shrink(matrix.values, 0.0)[0])
        yield Step(_with_spectrum(Point(problem, matrix), fista.basis), "fista")


@dataclass(eq=False)
class SubspaceProblem(Problem):
    """For `subspace_fista`, which has no use for a search of the gradient at a warm start."""

    tol: float = 0.0  # the relative gap that will be asked for

    def start(self, matrix: LowRank | None = None, sparse: Array | None = None) -> Point:
        point = super().start(matrix, sparse)
        known = point.matrix.right
        if self.block is not None or not point.matrix.rank:
            return point
        return _with_spectrum(point, self.rng.standard_normal((len(known), SPARE)))


def _with_spectrum(point: Point, guess: Array) -> Point:
    """Estimate the gradient's spectrum within the iterate's right vectors and a few more."""
    problem, rank = point.problem, point.matrix.rank
    basis, spare = point.matrix.right, guess[:, -SPARE:]
    if rank < len(basis):
        basis = np.hstack([basis, lapack.orthonormalize(spare[:, rank - len(basis) :], basis)])
    image = point.descent.matmat(basis)
    squares, rotation = lapack.eigh(image.T @ image)
    values = np.sqrt(np.maximum(squares, 0))
    top = LowRank(image @ rotation[:, :1] / (values[0] + TINY), values[:1], basis @ rotation[:, :1])
    aligned = column_inners(point.matrix.left, image[:, :rank])
    point.spectrum = Spectrum(top, values, problem.datafit.zero(), aligned, basis)
    return point
