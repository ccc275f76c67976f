"""Making one kind of model fill every hole, to test it whatever held-out entries prefer."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np


@contextmanager
def only_refit(kind):
    def weights(held, *args, **kwargs):
        own = np.array([member.kind == kind for member in held.members])
        return np.tile((own / own.sum())[:, None], (2, 1, len(held.members[0].columns)))

    with (
        patch("skrank._imputation.averaging.HeldOut.weights", weights),
        patch("skrank._imputation.averaging.HeldOut.alone_or_averaged", weights),
    ):
        yield
