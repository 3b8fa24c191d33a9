"""The nested choice: settings compete on training subjects that are held out in their turn.

The subjects are dealt into groups, and each setting is trained without each pair of groups. A group is served by the
models that left out itself and one other group, each scored on that other group alone. So nothing of its own subjects
has a say in its choice. A search takes those models one round at a time, and drops the poor settings in between.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mijax.errors import InputError
from mijax.methods.recipe import Method
from mijax.planning.folds import Fold, Usable, folds_without
from mijax.planning.jobs import Job
from mijax.planning.planner import Planner
from mijax.settings.cell import Cell
from mijax.settings.study import ALL, BY_DATA_SET
from mijax.text import counted

DEFAULT_GROUPS, FEWEST_GROUPS = 4, 3
# After each round, a search keeps one in so many settings, but never fewer than so many.
KEPT_ONE_IN, FEWEST_KEPT = 4, 4
BRIEF_ONE_IN = 3  # Its first round, which every setting takes part in, trains for one in so many epochs.
EVERYONE = -1  # This stands for a group in the choice for the final model, in which all subjects have a say.
Pair = tuple[int, int]  # The model leaves both groups out. It serves the first, and is scored on the second.
Scores = Callable[[Job], Mapping[str, Any] | None]  # It gives a job's record, or None while the job is not finished.


@dataclass
class Standing:
    """How far a contest has come.

    Attributes:
        ranked: For each group, and for `EVERYONE`, the settings that are left, with the best first.
        played: The jobs of each round that has begun. Those of the last may be unfinished, unless it is `decided`.
    """

    ranked: dict[int, list[Cell]]
    played: list[list[Job]] = field(default_factory=list)
    decided: bool = False


@dataclass(frozen=True, eq=False)
class Contest:
    """Settings of one protocol and one access to the test subject, which alone may be ranked together.

    Attributes:
        members: For each cell of the study that takes part, the setting that stands for it. The points of a learning
            curve or of a calibration share one.
        rounds: The models that each round adds.
        models: The jobs, one for each seed, of a setting in a round without a pair of groups.
    """

    members: Mapping[Cell, Cell]
    groups: list[tuple[str, ...]]
    rounds: list[list[Pair]]
    models: Mapping[tuple[Cell, int, frozenset[int]], list[Job]]

    @functools.cached_property
    def settings(self) -> list[Cell]:
        return list(dict.fromkeys(self.members.values()))

    @functools.cached_property
    def jobs(self) -> list[Job]:
        """All that it might come to need."""
        return list({job.key: job for seeds in self.models.values() for job in seeds}.values())

    def group_of(self, fold: Fold) -> int:
        """The group that chooses for a job on this fold."""
        return next((n for n, group in enumerate(self.groups) if set(fold.subjects) & set(group)), EVERYONE)

    def standing(self, scores: Scores, choosers: set[int]) -> Standing:
        """Plays the rounds for these groups, as far as their jobs are finished."""
        standing = Standing(dict.fromkeys(sorted(choosers), self.settings))
        for number in range(len(self.rounds)):
            wanted = {
                (cell, number, frozenset(pair))
                for group, cells in standing.ranked.items()
                for cell, pair in itertools.product(cells, self._pairs(group, number))
            }
            standing.played.append([job for model, seeds in self.models.items() if model in wanted for job in seeds])
            if not all(map(scores, standing.played[-1])):
                return standing
            for group, cells in standing.ranked.items():
                best_first = sorted(cells, key=functools.partial(self._demerit, scores, group, number))
                standing.ranked[group] = best_first[: _kept(len(cells)) if self.rounds[number + 1 :] else None]
        standing.decided = True
        return standing

    def results(self, scores: Scores, group: int, number: int, cell: Cell) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """The subjects that one round scores a setting on for a group, each with its scores. A failure has none."""
        for pair in self._pairs(group, number):
            for record in map(scores, self.models[cell, number, frozenset(pair)]):
                assert record
                yield from ((subject, record["subject_scores"][subject]) for subject in self.groups[pair[1]])

    def _pairs(self, group: int, number: int) -> list[Pair]:
        return [pair for pair in self.rounds[number] if group in (pair[0], EVERYONE)]

    def _demerit(self, scores: Scores, group: int, last: int, cell: Cell) -> tuple[float, float]:
        """The mean balanced accuracy decides, and then the loss."""
        found = [own for number in range(last + 1) for _, own in self.results(scores, group, number, cell)]
        accuracy = sum(own.get("balanced_accuracy", 0.0) for own in found) / len(found)
        return -round(accuracy, 12), sum(own.get("loss", float("inf")) for own in found)


def _kept(count: int) -> int:
    return max(-(-count // KEPT_ONE_IN), FEWEST_KEPT)


def _round_robin(groups: int) -> list[list[Pair]]:
    """In each round every group meets one other. With an even number, two groups thereby share each model."""
    ring = groups - 1 if groups % 2 == 0 else groups

    def opponents(group: int) -> list[int]:
        if group == ring:
            return list(range(ring))
        others = [(2 * turn - group) % ring for turn in range(ring)]
        return [ring if other == group else other for other in others if other != group or ring < groups]

    return [[(group, opponents(group)[number]) for group in range(groups)] for number in range(groups - 1)]


def _groups(planner: Planner, cell: Cell) -> list[tuple[str, ...]]:
    """The subjects of one outer fold stay together."""
    folds, stated = [fold for fold in planner.folds(cell) if fold.subjects], planner.study.inner_folds
    if len(folds) < (stated or FEWEST_GROUPS):
        more = "data sets" if cell.protocol == BY_DATA_SET else "subjects"
        remedy = "Lower --inner-folds" if len(folds) >= FEWEST_GROUPS else f"Add {more}, or use --selection validation"
        raise InputError(
            f"A nested choice needs {stated or FEWEST_GROUPS} groups of subjects, and this study has only "
            f"{counted(len(folds), 'fold')} to deal into them. {remedy}."
        )
    count = min(stated or DEFAULT_GROUPS, len(folds))
    return [tuple(subject for fold in folds[n::count] for subject in fold.subjects) for n in range(count)]


def _briefly(cell: Cell) -> Cell:
    lengths = {name: getattr(cell, name) for name in ("epochs", "patience")}
    return cell.changed(**{name: length and -(-length // BRIEF_ONE_IN) for name, length in lengths.items()})


def _contest(planner: Planner, members: dict[Cell, Cell], methods: Mapping[Cell, Method]) -> Contest:
    settings = list(dict.fromkeys(members.values()))
    groups = _groups(planner, settings[0])
    rounds = _round_robin(len(groups)) if settings[1:] else []
    if not (drops := bool(planner.study.search) and len(settings) > FEWEST_KEPT) and rounds:
        rounds = [[pair for own in rounds for pair in own]]
    pairs = {f"without-{a + 1}-and-{b + 1}": (a, b) for a, b in itertools.combinations(range(len(groups)), 2)}

    @functools.cache
    def inner_folds(usable: Usable) -> dict[Fold, str]:
        left_out = {name: groups[a] + groups[b] for name, (a, b) in pairs.items()}
        return {fold: fold.digest() for fold in folds_without(planner.trials, planner.study, left_out, usable)}

    models: dict[tuple[Cell, int, frozenset[int]], list[Job]] = {}
    for cell in settings if rounds else ():
        # The batch keeps the size that it has in the model that these stand for, though fewer subjects fill it.
        sized = cell.changed(batch_size=planner.batch_size(cell)) if cell.optimizer else cell
        folds = inner_folds(planner.usable(cell))
        whole = list(planner.jobs(sized, methods[cell], folds))
        for number, own in enumerate(rounds):
            played = set(map(frozenset, own))
            for job in planner.jobs(_briefly(sized), methods[cell], folds) if drops and not number else whole:
                if (pair := frozenset(pairs[job.fold.name])) in played:
                    models.setdefault((cell, number, pair), []).append(job)
    return Contest(members, groups, rounds, models)


def make_contests(planner: Planner, cells: Mapping[Cell, Method]) -> list[Contest]:
    """`cells` are those of the grid, before the planner has completed them."""
    contests: dict[tuple, dict[Cell, Cell]] = {}
    methods: dict[Cell, Method] = {}
    for cell, method in cells.items():
        setting = planner.completed(cell.parent.changed(train_subjects=ALL, train_trials=ALL), method)
        completed, methods[setting] = planner.completed(cell, method), method
        contests.setdefault(setting.terms, {}).update({completed: setting, completed.parent: setting})
    return [_contest(planner, members, methods) for members in contests.values()]
