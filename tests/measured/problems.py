"""Small problems with a known answer, made without the package."""

import numpy as np


def draw(rng, shape, complex_valued=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_valued else values


def phase_problem(size=12, ratio=10, complex_valued=False, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X, signal = draw(rng, (ratio * size, size), complex_valued), draw(rng, size, complex_valued)
    y = abs(X @ signal) ** 2
    return X, y + noise * y.mean() * rng.standard_normal(len(y)), signal


def lifted(X, kind, shape):
    """The measurement matrices, one to a row."""
    if kind == "linear":
        return X.reshape(len(X), -1)
    first, second = (X, X.conj()) if kind == "quadratic" else np.split(X, [shape[0]], axis=1)
    return (first[:, :, None] * second[:, None, :]).reshape(len(X), -1)


def sensing_problem(kind="quadratic", shape=(10, 10), rank=2, count=400, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    left, right = draw(rng, (shape[0], rank)), draw(rng, (shape[1], rank))
    matrix = left @ (left if kind == "quadratic" else right).T
    row = {"quadratic": shape[:1], "bilinear": (sum(shape),), "linear": shape}[kind]
    X = draw(rng, (count, *row))
    y = lifted(X, kind, shape) @ matrix.ravel()
    return X, y + noise * y.std() * rng.standard_normal(count), matrix


def corrupted(y, share, seed=0):
    rng = np.random.default_rng(seed + 1000)
    wrong = rng.random(len(y)) < share
    return y + wrong * rng.choice([-4.2, 4.2], len(y)) * np.sqrt(np.mean(y**2)), wrong


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def phase_error(found, truth):
    return error(found * np.exp(1j * np.angle(np.vdot(found, truth))), truth)
