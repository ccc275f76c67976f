"""
An image from one diffraction pattern
=====================================

A detector far behind an isolated object records only the intensity of its Fourier transform. If
the pattern is sampled twice as finely as the object's size requires, and the object is known to be
nonnegative and to lie within a support, that one pattern determines it. Here the counts are noisy,
and a beam stop hides the centre.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skrank import RankOnePhaseRecovery
from skrank.operators import OversampledFourier

# A support that is not symmetric also tells the object from its own half turn.
support = np.tri(40, k=16, dtype=bool)
image = support * load_sample_image("flower.jpg")[70:350:7, 180:460:7].mean(axis=2)
X = OversampledFourier(support, (80, 80))

image *= np.sqrt(1e5 / np.mean(abs(X @ image[support]) ** 2))
counts = np.random.default_rng(0).poisson(abs(X @ image[support]) ** 2).reshape(80, 80)
weights = np.ones(counts.shape)
weights[0, 0] = 0

model = RankOnePhaseRecovery(signal_type="nonnegative").fit(X, counts, sample_weight=weights)
found = np.zeros(image.shape)
found[support] = model.signal_
error = np.linalg.norm(found - image) / np.linalg.norm(image)

panels = {
    "Object": image,
    "Pattern, on a log scale": np.fft.fftshift(np.log1p(counts * weights)),
    f"Recovered, error {error:.3f}": found,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    ax.imshow(panel, cmap="gray")
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
