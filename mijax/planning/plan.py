"""Cells → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.keys import key_of
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Method
from mijax.planning import costs
from mijax.planning.choosing.contests import Contest, make_contests
from mijax.planning.grid import Grid, require_within_limit
from mijax.planning.jobs import PERMUTED, Entry, Job, Scoring, trained_for, with_parents
from mijax.planning.planner import WITHIN_SUBJECT_BATCH, Planner
from mijax.planning.scorings import Scorings
from mijax.planning.starts import Start
from mijax.reading.options import ReadOptions
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.text import first_few
from mijax.trials.checks import require_labels, require_sound, with_shuffled_labels
from mijax.trials.overlap import with_onsets_of_crops
from mijax.trials.teachers import require_strangers
from mijax.trials.trials import Trials


@dataclass(frozen=True, eq=False)
class Plan:
    """A study, checked against its data and cut into jobs.

    Attributes:
        digest: A digest of the trials' content.
        methods: For each cell, in the study's order, the method that trains it.
        stages: The name and the cells of each stage of an ablation. Other studies have none.
        unread: The stated settings that no chosen method reads.
        notes: What the user should know of how the methods will be trained.
        origin: The path and the options with which the trials were read, if they came from files.
        study_file: TOML text that repeats the study.
        jobs: Those that have rows in the tables, and the final models.
        scorings: If there are any, the rows are theirs. Their parents are trained as they are needed.
        test_trials: The other data set, if the study is scored on one.
        set_aside: The number of trials at the start of each test session that are kept for calibration.
        contests: Those of a nested choice. Only the jobs and scorings of the cells that win them are then done.
        drawn: Whether a search has drawn the cells, and not just taken all.
    """

    study: Study
    trials: Trials
    digest: str
    methods: dict[Cell, Method]
    jobs: list[Job]
    stages: list[tuple[str, list[Cell]]]
    unread: dict[str, Any]
    notes: tuple[str, ...] = ()
    origin: tuple[Any, ReadOptions] | None = None
    study_file: str = ""
    test_trials: Trials | None = None
    set_aside: int = 0
    scorings: Sequence[Scoring] = ()
    contests: Sequence[Contest] = ()
    drawn: bool = False

    @property
    def entries(self) -> list[Entry]:
        return [*self.scorings, *self.jobs]

    @property
    def keys(self) -> list[str]:
        return [entry.key for entry in self.entries]

    @functools.cached_property
    def key(self) -> str:
        """It is equal for the parts of one study, and tells that study from any other in the same folder."""
        inner = [job.key for contest in self.contests for job in contest.jobs]
        return key_of_jobs([*self.keys, *inner, *map(str, filter(None, [self.study.permutations]))])

    @property
    def scored_trials(self) -> Trials:
        """The data set that the study's tables are of."""
        return self.trials if self.test_trials is None else self.test_trials

    @property
    def cells(self) -> list[Cell]:
        return list(self.methods)

    def job(self, key: str) -> Job:
        """For the key of a permutation, it gives the job on the true labels."""
        return self._by_key[key.partition(PERMUTED)[0]].job

    def scoring(self, key: str) -> Scoring:
        scoring = self._by_key[key]
        assert isinstance(scoring, Scoring)
        return scoring

    @functools.cached_property
    def _by_key(self) -> dict[str, Entry]:
        inner = (job for contest in self.contests for job in contest.jobs)
        return {entry.key: entry for entry in with_parents([*self.entries, *inner])}


def key_of_jobs(keys: Sequence[str]) -> str:
    return key_of(" ".join(keys).encode(), 64)


