"""Plans what is done with the trained models: adapting them to a new person, or scoring them on other data."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mijax.errors import InputError
from mijax.keys import key_of
from mijax.planning.folds import Fold
from mijax.planning.jobs import Job, Scoring
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.text import counted, naturally_sorted
from mijax.trials.checks import with_shuffled_labels
from mijax.trials.dead import spoilt
from mijax.trials.matching import matched_to
from mijax.trials.overlap import overlapping
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.trials import Trials

# Raise one with any change to what that adaptation does, so that only its scorings get new keys.
REVISIONS = {"none": 1, "align": 1, "online": 1, "finetune": 1}


class Scorings:
    """Plans the scorings of a study's cells.

    Attributes:
        other: The other data set, matched to the training trials. It is None if the study holds its own people out.
        warnings: What is wrong with the sessions that the scorings planned so far are aligned on.
    """

    def __init__(
        self, study: Study, trials: Trials, digest: str, other: Trials | None, set_aside: int, cells: Sequence[Cell]
    ) -> None:
        _require_compatible(study, cells, other is not None)
        if other is not None:
            other = matched_to(trials, other.select(None, study.test_sessions))
            other = with_shuffled_labels(other) if study.shuffle_labels else other
            _require_bands(other, cells)
        self.other, self._tested = other, trials if other is None else other
        self._digest = digest if other is None else other.digest()
        self._cells, self._set_aside, self._sfreq = cells, set_aside, trials.sfreq
        self._longest = max(cell.seconds for cell in cells)
        self._left_out: dict[tuple, list[str]] = {}
        self.warnings: list[str] = []
        self._people = functools.cache(self._other_people)
        self._scored = functools.cache(self._after_calibration)

    def of(self, trained: Mapping[Cell, Sequence[Job]]) -> Iterator[Scoring]:
        """`trained` has the jobs of each cell's parent."""
        for cell in self._cells:
            for parent in trained[cell.parent]:
                eog = self._eog_digest if "eog_digest" in parent.sources else None
                bad = [self._bad_digest] if "bad" in parent.sources else []
                for fold, sessions, digest in map(self._scored, self._folds(parent)):
                    if cell.adapt == "finetune":
                        self._require_every_class(sessions, cell.calibration or 0)
                    adaptation = cell.adapt, REVISIONS[cell.adapt], cell.calibration
                    screened = ["screened"] * self._screened(cell, parent, sessions, digest)
                    key = key_of([parent.key, adaptation, self._digest, eog, digest, *screened, *bad])
                    yield Scoring(key, cell, fold, parent.seed, parent, sessions)

    def _screened(self, cell: Cell, parent: Job, sessions: Sequence[np.ndarray], digest: str) -> bool:
        """Whether the preparation leaves out signal that version 0.1.0 learnt from, whose scores are then stale."""
        preparation, online = parent.problem.preparation(cell).quick, cell.adapt == "online"
        if (key := (preparation, online, cell.calibration, digest)) not in self._left_out:
            tested = (self._tested.take(rows).pick(preparation.channels) for rows in sessions if preparation.learns)
            self._left_out[key] = [text for x in tested for text in self._warnings(preparation, x, cell)]
            self.warnings += self._left_out[key]
            for rows in sessions if not (online or cell.calibration) and preparation.learns else ():
                self.warnings += preparation.one_class_warnings(self._tested.take(rows))
        return bool(self._left_out[key])

    def _warnings(self, preparation: Preparation, session: Trials, cell: Cell) -> list[str]:
        inputs, running = preparation.inputs(session), RunningPreparation(preparation)
        if cell.adapt != "online":
            found = preparation.warnings(inputs[: cell.calibration or None])
        else:
            found = ["The alignment leaves out trials with a dead channel."] * bool(
                spoilt(preparation.dead(session)).any()
            )
            for number, segment in enumerate(inputs):
                running.apply(segment[None])
                found += running.warnings if number >= min(self._set_aside, preparation.fewest_trials) else []
        return [f"In session {session.sessions[0]} of {session.subjects[0]}: {text}" for text in found[:1]]

    @functools.cached_property
    def _eog_digest(self) -> str:
        return self._tested.eog_digest() if self._tested.eog is not None else ""

    @functools.cached_property
    def _bad_digest(self) -> str:
        return key_of(self._tested.bad_channels)

    def _folds(self, parent: Job) -> list[Fold]:
        """A held-out person belongs to the model that left them out, and other data to the model of everyone."""
        if self.other is None:
            return [parent.fold] if parent.fold.subjects else []
        preparation = parent.cell.preparation(self._sfreq, self.other.chosen_channels, parent.problem.montage)
        return [] if parent.fold.subjects else self._people(preparation)

    def _other_people(self, preparation: Preparation) -> list[Fold]:
        trials, folds = self._tested, []
        kept = preparation.usable(trials.pick(preparation.channels))
        for subject in naturally_sorted(np.unique(trials.subjects)):
            own = trials.subjects == subject
            if not (own & kept).any():
                raise InputError(f"--reject leaves {subject} of {trials.source.name} no trial. Raise it.")
            rejected = {subject: int((own & ~kept).sum())}
            folds.append(Fold(subject, (subject,), {}, np.flatnonzero(own & kept), rejected, False))
        return folds

    def _after_calibration(self, fold: Fold) -> tuple[Fold, tuple[np.ndarray, ...], str]:
        """The fold with only the trials that are scored, its whole sessions in recorded order, and their digest."""
        trials, count, sessions, scored = self._tested, self._set_aside, [], []
        for subject, session in dict.fromkeys(zip(trials.subjects[fold.test], trials.sessions[fold.test], strict=True)):
            rows = fold.test[(trials.subjects[fold.test] == subject) & (trials.sessions[fold.test] == session)]
            sessions.append(rows := rows[np.argsort(trials.numbers[rows], kind="stable")])
            # A trial that shares samples with a calibration trial would be partly known to the model.
            scored.append(rows[count:][~overlapping(trials, rows[count:], rows[:count], self._longest)])
            if not len(scored[-1]):
                raise InputError(
                    f"Session {session} of {subject} has {counted(len(rows), 'usable trial')}, so none is left to "
                    f"score after the {count} of the calibration. Lower --calibration, or leave that session out with "
                    "--test-sessions or --subjects."
                )
        whole = dataclasses.replace(fold, test=np.concatenate(sessions))
        fold = dataclasses.replace(fold, test=np.concatenate(scored))
        return fold, tuple(sessions), whole.digest() + fold.digest()

    def _require_every_class(self, sessions: Sequence[np.ndarray], count: int) -> None:
        trials = self._tested
        for rows in sessions:
            if missing := [name for name in self._classes if name not in trials.labels[rows[:count]]]:
                raise InputError(
                    f"--adapt finetune: the first {count} trials of session {trials.sessions[rows[0]]} of "
                    f"{trials.subjects[rows[0]]} hold no {' and no '.join(missing)}, so it would learn never to answer "
                    "that. Raise --calibration, or leave that session out with --test-sessions or --subjects."
                )

    @functools.cached_property
    def _classes(self) -> tuple[str, ...]:
        return self._tested.classes


def _require_compatible(study: Study, cells: Sequence[Cell], cross_dataset: bool) -> None:
    flag = "--test-data" if cross_dataset else "--adapt"
    for cell in (cell for cell in cells if cell.protocol.startswith("within")):
        raise InputError(f"--adapt is about a new person, and --protocol {cell.protocol} has none. Leave one flag out.")
    if study.audit_selection:
        raise InputError(f"--audit-selection scores each epoch, and {flag} only the kept one. Leave one flag out.")
    if study.controls and cross_dataset:
        raise InputError("--controls cannot follow --test-data. Run them in a study of each data set alone.")


def _require_bands(other: Trials, cells: Sequence[Cell]) -> None:
    for cell in (cell for cell in cells if cell.band and cell.passband[1] > other.sfreq / 2):
        raise InputError(
            f"{other.source.name} has {other.sfreq:g} Hz, and so nothing above {other.sfreq / 2:g} Hz, while "
            f"{cell.method} reads up to {cell.passband[1]:g} Hz. Lower --bands."
        )
