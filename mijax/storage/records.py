"""What a finished job says of itself, and its rows in the run's tables."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mijax.metrics import all_scores, cross_entropy
from mijax.planning.jobs import Entry, Scoring
from mijax.planning.plan import Plan
from mijax.settings.cell import OPTION_PREFIX, Cell
from mijax.settings.study import SWEEPS
from mijax.storage.checkpoint import versions
from mijax.text import csv_text
from mijax.trials.checks import flat_channels, typical_amplitude
from mijax.trials.trials import Trials

if TYPE_CHECKING:
    from mijax.training.fit import Outcome

Record = dict[str, Any]
JOB_COLUMNS = ("method", "segment", "window", "overlap", "seed", "subject", "fold")
# No released column may move, so these lists are closed. A new setting's column follows them by itself.
FIRST_COLUMNS = (
    *JOB_COLUMNS,
    *("access", "n_test", "accuracy", "kappa", "checkpoint", "state", "val_accuracy", "best_epoch", "epochs_run"),
    *("seconds", "n_rejected", "band", "scaling", "optimizer", "learning_rate", "batching", "batch_size"),
    *("head_factor", "epochs", "patience", "precision", "weights", "freeze", "mirror", "align", "eog", "reject"),
    *("protocol", "data"),
)
AUDIT_COLUMN = "audit_accuracy"
VALIDATION_SCORES = ("val_accuracy", "val_loss")
COLUMNS_AFTER_AUDIT = ("balanced_accuracy", "auc", "weighted", "stimuli")
LAST_BEFORE_OPTIONS = "channel_set"  # The columns of the models' options were released after this one.
HISTORY_COLUMNS = ("epoch", "loss", "accuracy", "val_loss", "val_accuracy")
CURVE_COLUMNS = (*JOB_COLUMNS, *HISTORY_COLUMNS, "checkpoint", "data")


def checkpoint_path(key: str) -> str:
    return f"checkpoints/{key}"


def result_columns(manifest: Record) -> tuple[str, ...]:
    audit = [AUDIT_COLUMN] if manifest["study"].get("audit_selection") else []
    pooled = ["data_set"] if data_sets(manifest) else []
    return tuple(dict.fromkeys((*FIRST_COLUMNS, *audit, *COLUMNS_AFTER_AUDIT, *cell_columns(manifest), *pooled)))


def data_sets(manifest: Record) -> dict[str, str]:
    """If several were pooled, the one of each subject."""
    sets = manifest.get("data", {}).get("sets", {})
    return {subject: name for name, facts in sets.items() for subject in facts["subjects"]}


def cell_columns(manifest: Record) -> list[str]:
    options = dict.fromkeys(OPTION_PREFIX + name for cell in manifest["cells"] for name in cell.get("model", ()))
    settings = [sweep.column for sweep in SWEEPS.values()]
    place = settings.index(LAST_BEFORE_OPTIONS) + 1
    return ["method", *settings[:place], *options, *settings[place:]]


def prediction_columns(classes: Sequence[str]) -> list[str]:
    return [*JOB_COLUMNS, "session", "trial", "label", "predicted", *(f"p_{c}" for c in classes), "checkpoint", "data"]


def _per_subject(trials: Trials, rows: np.ndarray) -> dict[str, int]:
    names, counts = np.unique(trials.subjects[rows], return_counts=True)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def _tested(trials: Trials, codes: np.ndarray, job: Entry, probabilities: np.ndarray | None, others: Record) -> Record:
    """The part of a record that says which job it is and how it scored. `others` are scores known already."""
    test, tested = job.fold.test, job.fold.subjects
    labels = codes[test]

    def scores_of(subjects: Sequence[str]) -> Record:
        own = np.isin(trials.subjects[test], subjects)
        scores: Record = {"n_test": int(own.sum()), "n_rejected": sum(job.fold.rejected[name] for name in subjects)}
        if probabilities is None:
            return scores
        return scores | others | (all_scores(labels[own], probabilities[own]) if own.any() else {})

    return {
        "key": job.key,
        "state": "failed" if probabilities is None else "done",
        "seed": job.seed,
        "fold": job.fold.name,
        "subject": job.fold.subject,
        "access": job.access,
        "scores": scores_of(tested),
        **({"subject_scores": {name: scores_of([name]) for name in tested}} if len(tested) > 1 else {}),
    }


def _validation_scores(outcome: "Outcome") -> Record:
    kept = outcome.progress.history[outcome.progress.best_epoch - 1] if outcome.probabilities is not None else {}
    return {name: kept[name] for name in VALIDATION_SCORES if kept}


def score_record(trials: Trials, codes: np.ndarray, outcome: "Outcome") -> Record:
    """All that is kept of a job without a checkpoint. `codes` numbers the trials' own classes."""
    job, probabilities = outcome.job, outcome.probabilities
    codes = codes if job.labels is None else job.labels
    record = _tested(trials, codes, job, probabilities, _validation_scores(outcome))
    for subject, scores in record.get("subject_scores", {}).items() if probabilities is not None else ():
        own = trials.subjects[job.fold.test] == subject
        scores["loss"] = cross_entropy(codes[job.fold.test][own], np.asarray(probabilities)[own])
    return record | {"weighted": job.blueprint.learning.weighs_classes, "epochs_run": len(outcome.progress.history)}


