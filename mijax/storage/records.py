"""What a finished job says of itself, and its rows in the run's tables."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mijax.engine.lane_job import LaneJob
from mijax.metrics import all_scores
from mijax.planning.plan import Job, Plan
from mijax.settings.cell import OPTION_PREFIX, Cell
from mijax.settings.study import SWEEPS
from mijax.storage.checkpoint import versions
from mijax.text import csv_text
from mijax.trials.checks import typical_amplitude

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
COLUMNS_AFTER_AUDIT = ("balanced_accuracy", "auc", "weighted", "stimuli")
HISTORY_COLUMNS = ("epoch", "loss", "accuracy", "val_loss", "val_accuracy")
CURVE_COLUMNS = (*JOB_COLUMNS, *HISTORY_COLUMNS, "checkpoint", "data")


def checkpoint_path(key: str) -> str:
    return f"checkpoints/{key}"


def result_columns(manifest: Record) -> tuple[str, ...]:
    audit = [AUDIT_COLUMN] if manifest["study"].get("audit_selection") else []
    options = (OPTION_PREFIX + name for cell in manifest["cells"] for name in cell.get("model", ()))
    settings = (sweep.column for sweep in SWEEPS.values())
    return tuple(dict.fromkeys((*FIRST_COLUMNS, *audit, *COLUMNS_AFTER_AUDIT, *settings, *options)))


def prediction_columns(classes: Sequence[str]) -> list[str]:
    return [*JOB_COLUMNS, "session", "trial", "label", "predicted", *(f"p_{c}" for c in classes), "checkpoint", "data"]


def make_record(plan: Plan, job: Job, lane_job: LaneJob, probabilities: np.ndarray | None) -> Record:
    trials, progress = plan.trials, lane_job.progress
    classes = trials.classes

    def per_subject(rows: np.ndarray) -> dict[str, int]:
        names, counts = np.unique(trials.subjects[rows], return_counts=True)
        return dict(zip(names.tolist(), counts.tolist(), strict=True))

    def scores_of(subjects: Sequence[str]) -> Record:
        own = np.isin(trials.subjects[lane_job.test], subjects)
        scores: Record = {"n_test": int(own.sum()), "n_rejected": sum(job.fold.rejected[name] for name in subjects)}
        if probabilities is None:
            return scores
        best = progress.history[progress.best_epoch - 1]
        scores |= {"val_accuracy": best["val_accuracy"], "val_loss": best["val_loss"]}
        if own.any():
            scores |= all_scores(lane_job.labels[lane_job.test[own]], probabilities[own])
            if lane_job.audit:  # of the whole test set, on which the epoch would be picked
                scores[AUDIT_COLUMN] = max(row["test_accuracy"] for row in progress.history)
        return scores

    tested = job.fold.subjects
    return {
        "key": job.key,
        "state": "failed" if probabilities is None else "done",
        "cell": job.cell.to_json(),
        "seed": job.seed,
        "fold": job.fold.name,
        "subject": job.fold.subject,
        "access": job.access,
        "data": {
            "kind": trials.source.dataset or "recorded",
            "digest": plan.digest,
            "channels": trials.channels,
            "sfreq": trials.sfreq,
            "classes": classes,
            "paradigm": trials.source.paradigm,
        },
        "reading": trials.source.told,
        "amplitude": typical_amplitude(trials.signals),
        "split": {name: per_subject(getattr(lane_job, name)) for name in ("training", "validation", "test")},
        "batch": job.blueprint.batch,
        "weighted": job.blueprint.learning.weighs_classes,
        "history": [{name: x if math.isfinite(x) else None for name, x in row.items()} for row in progress.history],
        "best_epoch": progress.best_epoch,
        "seconds": round(progress.seconds, 2),
        "scores": scores_of(tested),
        **({"subject_scores": {name: scores_of([name]) for name in tested}} if len(tested) > 1 else {}),
        "versions": versions(),
    }


def by_subject(record: Record) -> list[Record]:
    """The record, or for a job that tested a group, one for each subject."""
    parts = record.get("subject_scores", {}).items()
    return [record | {"subject": name, "scores": scores} for name, scores in parts] or [record]


def result_rows(jobs: Iterable[Record]) -> Iterator[Record]:
    return (result_row(part) for record in jobs for part in by_subject(record))


def result_row(record: Record) -> Record:
    return {
        **Cell.from_json(record["cell"]).columns(),
        **{name: record[name] for name in ("seed", "subject", "fold", "access", "state", "best_epoch", "seconds")},
        "n_rejected": 0,
        "weighted": record.get("weighted", False),
        **record["scores"],
        "epochs_run": len(record["history"]),
        "checkpoint": checkpoint_path(record["key"]),
        "data": record["data"]["kind"],
    }


def curve_rows(record: Record) -> Iterator[Record]:
    job = result_row(record) | dict.fromkeys(HISTORY_COLUMNS)
    return (job | epoch for epoch in record["history"])


def csv_rows(rows: Iterable[Record], columns: Sequence[str]) -> str:
    return csv_text([row.get(column) for column in columns] for row in rows)


def prediction_rows(plan: Plan, job: Job, record: Record, probabilities: np.ndarray | None) -> str:
    """The job's part of predictions.csv, with its header."""
    trials, rows, result = plan.trials, job.fold.test, result_row(record)
    classes = trials.classes
    table: list[list] = [prediction_columns(classes)]
    for row, values in zip(rows, () if probabilities is None else probabilities, strict=False):
        trial = (str(trials.sessions[row]), int(trials.numbers[row]), str(trials.labels[row]), classes[values.argmax()])
        result["subject"] = str(trials.subjects[row])
        table.append([*(result[name] for name in JOB_COLUMNS), *trial, *values, result["checkpoint"], result["data"]])
    return csv_text(table)
