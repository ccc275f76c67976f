"""What an expert would write: nonconvex methods that are told the rank or the threshold.

They prove nothing, work in float32, and are tuned to the cases of ``speed/defaults.py``.
"""

from collections import deque

import numba
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

F32 = np.float32


def robust_std(values):
    return np.median(np.abs(values)) / 0.6745


def leading_subspace(apply, size, rank, passes):
    """An orthonormal basis, by subspace iteration with a PSD operator."""
    basis = np.random.default_rng(0).standard_normal((size, rank), F32)
    for _ in range(passes):
        basis = np.linalg.qr(apply(basis))[0]
    return basis


def leading_eigenvectors(apply, block, count, passes):
    """The top Ritz vectors of a Hermitian operator, from the Krylov space of ``block``."""
    space, images = block[:, :0], block[:, :0]
    for _ in range(passes):
        block = block - space @ (block.conj().T @ space).conj().T
        block = np.linalg.qr(block)[0] if block.shape[1] > 1 else block / np.linalg.norm(block)
        space, block = np.vstack([space.T, block.T]).T, apply(block)
        images = np.vstack([images.T, block.T]).T
    return space @ np.linalg.eigh(space.conj().T @ images)[1][:, -count:]


def minimise(function, x, preconditioner, rtol, max_steps):
    """L-BFGS, until a step gains less than ``rtol`` of the value."""

    def dot(a, b):
        return float(np.vdot(a, b).real)

    history, gain = deque(maxlen=4), 1.0
    value, gradient = function(x)
    for _ in range(max_steps):
        step, shares = gradient.copy(), []
        for move, change, curvature in reversed(history):
            shares.append(dot(move, step) / curvature)
            step -= shares[-1] * change
        step *= gain * preconditioner
        for (move, change, curvature), share in zip(history, reversed(shares), strict=True):
            step += (share - dot(change, step) / curvature) * move
        step *= -1
        reached, slope = function(x + step)
        while reached > value * (1 + 1e-6):
            step /= 3
            reached, slope = function(x + step)
        x, change = x + step, slope - gradient
        if value - reached <= rtol * reached:
            break
        if (curvature := dot(step, change)) > 0:
            history.append((step, change, curvature))
            gain = curvature / dot(change, preconditioner * change)
        value, gradient = reached, slope
    return x


def table_als(X, rank, sweeps, ridge=0.1):
    """A table with its NaN filled by alternating ridge regressions."""
    holes = np.isnan(X)
    seen, centred = (~holes).astype(F32), X.astype(F32)
    centred[holes] = 0
    means = centred.sum(axis=0, dtype=float) / seen.sum(axis=0)
    centred -= seen * means.astype(F32)

    def regress(seen, centred, basis):
        grams = seen @ np.einsum("ja,jb->jab", basis, basis).reshape(len(basis), -1)
        grams[:, :: rank + 1] += ridge
        return np.linalg.solve(grams.reshape(-1, rank, rank), (centred @ basis)[..., None])[..., 0]

    right = leading_subspace(lambda v: centred.T @ (centred @ v), X.shape[1], rank, 3)
    right *= np.sqrt(np.linalg.norm(centred @ right, axis=0) / seen.mean())
    for _ in range(sweeps):
        right = regress(seen.T, centred.T, regress(seen, centred, right))
    return np.where(holes, regress(seen, centred, right) @ right.T + means, X)


def table_svds(X, threshold, steps=25):
    """A table with its NaN filled by SVDs, in which each value σ is shrunk by 1 − (t/σ)².

    t falls to ``threshold`` over the first steps, lest the empty holes pass for directions.
    """
    holes, means = np.isnan(X), np.nanmean(X, axis=0)
    filled = np.where(holes, 0, X - means).astype(F32)
    for step in range(steps):
        left, values, right = scipy.linalg.svd(filled, full_matrices=False, check_finite=False)
        level = F32(threshold * max(3.3 * 0.85**step, 1))
        rank = np.count_nonzero(values > level)
        shrunk = values[:rank] - level**2 / values[:rank]
        np.copyto(filled, left[:, :rank] * shrunk @ right[:rank], where=holes)
    return np.where(holes, filled + means, X)


