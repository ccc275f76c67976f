"""Frank-Wolfe with drop, away and randomized pairwise steps: linear convergence at any rank.

Garber, "A Randomized Linearly Convergent Frank-Wolfe-type Method for Smooth Convex Minimization
over the Spectrahedron".

The paper fixes the trace. Here the unused trace is one more atom, the slack, whose gradient is 0.
W is kept as its eigendecomposition, which gives its range and pseudoinverse for free, and its
measurements are updated, so that a step measures single vectors only.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from skrank._backend.arrays import Array, adjoint, gaussian, inner
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.linear_maps import Shifted
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading
from skrank._solvers.problem import Point

from .oracle import with_leading_vector
from .steps import Move, Options, Smoothness, Step, StepRule, classic_schedule, observed_curvature

REMEASURE_EVERY = 50  # away steps magnify the rounding in the updated measurements


@dataclass(frozen=True)
class Variant:
    """Which steps to use. The paper's ablations turn them off."""

    drop: bool = True
    away: bool = True
    pairwise: bool = True
    random: bool = True  # False: the pairwise step removes the away step's direction


FULL = Variant()


def randomized_frank_wolfe(
    point: Point, options: Options, variant: Variant = FULL
) -> Iterator[Step]:
    """Algorithm 1: a drop step if it does no harm, and otherwise the best of three."""
    point = with_leading_vector(_diagonalized(point))
    step_size, beta = StepRule(options), options.smoothness(point)
    for iteration in count(options.elapsed):
        schedule = classic_schedule(iteration)
        worst, descent = _worst_direction(point)
        slack_is_worst = descent > 0 and _slack(point) > 0
        dropped, reach = _drop_slack(point) if slack_is_worst else _drop(point, worst)
        drop = Move.along(point, dropped, 1.0, "drop")
        if variant.drop and reach and drop.saving >= 0:
            moves = [drop]
        else:
            moves = [step_size.move(point, point.vertex(), schedule, "fw")]
            if variant.away and reach:
                moves.append(step_size.move(point, dropped, schedule / reach, "away"))
            if variant.pairwise and point.matrix.rank:
                removed = _random_direction(point) if variant.random else worst
                moves.append(_pairwise(point, removed, beta))
        best = max(moves, key=lambda move: move.saving)
        step = best.step(beta.value if variant.pairwise else step_size.beta)
        point = _diagonalized(step.point)
        if (iteration + 1) % REMEASURE_EVERY == 0:
            point = point.moved(point.problem.start(point.matrix).matrix)
        yield replace(step, point=with_leading_vector(point))


def away_frank_wolfe(point: Point, options: Options) -> Iterator[Step]:
    """The better of a Frank-Wolfe step and an away step."""
    return randomized_frank_wolfe(point, options, Variant(drop=False, pairwise=False))


# Directions in the range of W are given by their coordinates in its eigenvectors.


def _worst_direction(point: Point) -> tuple[Array, float]:
    """The direction in the range of W along which descent is least, and the descent there."""
    if not point.matrix.rank:
        return np.zeros(0), 0.0
    basis = point.matrix.right
    values, vectors = lapack.eigh(adjoint(basis) @ point.descent.matmat(basis))
    return vectors[:, -1], float(values[-1])


def _random_direction(point: Point) -> Array:
    direction = gaussian(point.problem.rng, (point.matrix.rank,), point.matrix.right.dtype)
    return direction / np.linalg.norm(direction)


def _slack(point: Point) -> float:
    radius = point.problem.regularizer.radius
    slack = radius - float(point.matrix.values.sum())
    return slack if slack > 1e-14 * radius else 0.0


def _split(point: Point, direction: Array) -> tuple[LowRank, Point]:
    """W as the largest multiple of ``uuᴴ`` that it contains, and a rest of one rank less."""
    basis, values = point.matrix.right, point.matrix.values
    weight = 1 / inner(direction, direction / values)
    vector = basis @ direction[:, None]
    atom = LowRank(vector, np.array([weight]), vector, orthonormal=True)
    values, rotation = lapack.eigh(np.diag(values) - weight * np.outer(direction, direction.conj()))
    basis = basis @ rotation[:, :-1]
    rest = LowRank(basis, values[:-1], basis, True).with_values(np.maximum(values[:-1], 0))
    if rest.values.sum() < 0.01 * weight:  # a difference of measurements would cancel
        return atom, point.moved(rest)
    measured = point.measured_matrix - point.moved(atom).measured_matrix
    return atom, point.moved(rest, measured_matrix=measured)


def _drop(point: Point, direction: Array) -> tuple[Point, float]:
    """The far end of an away step, and its length as a multiple of ``W − vertex``; 0 if none."""
    if not point.matrix.rank:
        return point, 0.0
    atom, rest = _split(point, direction)
    return _redistribute(
        rest, float(atom.values[0]), float(rest.matrix.values.sum()) + _slack(point)
    )


def _drop_slack(point: Point) -> tuple[Point, float]:
    return _redistribute(point, _slack(point), float(point.matrix.values.sum()))


def _redistribute(rest: Point, freed: float, kept: float) -> tuple[Point, float]:
    """Share out the ``freed`` trace in proportion, among atoms whose total is ``kept``."""
    if kept <= 1e-14 * freed:
        return rest, 0.0
    scale = rest.problem.regularizer.radius / kept
    return rest.moved(rest.matrix.scaled(scale), None, scale * rest.measured_matrix), freed / kept


def _pairwise(point: Point, direction: Array, beta: Smoothness) -> Move:
    """Replace the atom ``γuuᴴ`` by the one that a proximal step from it gives."""
    atom, rest = _split(point, direction)
    old, freed = atom.right, float(atom.values[0])
    image = point.descent.matmat(old)
    descent_rate = inner(old, image)

    beta.relax()
    accuracy = 0.05 * float(np.linalg.norm(image - descent_rate * old)) / beta.value
    shifted = Shifted(atom, 1 / beta.value, point.descent)
    top = leading(shifted, 1, atom, accuracy, point.problem.rng)[0].select(slice(1))
    weight = float(np.clip(top.values[0], 0, freed + _slack(point)))
    added = point.moved(top.with_values(np.array([weight])))
    end = point.moved(rest.matrix.plus(added.matrix), None, rest.measured + added.measured)

    # A failed step just loses to the others, so there is no need to backtrack at once.
    distance = added.squared_distance(point.moved(atom))
    curvature = observed_curvature(point, end, distance)
    beta.accepts(curvature)

    # ⟨−∇f, end − W⟩, in a form that keeps its digits when the new vector is close to the old.
    overlap = np.vdot(top.right, old)
    new = top.right * (overlap / abs(overlap) if overlap else 1)
    turn = inner(new - old, point.descent.matmat(new) + image - descent_rate * (new + old))
    gain = weight * turn + (weight - freed) * descent_rate
    return Move(point, end, 1.0, "pairwise", gain - 0.5 * curvature * distance)


def _diagonalized(point: Point) -> Point:
    if point.matrix.orthonormal:
        return point
    return point.moved(point.matrix.svd(), measured_matrix=point.measured_matrix)
