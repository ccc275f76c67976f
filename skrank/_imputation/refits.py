"""The table of refits. Each starts from the variational fit, and held-out entries pick one."""

from skrank._entries.model import LowRankFit
from skrank._entries.offsets import BY_COLUMN
from skrank._entries.selection import is_cheap
from skrank._entries.task import Task
from skrank._fitting.family import Refit

from .gaussian import refit_gaussian, refit_transposed, suits_gaussian
from .mixture_fit import ROWS_PER_COMPONENT, is_far_from_normal, refit_mixture, refit_normal_scores

MOST_COLUMNS = 100  # for a mixture, which has a covariance for each component
FEW_ROWS = 5  # for each column


def _gaussian_applies(task: Task) -> bool:
    return suits_gaussian(task.observed.row_counts, task.observed.shape[1])


def suits_gaussian_draws(task: Task) -> bool:
    """Whether there are rows enough for little shrinkage, and so few that shrinkage matters."""
    height, width = task.observed.shape
    sized = FEW_ROWS * width < height and (is_cheap(task.observed) or bool(task.grouped.any()))
    return sized and task.center in BY_COLUMN and task.max_rank >= width and _gaussian_applies(task)


def _transposed_applies(task: Task) -> bool:
    observed = task.observed
    alike = task.center in BY_COLUMN and not task.grouped.any()
    return (
        alike and is_cheap(observed) and suits_gaussian(observed.column_counts, observed.shape[0])
    )


def _normal_scores_apply(task: Task) -> bool:
    height, width = task.observed.shape
    sized = width <= min(MOST_COLUMNS, task.max_rank) and height >= 2 * max(
        width, ROWS_PER_COMPONENT
    )
    return (
        sized and task.center in BY_COLUMN and _gaussian_applies(task) and is_far_from_normal(task)
    )


# Where held-out entries cannot tell two apart, the earlier is kept.
REFITS: dict[str, Refit[..., LowRankFit]] = {
    "gaussian": Refit(_gaussian_applies, refit_gaussian),
    "transposed": Refit(_transposed_applies, refit_transposed),
    "normal_scores": Refit(_normal_scores_apply, refit_normal_scores),
    "mixture": Refit(_normal_scores_apply, refit_mixture),
}
