"""What RobustPCA recovers at its defaults, and where that breaks down.

Usage: python -m benchmarks robust.accuracy

Gross errors are normal with a spread of 10. With noise, the error is given as a multiple of that
of a truncated SVD, told the rank, of the same data without the gross errors.
"""

import warnings

import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning

from benchmarks import harness
from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse

SHAPES = [((1000, 1000), 25), ((50_000, 10), 2), ((10, 50_000), 2), ((100, 20), 2)]
NOISE = 0.1


def trial(shape, rank, density, noise, seed):
    """Whether the rank is right, and the error."""
    data = make_low_rank_plus_sparse(
        *shape, rank=rank, density=density, noise=noise, random_state=seed
    )
    model, reference = RobustPCA().fit(data.X), data.low_rank
    if noise:
        left, values, right = np.linalg.svd(data.X - data.sparse, full_matrices=False)
        reference = (left[:, :rank] * values[:rank]) @ right[:rank] - data.low_rank
    error = np.linalg.norm(model.low_rank_ - data.low_rank) / np.linalg.norm(reference)
    return model.rank_ == rank, error


def recovery():
    for shape, rank in SHAPES:
        seeds = range(20 if shape[0] * shape[1] < 10_000 else 3)
        for density in (0.05, 0.2):
            row = [f"{shape[0]:,} × {shape[1]:,}", rank, f"{density:.0%}"]
            for noise, goal in ((0, 1e-5), (NOISE, 1.5)):
                right, errors = np.array([trial(shape, rank, density, noise, s) for s in seeds]).T
                met = int((right * (errors < goal)).sum())
                row += [f"{met} of {len(seeds)}", float(np.median(errors)), float(errors.max())]
            yield row


def breakdown():
    """The share of gross errors, in steps of 5%, up to which three seeds of three succeed."""
    cases = [((200, 200), rank) for rank in (2, 10, 20, 40, 60)]
    for shape, rank in cases + [((5000, width), 2) for width in (10, 20, 50)]:
        reached = "under 5%"
        for density in np.arange(1, 20) * 0.05:
            trials = (trial(shape, rank, density, 0, seed) for seed in range(3))
            if not all(right and error < 1e-5 for right, error in trials):
                break
            reached = f"{density:.0%}"
        yield f"{shape[0]:,} × {shape[1]:,}", rank, reached


def photographs():
    """Errors as a share of the picture's spread about its column means, with 5% salt and pepper."""
    for name in ("china.jpg", "flower.jpg"):
        rng, image = np.random.default_rng(0), load_sample_image(name)[::2, ::2].mean(axis=2)
        wrong, spread = rng.random(image.shape) < 0.05, np.linalg.norm(image - image.mean(axis=0))
        model = RobustPCA().fit(np.where(wrong, rng.choice([0, 255], image.shape), image))
        best = np.linalg.norm(np.linalg.svd(image, compute_uv=False)[model.rank_ :])
        error = np.linalg.norm(model.low_rank_ - image)
        yield name, model.rank_, float(error / spread), float(best / spread)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    header = ["shape", "rank", "gross errors", "no noise: exact rank, error < 1e-5", "median"]
    header += ["worst", f"noise {NOISE}: exact rank, error < 1.5 × SVD's", "median", "worst"]
    harness.print_table(header, recovery())
    harness.print_table(["shape", "rank", "exact up to this share of gross errors"], breakdown())
    harness.print_table(["photograph", "rank", "error", "the clean SVD's"], photographs())
