"""A photograph with holes, beside scikit-image's biharmonic inpainting.

python -m benchmarks imputation.inpainting

The picture is 256 × 256, and the error is the RMSE on the holes in grey levels.
"""

import numpy as np
from skimage.data import camera
from skimage.restoration import inpaint_biharmonic

from benchmarks import harness
from skrank import TraceNormMatrixCompletion

image = camera()[::2, ::2].astype(float)


def row(name, holes):
    X, figures = np.where(holes, np.nan, image), []
    for fill in (
        lambda: TraceNormMatrixCompletion().fit_transform(X),
        lambda: inpaint_biharmonic(image * ~holes, holes),
    ):
        seconds, filled = harness.timed(fill, repeats=3)
        figures += [float(np.sqrt(np.mean((filled - image)[holes] ** 2))), seconds]
    return name, *figures


rng = np.random.default_rng(0)
HOLES = {
    "a twentieth of the pixels": rng.random(image.shape) < 0.05,
    "a fifth of the pixels": rng.random(image.shape) < 0.2,
    "a twentieth, in 8 × 8 blocks": np.kron(rng.random((32, 32)) < 0.05, np.ones((8, 8))) > 0,
}
harness.print_table(
    ["holes", "error", "seconds", "biharmonic", "seconds"], map(row, HOLES, HOLES.values())
)