@numba.njit(fastmath=True)
def _regress_rows(indptr, indices, ratings, fixed, ridges):
    """Each row's factors and offset. ``fixed`` holds the other side's, with offsets last."""
    size = fixed.shape[1]
    solved = np.empty((len(indptr) - 1, size), F32)
    design = np.zeros((np.diff(indptr).max() + 1, (size + 8) // 8 * 8), F32)  # BLAS likes eights
    for row in range(len(solved)):
        first, count = indptr[row], indptr[row + 1] - indptr[row]
        for entry in range(count):
            other = indices[first + entry]
            for a in range(size):
                design[entry, a] = fixed[other, a]
            design[entry, size - 1] = 1
            design[entry, size] = ratings[first + entry] - fixed[other, size - 1]
        design[count] = 0  # so that an empty row has a system too
        system = design[: count + 1].T @ design[: count + 1]
        for a in range(size):
            system[a, a] += ridges[a]
            for b in range(a + 1, size):
                share = system[a, b] / system[a, a]
                for c in range(b, size + 1):
                    system[b, c] -= share * system[a, c]
        for a in range(size - 1, -1, -1):
            rest = system[a, size]
            for b in range(a + 1, size):
                rest -= system[a, b] * solved[row, b]
            solved[row, a] = rest / system[a, a]
    return solved


def rating_als(pairs, ratings, shape, rank, sweeps, ridge=1.0, offset_ridge=4.0):
    """Alternating least squares with user and item offsets. Returns what predicts pairs."""
    mean = ratings.mean()
    by_user = scipy.sparse.csr_array(((ratings - mean).astype(F32), tuple(pairs.T)), shape)
    by_item = by_user.T.tocsr()
    user_counts, item_counts = (np.diff(side.indptr).astype(F32) for side in (by_user, by_item))
    offsets = by_item.sum(axis=1) / (item_counts + offset_ridge)
    rest = by_user.copy()
    rest.data -= offsets[rest.indices]
    rest.data -= np.repeat(rest.sum(axis=1) / (user_counts + offset_ridge), np.diff(rest.indptr))
    per_user, per_item = 1 / (user_counts[:, None] + 20), (item_counts[:, None] + 20) ** -0.5
    start = leading_subspace(
        lambda v: per_item * (rest.T @ (per_user * (rest @ v))), shape[1], rank, 2
    )
    items = np.column_stack([0.3 * np.sqrt(shape[1]) * start, offsets]).astype(F32, order="C")
    ridges = np.array([ridge] * rank + [offset_ridge], F32)
    for _ in range(sweeps):
        users = _regress_rows(by_user.indptr, by_user.indices, by_user.data, items, ridges)
        items = _regress_rows(by_item.indptr, by_item.indices, by_item.data, users, ridges)

    def predict(pairs):
        left, right = users[pairs[:, 0]], items[pairs[:, 1]]
        products = np.einsum("ek,ek->e", left[:, :-1], right[:, :-1])
        return mean + left[:, -1] + right[:, -1] + products

    return predict


def robust_scaled_gd(X, rank, steps, cutoff=4.0, decay=0.3):
    """The low-rank part, by scaled gradient descent (Tong, Ma and Chi) on the trimmed residual."""
    X = X.astype(F32)
    stride = max(X.size // 2000, 1) | 1
    limit = F32(cutoff * robust_std(X.ravel()[::stride]))
    residual = np.clip(X, -limit, limit)
    right = leading_subspace(lambda v: residual.T @ (residual @ v), X.shape[1], rank + 5, 2)
    left = residual @ right
    turn = np.linalg.eigh(left.T @ left)[1][:, -rank:]
    left, right = left @ turn, right @ turn
    for _ in range(steps):
        np.subtract(X, np.matmul(left, right.T, out=residual), out=residual)
        limit = F32(max(decay * limit, cutoff * robust_std(residual.ravel()[::stride])))
        inliers = np.abs(residual) <= limit
        residual *= inliers
        along = residual @ right @ np.linalg.inv(right.T @ right)
        across = (residual.T @ left - right @ (along.T @ left)) @ np.linalg.inv(left.T @ left)
        share = F32(inliers.ravel()[::stride].mean())
        left, right = left + along / share, right + across / share
    return left @ right.T


def phase_lbfgs(masks, intensities):
    """An image from its coded diffraction: a spectral start, amplitude flow, least squares."""
    masks, y = masks.astype(np.complex64), intensities.astype(F32).reshape(masks.shape)
    conjugates, light = masks.conj(), np.square(np.abs(masks)).sum(axis=0)
    level = float(y.mean())

    def through(x, respond):
        """``respond(k, wave)`` returns a value, and what multiplies the wave on its way back."""
        total, back = 0.0, np.zeros_like(x)
        for k, mask in enumerate(masks):
            wave = scipy.fft.fft2(mask * x, overwrite_x=True)
            value, factor = respond(k, wave)
            wave *= factor
            back += conjugates[k] * scipy.fft.ifft2(wave, overwrite_x=True)
            total += value
        return total, back

    emphasis = -1 / (np.maximum(y / level, 0) + F32(0.4))
    emphasis -= emphasis.mean()
    whiten = 1 / np.sqrt(light)

    def spectral(vector):
        image = through(whiten * vector.reshape(light.shape), lambda k, _: (0.0, emphasis[k]))[1]
        return (whiten * image).reshape(-1, 1)

    random = np.random.default_rng(0).standard_normal((light.size, 2), F32).view(np.complex64)
    x = whiten * leading_eigenvectors(spectral, random, 1, 8).reshape(light.shape)
    x *= F32(np.sqrt(level * len(masks) / np.vdot(x, light * x).real))
    floor = F32(level / 20)
    amplitudes = np.sqrt(np.maximum(y, 0) + floor)

    def amplitude_error(k, wave):
        modulus = np.sqrt(np.square(np.abs(wave)) + floor)
        error = modulus - amplitudes[k]
        return float(np.vdot(error, error)), error / modulus

    def intensity_error(k, wave):
        error = np.square(np.abs(wave)) - y[k]
        return float(np.vdot(error, error)), error

    x = minimise(lambda x: through(x, amplitude_error), x, 2 / light, 3e-2, 100)
    return minimise(lambda x: through(x, intensity_error), x, 0.7 / (level * light), 3e-4, 100)


def sensing_lbfgs(X, y, rank):
    """A PSD matrix from quadratic forms with outliers, under a biweight loss that tightens."""
    X, y = X.astype(F32), y.astype(F32)
    pieces = [slice(start, start + 1024) for start in range(0, len(X), 1024)]
    residual = np.empty_like(y)

    def through(factor, respond):
        back = np.zeros(factor.shape[::-1], F32)
        for rows in pieces:
            projected = X[rows] @ factor
            back += (projected.T * respond(rows, projected)) @ X[rows]
        return back.T

    trace = np.median(y) * (1 - 2 / (9 * rank)) ** -3  # the median of a chi-squared variable
    plausible = (y > 0) & (y < 4 * trace)
    emphasis = y / (np.abs(y) + trace)
    emphasis = (plausible * (emphasis - emphasis[plausible].mean())).astype(F32)
    random = np.random.default_rng(0).standard_normal((X.shape[1], rank + 3), F32)
    factor = leading_eigenvectors(lambda v: through(v, lambda r, _: emphasis[r]), random, rank, 5)
    factor *= F32(np.sqrt(trace / rank))

    def slopes(rows, projected):
        residual[rows] = np.einsum("ik,ik->i", projected, projected) - y[rows]
        return residual[rows] * np.square(np.maximum(1 - np.square(residual[rows] / cutoff), 0))

    def loss(factor):
        gradient = through(factor, slopes) * F32(2 / len(y))
        inside = np.maximum(1 - np.square(residual / cutoff), 0)
        return float(1 - (inside * inside * inside).mean(dtype=float)) * cutoff**2 / 6, gradient

    cutoff = F32(2.5 * np.median(np.abs(y)))
    for _ in range(30):
        factor = minimise(loss, factor, F32(0.2 * rank / trace), 1e-4, 8)
        before, cutoff = cutoff, F32(4.685 * robust_std(residual))
        if cutoff > 0.9 * before:
            break
    return factor @ factor.T
