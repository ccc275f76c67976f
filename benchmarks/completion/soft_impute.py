"""Running R's softImpute. It needs ``Rscript`` on the PATH, with that package installed."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np


def soft_impute(ratings, alpha, rank_max, method, thresh, limit):
    """Seconds inside ``softImpute`` and its objective, or None after ``limit`` seconds."""
    triples = ratings.tocoo()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "triples"
        np.array([triples.row + 1, triples.col + 1, triples.data], dtype=float).tofile(path)
        command = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            path,
            alpha,
            rank_max,
            method,
            thresh,
        ]
        try:
            output = subprocess.check_output(list(map(str, command)), timeout=limit, text=True)
        except subprocess.TimeoutExpired:
            return None
    seconds, objective, _ = map(float, output.split())
    return seconds, objective
