"""What the reproductions of the papers share: arguments, error curves and pictures."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from sklearn.exceptions import ConvergenceWarning

IMAGES = Path(__file__).parents[2] / "doc" / "images"
ROUNDING = 1e-14  # a relative error below this cannot be told from zero

# The papers compare methods at a fixed number of iterations, so many fits end unconverged.
warnings.simplefilter("ignore", ConvergenceWarning)


def read_seeds(usage, runs):
    """One seed for each run that the command line asks for."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("--runs", type=int, default=runs, help=f"default: {runs}")
    return range(parser.parse_args().runs)


def direction_error(found, signal):
    """``‖vvᵀ − xxᵀ‖²``, with both vectors scaled to unit length."""
    cosine = found @ signal / (np.linalg.norm(found) * np.linalg.norm(signal))
    return 2 * (1 - cosine**2)


def error_curve(model, optimum, unit):
    """The excess objective at each iteration, but for the tidied end of a fit cut short."""
    objective = model.history_["objective"][: model.max_iter - 1]
    return np.maximum((objective - optimum) / unit, ROUNDING)


def mean_curve(curves):
    """The geometric mean, for as long as every run lasted."""
    length = min(map(len, curves))
    return np.exp(np.mean([np.log(curve[:length]) for curve in curves], axis=0))


def cost_to_reach(level, curves, costs=None):
    """The mean iterations (or other costs) to that error; NaN if a run never got there."""
    costs = costs or [np.arange(1, len(curve) + 1) for curve in curves]
    reached = [cost[curve <= level] for curve, cost in zip(curves, costs, strict=True)]
    return float(np.mean([cost[0] if len(cost) else np.nan for cost in reached]))


def final_error(curves):
    """For a table, in brackets: the worst error that a run ended with."""
    return f"({max(curve[-1] for curve in curves):.0e})"


def panels(rows, columns, **sharing):
    size = 3.1 * columns, 2.3 * rows + 0.4
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **sharing)


def save(figure, name, ylabel):
    """Add the legend, and write a small PNG among the documentation's images."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.supylabel(ylabel, fontsize="medium")
    path = IMAGES / f"paper_{name}.png"
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path)
    plt.close(figure)
