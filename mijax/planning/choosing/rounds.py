"""What a study trains next, given the scores that it has. Every process that knows those comes to the same answer."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mijax.keys import key_of
from mijax.planning.choosing.contests import Contest, Standing
from mijax.planning.choosing.permutations import permuted_key, standing_for
from mijax.planning.folds import Fold
from mijax.planning.jobs import Entry, Job
from mijax.planning.plan import Plan

Records = Callable[[str], Mapping[str, Any] | None]  # It gives the record of a key, or None while that is not finished.


@dataclass(frozen=True)
class Round:
    """Jobs that need nothing of each other. A study without a nested choice has a single round.

    Attributes:
        earlier: The jobs of the rounds before it.
        standings: Those of the plan's contests on the true labels.
        listed: The entries that have rows in the tables, and the final models. Only the last round has any.
        repeated: For each permutation, the jobs on the true labels that it repeats for its score.
    """

    number: int
    count: int
    entries: list[Entry]
    earlier: list[list[Job]] = field(default_factory=list)
    standings: list[Standing] = field(default_factory=list)
    listed: list[Entry] = field(default_factory=list)
    repeated: list[list[Job]] = field(default_factory=list)

    @property
    def is_last(self) -> bool:
        return self.number == self.count

    @property
    def title(self) -> str:
        return f"Round {self.number} of {self.count}" if self.count > 1 else ""


def _outer_fold(entry: Entry) -> Fold:
    return entry.job.fold


def _quoted(jobs: Sequence[Job]) -> list[Job]:
    """Those that the score to quote rests on: of the cells that are ranked together, and that train on the most."""
    tested: dict[tuple, list[Job]] = {}
    for job in (job for job in jobs if job.fold.subjects):
        tested.setdefault((job.cell.protocol, job.access, job.cell.amounts), []).append(job)

    def rank(own: list[Job]) -> tuple:
        subjects = {subject for job in own for subject in job.fold.subjects}
        folds = {(subject, job.fold.name) for job in own for subject in job.fold.subjects}
        return len(subjects), own[0].access == "none", own[0].cell.amounts, len(folds)

    return max(tested.values(), key=rank)


class _Course:
    """The contests under one permutation, for the sake of these entries."""

    def __init__(self, plan: Plan, entries: Sequence[Entry], records: Records, permutation: int) -> None:
        self._entries, self.permutation = entries, permutation
        self._contest = {cell: contest for contest in plan.contests for cell in contest.members}
        self._group = functools.cache(Contest.group_of)
        choosers: dict[Contest, set[int]] = {contest: set() for contest in plan.contests}
        for entry in entries if plan.contests else ():
            choosers[contest := self._contest[entry.cell]].add(self._group(contest, _outer_fold(entry)))
        self.standings = {
            contest: contest.standing(lambda job: records(permuted_key(job.key, permutation)), groups)
            for contest, groups in choosers.items()
        }

    def played(self, number: int) -> list[Job]:
        own = (job for standing in self.standings.values() for jobs in standing.played[number:][:1] for job in jobs)
        return [standing_for(job, self.permutation) for job in own]

    def chosen(self) -> list[Any]:
        """Each fold keeps its group's best setting. Final models are kept of all that are left, with the best first."""
        if not self.standings:
            return list(self._entries)
        places: dict[Entry, int] = {}
        for entry in self._entries:
            contest = self._contest[entry.cell]
            ranked = self.standings[contest].ranked[self._group(contest, _outer_fold(entry))]
            if (setting := contest.members[entry.cell]) in (kept := ranked[:1] if entry.fold.subjects else ranked):
                places[entry] = 0 if entry.fold.subjects else 1 + kept.index(setting)
        return sorted(places, key=places.__getitem__)


def _by_features(entries: Sequence[Entry]) -> list[Entry]:
    """A worker computes features once for jobs that follow each other, whichever permutation those belong to."""
    first: dict[str, int] = {}
    return sorted(entries, key=lambda entry: first.setdefault(entry.job.features, len(first)))


def next_round(plan: Plan, records: Records) -> Round:
    """The first round that has unfinished jobs, or else the last."""
    courses = [_Course(plan, plan.entries, records, 0)]
    if permutations := plan.study.permutations:
        quoted = _quoted(plan.jobs)
        courses += [_Course(plan, quoted, records, number) for number in range(1, permutations + 1)]
    standings = [standing for course in courses for standing in course.standings.values()]
    count = 1 + max((len(contest.rounds) for contest in plan.contests), default=0)
    number = min((len(standing.played) for standing in standings if not standing.decided), default=count)
    played = [[job for course in courses for job in course.played(n)] for n in range(number)]
    true = list(courses[0].standings.values())
    if number < count:
        return Round(number, count, _by_features(played[-1]), played[:-1], true)
    listed, repeated = courses[0].chosen(), [course.chosen() for course in courses[1:]]
    permuted = [standing_for(job, n) for n, jobs in enumerate(repeated, 1) for job in jobs]
    return Round(
        number, count, _by_features([*listed, *permuted]) if permuted else listed, played[:-1], true, listed, repeated
    )


def expected_rounds(plan: Plan, records: Records) -> list[Sequence[Entry]]:
    """The entries of every round. Scores that are not known yet are made up, with groups that partly agree."""

    def chance(*value: object) -> float:
        return int(key_of(value, 8), 16) / 16**8

    @functools.cache
    def guessed(key: str) -> Mapping[str, Any]:
        if known := records(key):
            return known
        job = plan.job(key)
        quality = chance(job.features, job.cell.learning_rate, job.cell.model)
        return {"subject_scores": {x: {"balanced_accuracy": quality + chance(key, x) / 2} for x in job.fold.subjects}}

    last = next_round(plan, guessed)
    return [*last.earlier, last.entries]
