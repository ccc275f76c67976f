"""FISTA for dense robust PCA, at one pass over the data a step.

The proximal step needs the leading vectors of ``L + Y``, with Y the clipped residual. They move
little from step to step, so one warm subspace iteration stands in for a decomposition.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners, inner
from skrank._backend.blocks import Blocks, stacked
from skrank._solvers.datafits.dense import Influence, TableDatafit, cache_slices, influence_of
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import Spectrum
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.sparse_blocks import Envelope

from .steps import Options, Step

SPARE = 5  # directions followed beyond the rank
ROUND_STEPS, ROUND_REDUCTION = 15, 0.05  # a round ends at whichever comes first


def subspace_iteration(
    table: Blocks, matrix: LowRank, influence: Influence, basis: Array, rough: bool = False
) -> tuple[LowRank, float]:
    """The leading atoms of ``matrix + Y`` from a guess at their right vectors, and ``‖Y‖²``.

    If ``rough``, Y is used in single precision, whose error is relative to Y and not to the data.
    """
    right = np.ascontiguousarray((matrix.right * matrix.values).T)
    task = partial(_both_products, right=right, influence=influence, basis=basis, rough=rough)
    work = table.size * basis.shape[1] if influence.entrywise else 0
    images, back, squares = table.sum(task, matrix.left, work=work)
    image = stacked(images)
    del images

    # Orthonormalising the image only now is what lets both products share a pass.
    gram = image.T @ image
    lengths = np.sqrt(gram.diagonal())
    lengths = np.where(lengths > 0, lengths, 1.0)
    energies, axes = lapack.eigh(gram / lengths / lengths[:, None])
    kept = energies > 1e-10
    if not kept.any():
        return LowRank.zero(matrix.shape, False), squares
    whiten = axes[:, kept] / np.sqrt(energies[kept]) / lengths[:, None]
    frame, triangle = lapack.thin_qr(back @ whiten)
    right_rotation, values, left_rotation = lapack.svd(triangle)
    whiten, vectors = whiten @ left_rotation, image[:, : len(values)]
    for rows in cache_slices(slice(0, len(image)), len(whiten)):  # on few columns, it is large
        vectors[rows] = image[rows] @ whiten
    atoms = LowRank(vectors, values, frame @ right_rotation, True)
    return atoms, squares


def _both_products(
    table: Array, left: Array, right: Array, influence: Influence, basis: Array, rough: bool
) -> tuple[list[Array], Array, float]:
    """``M·basis``, ``MᵀM·basis`` and ``‖Y‖²`` on some rows, for ``M = left·right + Y``.

    Each block of Y is made, used twice and dropped while it is still in the cache.
    """
    dtype, everything = np.float32 if rough else np.float64, slice(0, len(table))
    image, forward = left @ (right @ basis), np.ascontiguousarray(basis, dtype)
    back, squares = np.zeros(basis.shape[::-1]), 0.0
    for rows in cache_slices(everything, len(basis)) if influence.entrywise else [everything]:
        fit = np.dot(left[rows], right)  # matmul is slow at rank one
        clipped = np.empty(fit.shape, dtype)
        squares += influence(table[rows], fit, clipped)
        image[rows] += clipped @ forward
        back += image[rows].astype(dtype).T @ clipped
    return [image], (back + (image.T @ left) @ right).T, squares


def distance(first: LowRank, second: LowRank) -> float:
    """The Frobenius distance of two orthonormal forms, accurate however close they are."""
    overlap = second.right.T @ first.right
    within = first.left * first.values - second.left @ (second.values[:, None] * overlap)
    beyond = (second.right - first.right @ overlap.T) * second.values
    return float(np.sqrt(inner(within, within) + inner(beyond, beyond)))


class SubspaceFista:
    """The iterate, its momentum and the subspace. The problem may change between steps."""

    def __init__(
        self, table: Blocks, start: LowRank, rank_limit: int, rng: np.random.Generator
    ) -> None:
        self._table, self._rank_limit, self._rng = table, rank_limit, rng
        self.matrix = self.atoms = self._previous = start  # atoms: before they were shrunk
        self.movement, self.squares = np.inf, 0.0
        self.basis, self.saturated = start.right, True
        self._weight = 1.0
        self._resize(start.rank + SPARE if start.rank else 3 * SPARE)

    def restart(self) -> None:
        self._weight, self.movement = 1.0, np.inf

    def step(self, influence: Influence, shrink: Callable[[Array], Array]) -> None:
        """One step. ``shrink`` maps singular values, and may read the new ``squares``."""
        weight = (1 + np.sqrt(1 + 4 * self._weight**2)) / 2
        momentum, current = (self._weight - 1) / weight, self.matrix
        ahead = current.scaled(1 + momentum).plus(self._previous.scaled(-momentum))
        self.atoms = current  # lets go of the spare left vectors
        rough = 0 < 1e-4 * np.sqrt(self.squares) < self.movement and 1e-20 < self.squares < 1e20
        self.atoms, self.squares = subspace_iteration(
            self._table, ahead, influence, self.basis, rough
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

        rank, self.basis = self.matrix.rank, self.atoms.right
        self.saturated = 0 < rank == self.atoms.rank < min(self._rank_limit, len(self.basis))
        self._resize((2 * rank if self.saturated else rank) + SPARE)

    def _resize(self, width: int) -> None:
        size, known = self.basis.shape
        if min(width, size) > known:
            noise = self._rng.standard_normal((size, min(width, size) - known))
            self.basis = np.hstack([self.basis, lapack.orthonormalize(noise, self.basis)])
        self.basis = np.ascontiguousarray(self.basis[:, :width])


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

    def shrink(values: Array) -> Array:
        return problem.regularizer.shrink(values, 1.0)[0]

    while True:
        fista.step(influence, shrink)
        goal = ROUND_REDUCTION * fista.movement
        for _ in range(ROUND_STEPS - 1):
            fista.step(influence, shrink)
            if fista.movement <= goal:
                break
        fista.atoms = fista.matrix  # lets go of the spare left vectors
        matrix = replace(fista.matrix, orthonormal=False).svd()
        matrix = matrix.with_values(problem.regularizer.shrink(matrix.values, 0.0)[0])
        yield Step(_with_spectrum(Point(problem, matrix), fista.basis), "fista")


class SubspaceProblem(Problem):
    """For `subspace_fista`, which has no use for a search of the gradient at a warm start."""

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
