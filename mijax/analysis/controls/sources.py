"""What the files hold beside a study's own trials: their other channels, and the second before each cue."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from mijax.errors import InputError
from mijax.planning.plan import Plan
from mijax.ranges import Range, format_range
from mijax.reading.loading import load_trials
from mijax.trials.trials import Trials

BEFORE_CUE: Range = (-1.0, 0.0)


@dataclass(frozen=True)
class View:
    """The study's trials as another reading gives them. That may lack some, such as the first of a recording."""

    trials: Trials
    rows: np.ndarray  # These are the trials' positions among those of the study.
    limit: str = ""  # If the files may hold more than these trials do, this says why that could not be read.


def _identities(trials: Trials) -> list[tuple]:
    return list(zip(trials.subjects.tolist(), trials.sessions.tolist(), trials.numbers.tolist(), strict=True))


class Sources:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._own = plan, View(plan.trials, np.arange(len(plan.trials)))

    @functools.cached_property
    def all_channels(self) -> View:
        own = self._plan.trials
        view = self._read(own.span)
        return view if view.limit or len(view.trials.channels) > len(own.channels) else self._own

    @functools.cached_property
    def before_cue(self) -> View:
        wide = self.all_channels
        if wide.trials.tmin <= BEFORE_CUE[0]:
            return wide
        view = self._read(BEFORE_CUE)
        return view if view.trials.tmin < wide.trials.tmin else dataclasses.replace(wide, limit=view.limit)

    def _read(self, span: Range) -> View:
        plan, own = self._plan, self._plan.trials
        if plan.origin is None:
            return dataclasses.replace(self._own, limit="Given a path in place of Trials, controls read the files.")
        path, options = plan.origin
        options = dataclasses.replace(options, channels=("all",), span=format_range(span), drop_flagged=False)
        try:
            found = load_trials(path, options, plan.study.subjects)
        except InputError as error:
            return dataclasses.replace(
                self._own, limit=f"Reading {format_range(span)} s of all channels failed: {error}"
            )
        places = {identity: row for row, identity in enumerate(_identities(own))}
        rows = np.array([places.get(identity, -1) for identity in _identities(found)])
        for session in () if plan.study.shuffle_labels else found.session_rows().values():
            known = session[rows[session] >= 0]
            if (found.labels[known] != own.labels[rows[known]]).any():  # a recording is missing, so numbers have moved
                rows[session] = -1
        return View(found.take(rows >= 0), rows[rows >= 0]) if (rows >= 0).any() else self._own
