"""The people whom a model has learnt from, known by their EEG, so that it is never tested on them."""

import contextlib
import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mijax.errors import InputError
from mijax.ranges import Range
from mijax.text import enumerated
from mijax.trials.likeness import FEWEST_TRIALS
from mijax.trials.marks import Marks, alike_sessions, marks_of
from mijax.trials.names import same_name
from mijax.trials.trials import Trials, segment_slice

MARKED_TRIALS = 256  # So many of each session are marked, so that a part of it is found too.
SIMULATED = "simulated"


@dataclass(frozen=True)
class Teachers:
    """People of one training.

    Attributes:
        people: For each subject, the name that it has in its own data set, and that set's name if it is a known one.
        marks: Those of the `segment` on the `channels`. The checkpoints of version 0.1.0 have none.
    """

    people: dict[str, Sequence]
    channels: Sequence[str] = ()
    segment: Range | None = None
    marks: Marks | None = None

    def only(self, subjects: Collection[str]) -> "Teachers":
        marks = self.marks and self.marks | {
            "sessions": [x for x in self.marks["sessions"] if x["subject"] in subjects]
        }
        return dataclasses.replace(self, people={x: self.people[x] for x in self.people if x in subjects}, marks=marks)


def teachers_of(trials: Trials, channels: Sequence[str], segment: Range) -> Teachers:
    return Teachers(_people(trials), channels, segment, marks_of(trials.pick(channels), segment, MARKED_TRIALS))


def _people(trials: Trials) -> dict[str, Sequence]:
    sets = trials.source.sets.values()
    pooled = {name: (own, facts["dataset"]) for facts in sets for name, own in facts["subjects"].items()}
    return {name: pooled.get(name, (name, trials.source.dataset)) for name in np.unique(trials.subjects).tolist()}


def _marked_alike(teachers: Teachers, trials: Trials) -> Marks | None:
    """None if the trials lack the channels or the time that the teachers' marks are of."""
    if teachers.marks and teachers.segment:
        with contextlib.suppress(InputError):
            segment_slice(teachers.segment, trials.sfreq, trials.tmin, trials.signals.shape[2])
            return teachers_of(trials, teachers.channels, teachers.segment).marks
    return None


def _share_numbers(first: Marks, teacher: str, second: Marks, subject: str) -> bool:
    """Whether both have marked some trials that would be the same ones, if the two were one person."""
    ours, theirs = (
        {(x["session"], number) for x in marks["sessions"] if x["subject"] == name for number in x["trials"]}
        for marks, name in ((first, teacher), (second, subject))
    )
    return len(ours & theirs) >= 2 * FEWEST_TRIALS


def require_strangers(teachers: Teachers, tested: Trials, model: str) -> list[str]:
    """Refuses if any tested person is a teacher of the `model`, or may be. It gives warnings of what it assumed."""
    marks, remedy = _marked_alike(teachers, tested), "Leave them out with --subjects, or start from another model."
    if (alike := alike_sessions(teachers.marks, marks)) is not None and teachers.marks and marks and alike.any():
        sessions = teachers.marks["sessions"], marks["sessions"]
        names = {sessions[1][b]["subject"]: sessions[0][a]["subject"] for a, b in np.argwhere(alike)}
        known = (name if name == then else f"{name} (then called {then})" for name, then in names.items())
        raise InputError(f"{model} has learnt from {enumerated(known, 'and')}, who would be tested. {remedy}")
    namesakes = []
    for subject, (name, dataset) in _people(tested).items():
        for teacher, (own_name, own_dataset) in teachers.people.items():
            of_other_sets = dataset != own_dataset and (
                None not in (dataset, own_dataset) or SIMULATED in (dataset, own_dataset)
            )
            if not same_name(name, own_name) or of_other_sets:
                continue
            if dataset == own_dataset and dataset not in (None, SIMULATED):
                raise InputError(f"{model} has learnt from {name} of {dataset}, who would be tested. {remedy}")
            if alike is None or not (
                teachers.marks and marks and _share_numbers(teachers.marks, teacher, marks, subject)
            ):
                raise InputError(
                    f"{model} has learnt from someone called {own_name}, and {subject} would be tested. Their EEG "
                    f"cannot show that they are different people. If they are, rename them, as with --manifest."
                )
            namesakes.append(subject)
    if alike is None:
        return [f"Some people whom {model} has learnt from are known only by name. No one who is tested may be one."]
    assumed = f"{model} has learnt from namesakes of {enumerated(namesakes, 'and')}. They are taken to be other people"
    return [f"{assumed}, since the same trials hold other EEG."] if namesakes else []
