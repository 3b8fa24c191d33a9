"""A trained model, an adaptation and trials → probabilities."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mijax.methods.fine_tuning import fine_tuned
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.planning.jobs import Scoring
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.trials import Trials


def score(
    fitted: Fitted, programs: Programs, trials: Trials, scorings: Sequence[Scoring]
) -> Iterator[tuple[Scoring, np.ndarray]]:
    """Yields each scoring with the probabilities of its test trials, which lie session after session.

    The scorings must all be of one fold. Those that prepare a session alike share its features.
    """
    sessions, preparation = scorings[0].sessions, fitted.preparation
    tested = [trials.take(rows).pick(preparation.channels) for rows in sessions]
    inputs, scored = list(map(preparation.inputs, tested)), [np.isin(rows, scorings[0].fold.test) for rows in sessions]

    def calibration(scoring: Scoring) -> tuple[int, bool]:
        return scoring.cell.calibration or 0, scoring.cell.adapt == "online"

    for (count, online), alike in itertools.groupby(sorted(scorings, key=calibration), calibration):
        # Without a count, the steps are fitted to the whole session, as they were in training.
        chains = (
            RunningPreparation(preparation) if online else preparation.fitted_to(x[: count or None]) for x in inputs
        )
        prepared = [chain.apply(x) for chain, x in zip(chains, inputs, strict=True)]
        views = [programs.views(x[own]) for x, own in zip(prepared, scored, strict=True)]
        for scoring in alike:
            models = (
                fine_tuned(fitted, programs, programs.views(x[:count]), session.codes(fitted.classes)[:count])
                if scoring.cell.adapt == "finetune"
                else fitted
                for x, session in zip(prepared, tested, strict=True)
            )
            yield scoring, np.concatenate(list(map(programs.probabilities, models, views)))
