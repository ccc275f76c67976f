"""
A covariance matrix from corrupted sketches
===========================================

A sensor that cannot store a stream can still keep the running energy of one random projection of
it. That energy is a quadratic measurement of the covariance matrix. Here 8,000 such sensors watch
a stream of 12 x 12 patches of a photograph, whose covariance has 10,440 distinct entries, and one
sensor in ten reports nonsense.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

from skrank import HuberMatrixSensing, RecoveryWarning

rng = np.random.default_rng(0)
photograph = load_sample_image("flower.jpg").mean(axis=2) / 255
patches = extract_patches_2d(photograph, (12, 12), max_patches=20_000, random_state=0)
stream = (patches - patches.mean(axis=(1, 2), keepdims=True)).reshape(len(patches), -1)
covariance = np.cov(stream.T)

X = rng.standard_normal((8000, len(covariance)))
y = ((X @ covariance) * X).sum(axis=1)  # the variance of stream @ row, for each row of X
faulty = rng.random(len(y)) < 0.1
y[faulty] = rng.uniform(0, 20 * y.mean(), faulty.sum())

robust = HuberMatrixSensing().fit(X, y)
with warnings.catch_warnings(action="ignore", category=RecoveryWarning):  # it knows that it failed
    plain = HuberMatrixSensing(loss="squared").fit(X, y)


def error(estimate):
    return np.linalg.norm(estimate - covariance) / np.linalg.norm(covariance)


print(f"Huber loss: rank {robust.rank_}, relative error {error(robust.matrix_):.3f}")
print(f"squared loss: rank {plain.rank_}, relative error {error(plain.matrix_):.3f}")
print(
    f"flagged {robust.outliers_[faulty].sum()} of {faulty.sum()} faulty sensors "
    f"and {robust.outliers_[~faulty].sum()} of {(~faulty).sum()} sound ones"
)

# %%
# The leading principal components, from all the data and from the sketches.

exact = np.linalg.eigh(covariance)[1][:, ::-1].T[:6]
rows = {"All data": exact, "Huber": robust.components_, "Squared": plain.components_}
figure, axes = plt.subplots(3, 6, figsize=(7, 3.6), layout="constrained")
plt.setp(axes, xticks=[], yticks=[], frame_on=False)
for row, (name, components) in zip(axes, rows.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, component, reference in zip(row, components, exact, strict=False):
        ax.imshow(np.sign(component @ reference) * component.reshape(12, 12), cmap="RdBu")
plt.show()
