"""
Ptychography in low light
=========================

A probe scans a specimen, and a detector counts ten photons a pixel. Bright pixels are then far
noisier than dark ones. The default fit sees that and takes the Poisson loss. Knowing that the
specimen is real halves the unknowns.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skrank import RankOnePhaseRecovery
from skrank.operators import Ptychography

rng = np.random.default_rng(0)
image = load_sample_image("flower.jpg")[70:358:6, 180:468:6].mean(axis=2)
spot = np.outer(np.hanning(18)[1:-1], np.hanning(18)[1:-1])
probe = spot * np.exp(2j * np.pi * rng.random(spot.shape))
positions = np.mgrid[:48:4, :48:4].reshape(2, -1).T
X = Ptychography(probe, positions, image.shape, periodic=True)

image *= np.sqrt(10 / np.mean(abs(X @ image.ravel()) ** 2))
counts = rng.poisson(abs(X @ image.ravel()) ** 2).reshape(X.pattern_shape)

models = {
    "Least squares": RankOnePhaseRecovery(loss="squared"),
    "Default": RankOnePhaseRecovery(),
    "Default, real": RankOnePhaseRecovery(signal_type="real"),
}
panels = {"Specimen": image}
for name, model in models.items():
    found = model.fit(X, counts).signal_.reshape(image.shape)
    found = found * np.exp(1j * np.angle(np.vdot(found, image)))  # the overall phase is free
    panels[f"{name}\nerror {np.linalg.norm(found - image) / np.linalg.norm(image):.3f}"] = found

figure, axes = plt.subplots(1, 4, figsize=(10, 3.1), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    ax.imshow(abs(panel), cmap="gray", vmin=0, vmax=image.max())
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