def scoring_record(
    plan: Plan, job: Scoring, parent: Record, probabilities: np.ndarray | None, seconds: float
) -> Record:
    """It keeps the parent's history and validation scores, and its facts on the training data."""
    trials, validation = plan.scored_trials, {name: parent["scores"].get(name) for name in VALIDATION_SCORES}
    return {
        **parent,
        **_tested(trials, trials.codes(parent["data"]["classes"]), job, probabilities, validation),
        "cell": job.cell.to_json(),
        "versions": versions(),
        "parent": parent["key"],
        "split": parent["split"] | {"test": _per_subject(trials, job.fold.test)},
        "seconds": round(seconds, 2),
        **({} if plan.test_trials is None else {"test_data": {"kind": trials.source.dataset or "recorded"}}),
    }


def job_record(trials: Trials, digest: str, outcome: "Outcome") -> Record:
    """`digest` is that of the trials."""
    job, progress, classes = outcome.job, outcome.progress, outcome.fitted.classes
    if (scores := _validation_scores(outcome)) and job.audit and len(job.split.test):
        scores[AUDIT_COLUMN] = max(row["test_accuracy"] for row in progress.history)  # It is of the whole test set.
    parts = {"training": job.split.training_rows, "validation": job.split.validation, "test": job.split.test}
    return {
        **_tested(trials, trials.codes(classes), job, outcome.probabilities, scores),
        "cell": job.cell.to_json(),
        "versions": versions(),
        "data": {
            "kind": trials.source.dataset or "recorded",
            "digest": digest,
            "channels": job.problem.channels,
            "sfreq": trials.sfreq,
            "classes": classes,
            "paradigm": trials.source.paradigm,
            **({"montage": dataclasses.asdict(job.problem.montage)} if job.problem.montage else {}),
        },
        "reading": trials.source.told,
        "amplitude": typical_amplitude(trials.signals),
        "flat": flat_channels(trials),
        "split": {name: _per_subject(trials, rows) for name, rows in parts.items()},
        "batch": job.blueprint.batch,
        "weighted": job.blueprint.learning.weighs_classes,
        "history": [{name: x if math.isfinite(x) else None for name, x in row.items()} for row in progress.history],
        "best_epoch": progress.best_epoch,
        "seconds": round(progress.seconds, 2),
        "computed": outcome.computed,
    }


def by_subject(record: Record) -> list[Record]:
    """The record, or for a job that tested a group, one for each subject."""
    parts = record.get("subject_scores", {}).items()
    return [record | {"subject": name, "scores": scores} for name, scores in parts] or [record]


def result_rows(jobs: Iterable[Record], manifest: Record) -> Iterator[Record]:
    sets, parts = data_sets(manifest), (part for record in jobs for part in by_subject(record))
    return (result_row(part) | {"data_set": sets.get(part["subject"])} for part in parts)


def _data_kind(record: Record) -> str:
    """That of the scored trials, unless the model never saw real EEG."""
    trained = record["data"]["kind"]
    return trained if trained == "simulated" else record["test_data" if "test_data" in record else "data"]["kind"]


def result_row(record: Record) -> Record:
    return {
        **Cell.from_json(record["cell"]).columns(),
        **{name: record[name] for name in ("seed", "subject", "fold", "access", "state", "best_epoch", "seconds")},
        "n_rejected": 0,
        "weighted": record.get("weighted", False),
        **record["scores"],
        "epochs_run": len(record["history"]),
        "checkpoint": checkpoint_path(record["key"]),
        "data": _data_kind(record),
    }


def curve_rows(record: Record) -> Iterator[Record]:
    job = result_row(record) | dict.fromkeys(HISTORY_COLUMNS)
    return (job | epoch for epoch in record["history"])


def csv_rows(rows: Iterable[Record], columns: Sequence[str]) -> str:
    return csv_text([row.get(column) for column in columns] for row in rows)


def prediction_rows(trials: Trials, rows: np.ndarray, record: Record, probabilities: np.ndarray | None) -> str:
    """The job's part of predictions.csv, with its header."""
    result, classes = result_row(record), record["data"]["classes"]
    table: list[list] = [prediction_columns(classes)]
    for row, values in zip(rows, () if probabilities is None else probabilities, strict=False):
        trial = (str(trials.sessions[row]), int(trials.numbers[row]), str(trials.labels[row]), classes[values.argmax()])
        result["subject"] = str(trials.subjects[row])
        table.append([*(result[name] for name in JOB_COLUMNS), *trial, *values, result["checkpoint"], result["data"]])
    return csv_text(table)
