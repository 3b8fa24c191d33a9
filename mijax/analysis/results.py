"""A run directory's scores. Each subject counts once: seeds and folds are averaged first."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mijax.metrics import accuracy, balanced_accuracy
from mijax.settings.cell import AMOUNTS, CURVE_SETTINGS, OPTION_PREFIX, Cell
from mijax.settings.study import NONE
from mijax.storage import records
from mijax.storage.directory import RunDirectory
from mijax.storage.records import Record
from mijax.text import counted, naturally_sorted
from mijax.trials.balance import clearly_unequal

if TYPE_CHECKING:
    import pandas as pd

_WORDINGS = {
    "segment": "{} s",
    "band": "{} Hz",
    "method": "{}",
    "batching": "{} batches",
    "protocol": "{}",
    "channel_set": "channels {}",
    "train_subjects": "{} subjects",
    "train_trials": "{} trials of each",
}
CHOSEN = "the chosen setting"  # After a nested choice, this is the method of the cells that the folds' own stand under.
ALWAYS_NAMED = ("method", "segment", "protocol", "align", "channel_set")  # Even if only the methods differ in them.
ADAPTATION = {"align", "adapt", "calibration"}  # In a study of calibration, one phrase stands for these.
FEW_TRIALS_SHARE = 0.25  # A subject with less than this share of the median number of test trials is named.
SubjectFold = tuple[str, str]  # A subject, and one of the folds that test it.


def differing(cells: list[Cell]) -> set[str]:
    values = {item for cell in cells for item in cell.columns().items() if item[1] is not None}
    return {name for name, count in Counter(name for name, _ in values).items() if count > 1}


def adaptation_of(cell: Cell) -> str:
    return {
        "none": "aligned on the whole session" if cell.align else "not adapted",
        "align": f"aligned on {cell.calibration} trials",
        "online": "aligned online",
        "finetune": f"fine-tuned on {cell.calibration} trials",
    }[cell.adapt]


def confusion(jobs: Sequence[Record]) -> np.ndarray:
    return np.sum([record["scores"]["confusion"] for record in jobs], 0)


class Results:
    """The finished jobs of a run, by cell and subject.

    After a nested choice, each fold has its own setting. Together they then count as one cell, of the method `CHOSEN`.

    Attributes:
        nested: Whether there was such a choice.
        subjects: The tested subjects that count in the means.
        remarks: Sentences on the subjects that are not tested, do not count, or have few trials.
        scored: The cells with at least one test score, in the study's order.
        comparable: Those with the folds, the access, the adaptation and the training data of the most complete cell.
            Only they are ranked.
        set_aside: The number of trials at the start of each test session that were kept for calibration.
        unequal: Whether the classes clearly differ in size, for any subject or in any training.
        measure: What all scores are, in words: "accuracy" or, with unequal classes, "balanced accuracy".
    """

    def __init__(self, directory: RunDirectory, manifest: dict[str, Any] | None = None) -> None:
        self.directory, self.manifest = directory, manifest or directory.manifest()
        self.nested = bool(self.manifest.get("contests"))
        self.data: dict[str, Any] = self.manifest["data"]
        self.set_aside: int = self.manifest.get("calibration", {}).get("set_aside", 0)
        self.cells = [Cell.from_json(cell, directory.path) for cell in self.manifest["cells"]]
        self.records = directory.finished(self.manifest)
        self.failed = [record for record in self.records if record["state"] == "failed"]
        self.missing = len(self.manifest["jobs"]) - len(self.records) + self.manifest.get("to_come", 0)
        tested = (job.get("subjects", [job["subject"]]) for job in self.manifest["jobs"] if job["subject"] is not None)
        self.subjects = naturally_sorted(subject for group in tested for subject in group)
        self._cell_of = {job["key"]: self.cells[job["cell"]] for job in self.manifest["jobs"]}
        self._jobs: dict[Cell, dict[str, list[Record]]] = {}
        counted_as = functools.cache(self._as_chosen) if self.nested else lambda cell: cell
        for record in (part for whole in self.records for part in records.by_subject(whole)):
            if "accuracy" in record["scores"]:
                self._jobs.setdefault(counted_as(self.cell_of(record)), {}).setdefault(record["subject"], []).append(
                    record
                )
        self.remarks = self._set_odd_subjects_aside()
        self.scored = (
            [cell for cell in dict.fromkeys(map(counted_as, self.cells)) if cell in self._jobs] if self._jobs else []
        )
        weighted = any(record.get("weighted") for record in self.records)
        self.unequal = weighted or any(clearly_unequal(x) for c in self.scored for x in self.class_counts(c).values())
        self.measure = "balanced accuracy" if self.unequal else "accuracy"
        terms = {c: (self.access(c), self.by_fold(c).keys(), c.adapt, c.calibration, c.amounts) for c in self.scored}
        self.comparable: list[Cell] = []
        self.compared_subjects: list[str] = []
        if self.scored:
            fullest = max(
                self.scored,
                key=lambda c: (
                    len(self._jobs[c]),
                    terms[c][0] == "none",
                    c.adapt == "none",
                    c.amounts,
                    len(terms[c][1]),
                ),
            )
            self.comparable = [cell for cell in self.scored if terms[cell] == terms[fullest]]
            self.compared_subjects = [subject for subject in self.subjects if subject in self._jobs[fullest]]
        self.methods = list(dict.fromkeys(cell.method for cell in self.cells))

    @functools.cached_property
    def _named(self) -> dict[str, set[str]]:
        """For each method, the settings that its labels name."""
        named = differing(self.cells).intersection(ALWAYS_NAMED)
        found = {m: named | differing([c for c in self.cells if c.method == m]) for m in self.methods}
        # A method that counts steps takes more epochs on less data, which is no setting of its own.
        found = {
            m: names - {"epochs"} if names & set(AMOUNTS) and not self.manifest.get("steps") else names
            for m, names in found.items()
        }
        return found | {CHOSEN: {"method", *differing(self.scored)}}

    def _as_chosen(self, cell: Cell) -> Cell:
        """Its segment is the one that was chosen most often, which is where the controls are then looked at."""
        segments = Counter(self._cell_of[job["key"]].segment for job in self.manifest["jobs"] if job["subject"])
        terms = {name: getattr(cell, name) for name in ("protocol", "align", *CURVE_SETTINGS)}
        terms["prepare"] = "ica" if cell.fits_sessions and not cell.align else NONE
        return Cell(CHOSEN, segments.most_common(1)[0][0], reject=max(own.reject for own in self.cells), **terms)

    def _set_odd_subjects_aside(self) -> list[str]:
        """A subject tested on one class is left out of the means: a decoder that always names it would get 100%."""
        counts: dict[str, np.ndarray] = {}
        for subject, own in (item for cell in self._jobs for item in self.class_counts(cell).items()):
            counts[subject] = np.maximum(counts.get(subject, 0), own)
        classes = {subject: np.count_nonzero(own) for subject, own in counts.items()}
        usual = np.median([own.sum() for own in counts.values()] or [0])
        # While a study runs, a subject's other classes may be in folds that have yet to end.
        lone = [subject for subject, n in classes.items() if n == 1 and max(classes.values()) > 1 and not self.missing]
        others = [subject for subject in counts if subject not in lone and not self.missing]
        untested = [subject for subject in self.data["subjects"] if subject not in self.subjects]
        self.subjects = [subject for subject in self.subjects if subject not in lone]
        kept = ((cell, {s: jobs for s, jobs in own.items() if s not in lone}) for cell, own in self._jobs.items())
        self._jobs = {cell: own for cell, own in kept if own}
        remarks = {
            "Never tested, for lack of trials in the scored sessions": untested,
            "Left out of all means and tests, since their test trials are all of one class": lone,
            "Scored on fewer classes than the study has, so that guessing does better": [
                subject for subject in others if classes[subject] < len(self.data["classes"])
            ],
            "Scored on far fewer trials than the others, yet counted alike in the means": [
                subject for subject in others if counts[subject].sum() < FEW_TRIALS_SHARE * usual
            ],
        }

        def named(subject: str) -> str:
            return f"{subject} ({counted(int(counts[subject].sum()), 'trial')})" if subject in counts else subject

        return [f"{text}: {', '.join(map(named, subjects))}." for text, subjects in remarks.items() if subjects]

    def cell_of(self, record: Record) -> Cell:
        return self._cell_of[record["key"]]

    def path_of(self, record: Record) -> Path:
        return self.directory.checkpoint(record["key"])

    def jobs(self, cell: Cell) -> list[Record]:
        return [record for seeds in self._jobs[cell].values() for record in seeds]

    def access(self, cell: Cell) -> str:
        return next(iter(self._jobs[cell].values()))[0]["access"]

    def by_fold(self, cell: Cell) -> dict[SubjectFold, list[Record]]:
        """The jobs, one per seed, of each subject and fold."""
        folds: dict[SubjectFold, list[Record]] = {}
        for record in self.jobs(cell):
            folds.setdefault((record["subject"], record["fold"]), []).append(record)
        return folds

    def test_trials(self, cell: Cell, count: str = "n_test") -> Counter[str]:
        """Counts each subject's test trials over all its folds."""
        counts: Counter[str] = Counter()
        for (subject, _), seeds in self.by_fold(cell).items():
            counts[subject] += seeds[0]["scores"].get(count, 0)
        return counts

    def class_counts(self, cell: Cell) -> dict[str, np.ndarray]:
        """Each subject's test trials of each class, over its folds."""
        counts: dict[str, np.ndarray] = {}
        for (subject, _), seeds in self.by_fold(cell).items():
            counts[subject] = counts.get(subject, 0) + confusion(seeds[:1]).sum(1)
        return counts

    def score(self, confusions: Sequence[np.ndarray]) -> float:
        """A subject's `measure`, from its folds and seeds. Balanced, they are pooled: a fold may lack a class."""
        if self.unequal:
            return balanced_accuracy(np.sum(confusions, 0))
        return sum(map(accuracy, confusions)) / len(confusions)

    def final_models(self) -> list[Record]:
        """Those trained on all subjects. They are ranked as the settings were chosen, with the best first."""
        done = [record for record in self.records if record["subject"] is None and record["state"] == "done"]
        return done if self.nested else sorted(done, key=lambda record: -record["scores"]["val_accuracy"])

    def by_subject(self, cell: Cell, score: str | None = None) -> np.ndarray:
        """The `measure`, or a score's mean over seeds and folds, for each of `subjects`; NaN where there is none."""
        seeds = (self._jobs[cell].get(subject, []) for subject in self.subjects)
        if score is None and self.unequal:
            return np.array([self.score([confusion(jobs)]) if jobs else np.nan for jobs in seeds])
        score = score or "accuracy"
        values = ([x for record in jobs if (x := record["scores"].get(score)) is not None] for jobs in seeds)
        return np.array([sum(xs) / len(xs) if xs else np.nan for xs in values])

    def scores(self, cell: Cell, score: str | None = None) -> np.ndarray:
        """`by_subject`, less the subjects without one."""
        values = self.by_subject(cell, score)
        return values[~np.isnan(values)]

    def balanced_scores(self, cell: Cell) -> np.ndarray:
        """Each subject's balanced accuracy, whatever the `measure`."""
        return np.array([balanced_accuracy(confusion(jobs)) for jobs in self._jobs[cell].values()])

    def along(self, setting: str, cell: Cell) -> list[Cell]:
        """The scored cells that differ from `cell` in this setting at most."""
        following = ["epochs"] if setting in AMOUNTS else []  # They may follow from the amount of data.
        own: dict[str, Any] = {name: getattr(cell, name) for name in (setting, *following)}
        return [other for other in self.scored if dataclasses.replace(other, **own) == cell]

    def label(self, cell: Cell, without: Collection[str] = ()) -> str:
        """The settings that tell this cell from the study's others."""
        columns = cell.columns()
        named = self._named[cell.method] - (ADAPTATION if self.set_aside else set())
        names = [n for n in columns if n in (named or ("method", "segment")) and n not in without]
        wordings = {n: _WORDINGS.get(n, n.removeprefix(OPTION_PREFIX).replace("_", " ") + " {}") for n in names}
        wordings |= {"train_subjects": "one subject"} if cell.train_subjects == 1 else {}
        wordings["prepare"] = "no preparation" if cell.prepare == NONE else "{}"
        wordings["start_from"] = "from fresh weights" if cell.start_from == NONE else "from the checkpoint"
        wordings["align"] = "aligned" if cell.align else "not aligned"
        words = [wordings[n].format(columns[n]) for n in names if columns[n] is not None]
        adaptation = [adaptation_of(cell)] if self.set_aside and "adapt" not in without else []
        return ", ".join([*(words or [cell.method]), *adaptation])

    def full_label(self, cell: Cell, without: Collection[str] = ()) -> str:
        """The `label`, with the method also where the study has only one."""
        label = self.label(cell, without)
        return label if cell.method in label else f"{cell.method}, {label}"

    def title(self, cell: Cell) -> str:
        """The `label` or, in an ablation, the name that the user gave the cell's stage."""
        for stage in self.manifest.get("steps", ()):
            if cell in (members := [self.cells[index] for index in stage["cells"]]):
                return f"{stage['name']}: {self.label(cell)}" if members[1:] else stage["name"]
        return self.label(cell)

    def table(self) -> "pd.DataFrame":
        """results.csv, with users' text unescaped."""
        import pandas as pd

        rows = list(records.result_rows((x for x in self.records if x["subject"] is not None), self.manifest))
        return pd.DataFrame(rows, columns=list(records.result_columns(self.manifest)))
