"""
A photograph from its diffraction patterns
==========================================

A detector records how bright each frequency is, but not its phase. Eight random masks in front of
the object make up for that. The lifted matrix of this 256 x 256 image has four billion entries;
the fit holds only its one factor.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skrank import RankOnePhaseRecovery
from skrank.operators import CodedDiffraction

image = load_sample_image("china.jpg")[60:316, 60:316].mean(axis=2) / 255
masks = np.random.default_rng(0).choice([1, -1, 1j, -1j], size=(8, *image.shape))
X = CodedDiffraction(masks)
y = abs(X @ image.ravel()) ** 2

model = RankOnePhaseRecovery().fit(X, y)

# The brightest pixel of signal_ is real and positive, which is the right phase for a photograph.
recovered = model.signal_.reshape(image.shape)
error = np.linalg.norm(recovered - image) / np.linalg.norm(image)
print(f"relative error {error:.1e}, converged: {model.converged_}")

# %%
# One of the eight patterns shows nothing of the picture.

panels = {
    "Photograph": image,
    "One of 8 measured patterns": np.sqrt(y.reshape(masks.shape)[0]),
    f"Recovered (error {error:.0e})": recovered.real,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    ax.imshow(panel, cmap="gray")
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
