"""FISTA for dense robust PCA, at one pass over the data a step.

The proximal step needs the leading vectors of ``L + Y``, with Y the clipped residual. They move
little from step to step, so one warm subspace iteration stands in for a decomposition.
"""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from . import lapack
from .arrays import TINY, Array, column_inners, inner
from .dense import DenseMisfit, Influence, influence_of, row_blocks
from .low_rank import LowRank
from .problem import Point, Problem
from .sparse_blocks import Envelope
from .spectral import Spectrum
from .steps import Options, Step
from .threads import map_blocks, split

SPARE = 5  # directions followed beyond the rank
ROUND_STEPS, ROUND_REDUCTION = 15, 0.05  # a round ends at whichever comes first


def subspace_iteration(
    table: Array, matrix: LowRank, influence: Influence, basis: Array
) -> tuple[LowRank, float]:
    """The leading atoms of ``matrix + Y`` from a guess at their right vectors, and ``‖Y‖²``.

    Each block of Y is made, used twice and dropped while it is still in the cache.
    """
    left, right = matrix.left * matrix.values, np.ascontiguousarray(matrix.right.T)
    image = left @ (right @ basis)

    def sweep(part: slice) -> tuple[Array, float]:
        back, squares = np.zeros(basis.shape[::-1]), 0.0
        for rows in row_blocks(part, len(basis)) if influence.entrywise else [part]:
            clipped = left[rows] @ right
            squares += influence(table[rows], clipped)
            image[rows] += clipped @ basis
            back += image[rows].T @ clipped
        return back, squares

    work = table.size * basis.shape[1] if influence.entrywise else 0
    backs, squares = zip(*map_blocks(sweep, split(len(table), work)), strict=True)
    back = (sum(backs) + (image.T @ left) @ right).T

    # Orthonormalising the image only now is what lets both products share a pass.
    gram = image.T @ image
    lengths = np.sqrt(gram.diagonal())
    lengths = np.where(lengths > 0, lengths, 1.0)
    energies, axes = lapack.eigh(gram / lengths / lengths[:, None])
    kept = energies > 1e-10
    if not kept.any():
        return LowRank.zero(matrix.shape, False), sum(squares)
    whiten = axes[:, kept] / np.sqrt(energies[kept]) / lengths[:, None]
    frame, triangle = lapack.thin_qr(back @ whiten)
    right_rotation, values, left_rotation = lapack.svd(triangle)
    atoms = LowRank(image @ (whiten @ left_rotation), values, frame @ right_rotation, True)
    return atoms, sum(squares)


def distance(first: LowRank, second: LowRank) -> float:
    """The Frobenius distance of two orthonormal forms, accurate however close they are."""
    overlap = second.right.T @ first.right
    within = first.left * first.values - second.left @ (second.values[:, None] * overlap)
    beyond = (second.right - first.right @ overlap.T) * second.values
    return float(np.sqrt(inner(within, within) + inner(beyond, beyond)))


class SubspaceFista:
    """The iterate, its momentum and the subspace. The problem may change between steps."""

    def __init__(
        self, table: Array, start: LowRank, rank_limit: int, rng: np.random.Generator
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
        self.atoms, self.squares = subspace_iteration(self._table, ahead, influence, self.basis)
        leading = self.atoms.select(slice(self._rank_limit))
        values = shrink(leading.values)
        self.matrix = leading.with_values(np.where(values > 1e-13 * leading.values[:1], values, 0))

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
    misfit = problem.misfit
    tall = misfit.shape[0] >= misfit.shape[1] and not misfit.hermitian
    return isinstance(misfit, DenseMisfit) and tall and problem.eliminable


def subspace_fista(point: Point, options: Options) -> Iterator[Step]:
    """Yield after each round of steps, since a gap costs more than a step does."""
    problem = point.problem
    misfit = cast(DenseMisfit, problem.misfit)
    influence = influence_of(cast(Envelope, misfit.loss).block)
    fista = SubspaceFista(misfit.table, point.matrix, problem.rank_limit, problem.rng)
    del point  # its gradient is as large as the data

    def shrink(values: Array) -> Array:
        return problem.domain.shrink(values, 1.0)[0]

    while True:
        fista.step(influence, shrink)
        goal = ROUND_REDUCTION * fista.movement
        for _ in range(ROUND_STEPS - 1):
            fista.step(influence, shrink)
            if fista.movement <= goal:
                break
        yield Step(_point_with_spectrum(problem, fista), "fista")


def _point_with_spectrum(problem: Problem, fista: SubspaceFista) -> Point:
    """The subspace already holds the gradient's leading vectors, so no search is needed."""
    matrix = LowRank(fista.matrix.left, fista.matrix.values, fista.matrix.right).svd()
    point = Point(problem, matrix.with_values(problem.domain.shrink(matrix.values, 0.0)[0]))
    rank = point.matrix.rank
    basis = np.hstack([point.matrix.right, fista.basis[:, fista.matrix.rank :]])
    image = point.descent.matmat(basis)
    squares, rotation = lapack.eigh(image.T @ image)
    values = np.sqrt(np.maximum(squares, 0))
    top = LowRank(image @ rotation[:, :1] / (values[0] + TINY), values[:1], basis @ rotation[:, :1])
    aligned = column_inners(point.matrix.left, image[:, :rank])
    point.spectrum = Spectrum(top, values, problem.misfit.zero(), aligned, basis)
    return point