def make_plan(study: Study, trials: Trials, test_trials: Trials | None = None, start: Start | None = None) -> Plan:
    """A study that starts from a checkpoint must be given that as `start`."""
    study, notes = _with_possible_selection(study, test_trials is not None)
    # Nothing of another data set may change how the models are trained, so its sessions are no business of theirs.
    training = study if test_trials is None else dataclasses.replace(study, test_sessions=None, final_model=True)
    given, trials = trials if test_trials is None else test_trials, _prepared(training, trials)
    final_only = test_trials is not None and len(np.unique(trials.subjects)) == 1
    grid, planner = Grid(study, trials, test_trials is not None), Planner(training, trials, final_only, start)
    completed = [(name, {planner.completed(*item): item[1] for item in own.items()}) for name, own in grid.stages]
    methods = {cell: method for _, own in completed for cell, method in own.items()}
    require_within_limit(sum(len(planner.folds(cell)) for cell in methods) * len(study.seeds or [0]))
    parents = {cell.parent: method for cell, method in methods.items()}
    trained = {cell: list(planner.jobs(cell, method)) for cell, method in parents.items()}
    jobs, scorings = [job for own in trained.values() for job in own], []
    _require_distinct_sets(jobs)
    if test_trials is not None or grid.set_aside:
        planned = Scorings(study, trials, planner.digest, test_trials, grid.set_aside, list(methods))
        scorings, test_trials = list(planned.of(trained)), planned.other
        planner.warnings += planned.warnings
        jobs = [job for job in jobs if study.final_model and not job.fold.subjects]
        methods |= {job.cell: job.method for job in jobs}
    most = max(cell.amounts for cell in methods)  # Nobody wants a final model of a learning curve's lesser points.
    jobs = [job for job in jobs if job.fold.subjects or job.cell.amounts == most]
    _require_room(trained_for([*scorings, *jobs]))
    if start and (tested := {name for entry in (*scorings, *jobs) for name in entry.fold.subjects}):
        # Their sessions that the study leaves out count too, since any of them may show who they are.
        people, model = given.take(np.isin(given.subjects, list(tested))), f"--start-from {start.name}"
        planner.warnings[:0] = [text for x in start.teachers for text in require_strangers(x, people, model)]
    contests = make_contests(planner, grid.stages[0][1]) if study.is_nested else []
    if study.permutations and scorings:
        raise InputError(
            "--permutations keeps no models, and --adapt and --test-data need them. Test the study without those flags."
        )
    require_within_limit((len(jobs) + sum(len(contest.jobs) for contest in contests)) * (1 + (study.permutations or 0)))
    stages = [(name, list(own)) for name, own in completed] if study.steps else []
    trials = trials.noting(first_few(planner.warnings))
    plan = Plan(
        study, trials, planner.digest, methods, jobs, stages, grid.unread(), tuple(dict.fromkeys(notes + grid.notes))
    )
    return dataclasses.replace(
        plan, test_trials=test_trials, set_aside=grid.set_aside, scorings=scorings, contests=contests, drawn=grid.drawn
    )


def final_job(study: Study, trials: Trials, method: Method) -> tuple[Job, Grid]:
    """The one job that trains a study of one cell and one seed on all of these trials."""
    require_sound(trials)
    grid, planner = Grid(study, trials, methods=[method]), Planner(study, trials, final_only=True)
    ((cell, method),) = grid.stages[0][1].items()
    if cell.optimizer and not cell.batch_size and len(np.unique(trials.subjects)) == 1:
        cell = cell.changed(batch_size=WITHIN_SUBJECT_BATCH)
    (job,) = planner.jobs(planner.completed(cell, method), method)
    _require_room([job])
    grid.notes += first_few(planner.warnings)
    return job, grid


def _require_room(jobs: list[Job]) -> None:
    largest = max(
        {job.blueprint: job for job in jobs}.values(), key=lambda job: costs.worker_bytes(job.blueprint, job.size)
    )
    require_memory(
        costs.worker_bytes(largest.blueprint, largest.size) - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.table.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels, or a smaller network (--model).",
    )


def _splits_subjects(study: Study) -> bool:
    stages = (stage for _, stage in study.expanded())
    protocols = (
        s.protocol or method_named(m).defaults.get("protocol", "") for s in stages for m in s.methods or ["tfoc"]
    )
    return any(protocol.startswith("within") for protocol in protocols)


def _with_possible_selection(study: Study, cross_dataset: bool) -> tuple[Study, list[str]]:
    """Within a subject, validation trials are the right judges, so a search takes those unless it is told otherwise."""
    if study.steps and (study.search or study.is_nested):
        raise InputError("An ablation tests each of its steps, so it takes neither --search nor --selection nested.")
    if not study.is_nested or cross_dataset or not _splits_subjects(study):
        return study, []
    if study.selection:
        raise InputError(
            "--selection nested chooses for a new person, and this study tests within subjects. Give --protocol loso, "
            "or leave --selection out."
        )
    note = "This study tests within subjects, so its search trains every setting, and validation trials choose."
    return dataclasses.replace(study, selection="validation"), [note]


def _prepared(study: Study, trials: Trials) -> Trials:
    sessions = study.sessions and (*study.sessions, *(study.test_sessions or ()))
    trials = trials.select(study.subjects, sessions)
    require_sound(trials)
    require_labels(trials)
    if len(trials.classes) < 2:
        raise InputError(
            f"{trials.source.name} holds only one class ({trials.classes[0]}), and a study needs at least two. "
            "Check the labels and --events."
        )
    trials = with_onsets_of_crops(trials) if _splits_subjects(study) else trials
    return with_shuffled_labels(trials) if study.shuffle_labels else trials


def _require_distinct_sets(jobs: list[Job]) -> None:
    """Two sets with the same channels would make one job twice."""
    sets: dict[str, str | None] = {}
    for job in jobs:
        if (other := sets.setdefault(job.key, job.cell.channel_set)) != job.cell.channel_set:
            raise InputError(
                f"--channel-sets: {other or 'all'} and {job.cell.channel_set or 'all'} are the same channels here "
                f"({', '.join(job.problem.channels)}). Leave one out."
            )
