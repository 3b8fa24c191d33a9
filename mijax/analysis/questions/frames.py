"""The answers as tables of numbers: the CSV files beside results.csv, and a notebook's data frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.analysis.questions.permutations import Null
from mijax.analysis.questions.settings import inner_scores
from mijax.analysis.questions.spread import jobs_by_seed
from mijax.analysis.results import Results, confusion
from mijax.analysis.selection import Selection
from mijax.metrics import accuracy, balanced_accuracy
from mijax.settings.cell import AMOUNTS
from mijax.storage.records import Record, cell_columns, checkpoint_path, csv_rows
from mijax.text import csv_text

SCORES = ("n_test", "accuracy", "balanced_accuracy")


@dataclass(frozen=True)
class Frame:
    columns: list[str]
    rows: list[Record]

    def csv(self) -> str:
        return csv_text([self.columns]) + csv_rows(self.rows, self.columns)


def _row(results: Results, subject: str, seed: int, jobs: list[Record]) -> Record:
    """Within a subject, folds may have chosen differently. What they do not agree on is then left empty."""
    folds = [results.cell_of(job).columns() | {"checkpoint": checkpoint_path(job["key"])} for job in jobs]
    agreed = {name: value for name, value in folds[0].items() if all(own.get(name) == value for own in folds)}
    scores: dict[str, Any] = {
        "n_test": sum(job["scores"]["n_test"] for job in jobs),
        "accuracy": sum(accuracy(confusion([job])) for job in jobs) / len(jobs),
        "balanced_accuracy": balanced_accuracy(confusion(jobs)),
    }
    return {"subject": subject, "seed": seed} | agreed | scores


def frames(results: Results, selection: Selection | None, null: Null | None) -> dict[str, Frame]:
    """By the names of their files. One that the study has nothing for has no rows."""
    settings = cell_columns(results.manifest)
    chosen = selection.chosen_jobs() if selection else {}
    has_curves = any(len({getattr(cell, name) for cell in results.scored}) > 1 for name in AMOUNTS)
    points = [item for cell in results.scored if has_curves for item in jobs_by_seed(results, cell).items()]
    inner = [own for contest in results.manifest.get("contests", ()) for own in inner_scores(results, contest)]
    permuted = np.transpose([null.quoted, null.winning]).tolist() if null else []
    by_subject = ["subject", "seed", *settings, *SCORES, "checkpoint"]
    return {
        "choices": Frame(by_subject, [_row(results, *key, jobs) for key, jobs in chosen.items()]),
        "learning_curves": Frame(by_subject, [_row(results, *key, jobs) for key, jobs in points]),
        "inner_scores": Frame(
            ["round", "subject", *settings, "balanced_accuracy"],
            [
                x.setting.columns() | {"round": x.round, "subject": x.subject, "balanced_accuracy": x.score}
                for x in inner
            ],
        ),
        "permutations": Frame(
            ["permutation", "accuracy", "best_cell_accuracy"],
            [{"permutation": n, "accuracy": x, "best_cell_accuracy": best} for n, (x, best) in enumerate(permuted)],
        ),
    }
