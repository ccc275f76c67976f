"""The papers' synthetic problems, with their ground truth."""

from ._completion import make_low_rank_completion, make_ratings
from ._measurements import make_bilinear_rank_one, make_matrix_sensing, make_phase_retrieval
from ._sparse import make_low_rank_plus_sparse, make_rank_one_plus_sparse

__all__ = [
    "make_bilinear_rank_one",
    "make_low_rank_completion",
    "make_low_rank_plus_sparse",
    "make_matrix_sensing",
    "make_phase_retrieval",
    "make_rank_one_plus_sparse",
    "make_ratings",
]
