"""
Recommending films
==================

Predict ratings and recommend films, at default settings.

Usage: ``python examples/recommend_movies.py PATH``, where PATH is the ``u.data`` of GroupLens's
MovieLens 100K.
"""

import sys

import numpy as np
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

from skrank import TraceNormRecommender

if len(sys.argv) != 2:
    sys.exit(__doc__)
table = np.loadtxt(sys.argv[1], dtype=int)
pairs, ratings = table[:, :2], table[:, 2]  # (user id, film id), and 1 to 5 stars
train_pairs, test_pairs, train, test = train_test_split(
    pairs, ratings, test_size=0.2, random_state=0
)

models = {
    "offsets alone": TraceNormRecommender(trace_bound=0),
    "convex fit": TraceNormRecommender(refit=False),
    "default": TraceNormRecommender(),
}
for name, model in models.items():
    error = root_mean_squared_error(test, model.fit(train_pairs, train).predict(test_pairs))
    print(f"{name:>13}: test RMSE {error:.3f} at rank {model.rank_}")

print("\nThe best films that user 1 has not rated:")
for film, stars in zip(*models["default"].recommend(1, n=5), strict=True):
    print(f"film {film:>4}: {stars:.2f} stars")
