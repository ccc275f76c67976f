"""Making one kind of model win, to test it whatever held-out entries prefer."""

from unittest.mock import patch


def only_refit(kind):
    def pick(selection, *others):
        return next(trial for trial in selection.trials if trial.kind == kind)

    return patch("skrank._entries.selection.Selection.chosen", pick)
