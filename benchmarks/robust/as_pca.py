"""RobustPCA in PCA's place, on real tables.

Usage: python -m benchmarks robust.as_pca

Three cells in a hundred are moved by 5 to 20 of their column's standard deviations, either way.
The angle is the largest between the leading components and those of the clean, standardised table,
at the worst of three draws. It is taken for each number of components, up to three, after which
the clean variance falls by at least half; "none" says that there is no such number.
"""

import numpy as np
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from benchmarks import harness
from benchmarks.robust.tables import clean_tables
from skrank import RobustPCA


def corrupted(table, seed):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(5, 20, table.shape) * rng.choice([-1, 1], table.shape) * table.std(axis=0)
    return table + errors * (rng.random(table.shape) < 0.03)


def rows():
    model = RobustPCA(n_components=3, center=True, scale=True)
    for name, table in clean_tables().items():
        clean = PCA(4).fit(scale(table))
        counts = np.flatnonzero(clean.explained_variance_[:3] > 2 * clean.explained_variance_[1:])

        def angle(fits, clean=clean, counts=counts):
            pairs = ((f[: k + 1].T, clean.components_[: k + 1].T) for f in fits for k in counts)
            return max((float(np.degrees(subspace_angles(*p)[0])) for p in pairs), default="none")

        draws = [corrupted(table, seed) for seed in range(3)]
        ours = angle([model.fit(X).components_ for X in draws])
        plain = angle([PCA(3).fit(scale(X)).components_ for X in draws])
        flagged = f"{np.mean(model.fit(table).sparse_ != 0):.1%}"
        shape, tested = "{} × {}".format(*table.shape), ", ".join(map(str, counts + 1))
        yield name, shape, model.rank_, flagged, tested, ours, plain


if __name__ == "__main__":
    header = ["table", "shape", "rank", "clean cells flagged", "components", "angle (°)", "PCA's"]
    harness.print_table(header, rows())
